"""From the config to the waveform that is played."""

import numpy as np

from daq_sampler.config.schema import Config
from daq_sampler.data.waveform import Waveform
from daq_sampler.excitation.phases import low_crest_phases, schroeder_phases

_LONGEST_DEFAULT_RAMP_S = 1.0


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
    return Waveform(
        frequencies_hz=section.tones_hz,
        amplitudes_v=section.amplitudes_v,
        phases_rad=tuple(phases.tolist()),
        offset_v=section.offset,
        idle_v=config.safety.idle_v,
        ramp_s=ramp_s,
        settle_s=sampling.settle_s,
        end_s=end_s,
    )
