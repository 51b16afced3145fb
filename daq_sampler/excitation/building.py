"""From the config to the waveform that is played."""

from dataclasses import replace

import numpy as np

from daq_sampler.config.schema import Config
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import InputError
from daq_sampler.excitation.peak_bounds import voltage_range
from daq_sampler.excitation.phases import low_crest_phases, schroeder_phases

_LONGEST_DEFAULT_RAMP_S = 1.0
_SHARE_OF_PEAK = 0.995  # a device that rounds the tones moves their peak a little


def build_waveform(config: Config, tail_s: float = 0.0) -> Waveform:
    """The config's waveform, at full amplitude until `tail_s` after the window."""
    section, sampling = config.excitation, config.sampling
    frequencies_hz, amplitudes_v = np.array(section.tones_hz), np.array(section.amplitudes_v)
    ramp_s = min(_LONGEST_DEFAULT_RAMP_S, 2 / section.tones_hz[0]) if section.ramp_s is None else section.ramp_s
    end_s = sampling.window_s + tail_s
    if isinstance(section.phases, list):
        phases = np.array(section.in_tone_order(section.phases))
    elif section.phases == "random":
        phases = np.random.default_rng(section.seed).uniform(0, 2 * np.pi, len(frequencies_hz))
    elif section.phases == "schroeder":
        phases = schroeder_phases(amplitudes_v)
    else:
        span_s = (-sampling.settle_s - ramp_s, end_s + ramp_s)
        phases = low_crest_phases(frequencies_hz, amplitudes_v, *span_s, section.seed)
    waveform = Waveform(
        frequencies_hz=section.tones_hz,
        amplitudes_v=section.amplitudes_v,
        phases_rad=tuple(phases.tolist()),
        offset_v=section.offset,
        idle_v=config.safety.idle_v,
        ramp_s=ramp_s,
        settle_s=sampling.settle_s,
        end_s=end_s,
    )
    return _scaled_to_peak(waveform, config.safety.peak_v or 0.0) if section.scale_to_peak else waveform


def amplitudes_v(config: Config) -> tuple[float, ...]:
    """Of the config's tones, after any scaling."""
    return build_waveform(config).amplitudes_v if config.excitation.scale_to_peak else config.excitation.amplitudes_v


def _scaled_to_peak(waveform: Waveform, peak_v: float) -> Waveform:
    offset_v = waveform.offset_v
    if abs(offset_v) >= peak_v:
        raise InputError(
            f"excitation.offset: {offset_v:g} V leaves no room for tones within safety.peak_v, {peak_v:g} V. "
            "Move the offset, or raise the limit."
        )
    low_v, high_v = voltage_range(replace(waveform, offset_v=0.0, idle_v=0.0))
    used = max(high_v / (peak_v - offset_v), -low_v / (peak_v + offset_v))
    return replace(waveform, amplitudes_v=tuple(_SHARE_OF_PEAK / used * each for each in waveform.amplitudes_v))
