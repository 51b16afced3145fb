"""Composing rounds with no model, and measuring the waveforms that come of it."""

import math
from dataclasses import replace

import numpy as np

from daq_sampler.estimation.rounds.pooling import pool
from daq_sampler.planning.composing import Composer
from daq_sampler.planning.cover import Band
from daq_sampler.planning.knowledge import Knowledge
from daq_sampler.planning.lines import Slot, Wanted
from tests.planning.rounds import GOAL, TONES_HZ, allowance

_STEP_S = 1e-4


def with_quick_phases(monkeypatch):
    """The search for good ones is slow, and the limits must hold for any."""
    monkeypatch.setattr(
        "daq_sampler.planning.composing.low_crest_phases", lambda tones_hz, *_: np.arange(len(tones_hz)) ** 2.0
    )


def composer_after(*rounds, tones_hz=TONES_HZ, time_left_s=100.0, untrusted=0, goal=GOAL, **limits):
    knowledge = Knowledge(rounds, pool(rounds, goal) if rounds else None, None, allowance(**limits), 0.02)
    wanted = Wanted(np.array(tones_hz), tuple(Slot("cover", f_hz, f_hz, f_hz, 0.1 * f_hz) for f_hz in tones_hz))
    return Composer(Band(10.0, 100.0), knowledge, rounds, wanted, time_left_s, 40.0, untrusted)


def peak_v(waveform):
    """Of the tones alone."""
    return np.abs(traced(replace(waveform, offset_v=0.0, idle_v=0.0))).max()


def slope_v_per_s(waveform):
    return np.abs(np.diff(traced(waveform))).max() / _STEP_S


def traced(waveform):
    """Ramps included."""
    return waveform.on_grid(waveform.start_s, _STEP_S, int(duration_s(waveform) / _STEP_S))


def duration_s(waveform):
    return waveform.stop_s - waveform.start_s


def rms_v(waveform):
    return math.hypot(*waveform.amplitudes_v) / math.sqrt(2)
