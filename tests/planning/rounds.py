"""Rounds made from closed forms, for testing what lies between rounds without playing any."""

import math

import numpy as np

from daq_sampler.config.measure import MeasureSection
from daq_sampler.data.rounds import Intent
from daq_sampler.data.samples import Channel
from daq_sampler.data.setup import Setup
from daq_sampler.data.waveform import Waveform
from daq_sampler.estimation.ratio import over_first
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.estimation.spectra import Spectra
from daq_sampler.planning.allowance import Allowance
from daq_sampler.response.record_fit import ChannelLines, RecordFit

GOAL = MeasureSection(band_hz=[10.0, 100.0])
TONES_HZ = np.geomspace(10, 100, 20)


def allowance(**changes):
    usual = {
        "drives": 1,
        "offset_v": 0.0,
        "idle_v": 0.0,
        "swing_v": 1.0,
        "slew_v_per_s": math.inf,
        "resolution_v": 0.0,
        "least_ramp_s": 0.0,
        "max_tones": 200,
        "levels": np.array([[-10.0, 10.0], [-2.0, 2.0]]),
        "units_per_volt": np.ones(2),
        "tick_s": 1e-6,
        "longest_window_s": 100.0,
        "longest_play_s": math.inf,
        "capacity": lambda window_s: int(1000 * window_s),
        "tail_s": lambda _: 0.0,
        "mains_hz": (50.0,),
        "stated_tones_hz": (),
    }
    return Allowance(**usual | changes)


def played(
    number,
    rms_v,
    gain=1.0,
    *,
    error=1e-5,
    noise_std=0.0,
    is_probe=False,
    in_series=False,
    tones_hz=TONES_HZ,
    input_gain=1.0,
    units="VV",
    offset=0.0,
    readings=(-1.0, 0.0, 1.0),
    clipped=0.0,
    nuisance=(),
    warnings=(),
    rng=None,
):
    """Equal tones for 10 s. The output's phasors have this `error`, which is really added if there is an `rng`."""
    count, tones = len(tones_hz), tuple(np.asarray(tones_hz, float).tolist())
    amplitudes_v = np.full(count, rms_v * math.sqrt(2 / count))
    waveform = Waveform(tones, tuple(amplitudes_v.tolist()), (0.0,) * count, 0.0, 0.0, 0.1, 0.0, 10.0)
    noise = error * (rng.normal(size=count) + 1j * rng.normal(size=count)) / math.sqrt(2) if rng else 0j
    fits = (
        ChannelLines(np.append(0j, input_gain * amplitudes_v), np.full(count + 1, 1e-9), 0.0, np.sin),
        ChannelLines(
            np.append(offset, gain * amplitudes_v + noise), np.append(0, error * np.ones(count)), noise_std, np.sin
        ),
    )
    spectra = Spectra(
        setup=Setup(tones, (Channel("u", units[0]), Channel("y", units[1])), "simulated", waveform=waveform),
        samples=1000,
        record=RecordFit(fits, tuple(nuisance)),
        plain=False,
        method="tones",
        complete=True,
        warnings=tuple(warnings),
    )
    intent = Intent("", is_probe, tones, *((rms_v, 10.0) if in_series else ()))
    extremes = np.array([(-1.0, 0.0, 1.0), readings])
    return PlayedRound(
        (number,), intent, waveform, (spectra,), (over_first(spectra),), 10.2, np.array([0, clipped]), (), extremes
    )
