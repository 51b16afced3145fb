"""A waveform as the points that a generator plays once."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from daq_drivers.visa.profiles import GeneratorProfile
from daq_sampler.arrays import Floats
from daq_sampler.data.waveform import Waveform

_POINTS_PER_PERIOD = 100  # more only makes the upload longer
_POINTS_PER_PERIOD_IF_COMMANDED = 10_000  # the filter's delay, a few points, then no longer cancels in Y/U
_FEWEST_POINTS = 10_000  # keeps the ramps smooth under slow tones
_IDLE_POINTS = 8  # at the end, for the generator's filter to come to rest


def most_cycles(profile: GeneratorProfile) -> float:
    """Of the top tone, that the memory holds."""
    return _usable_points(profile) / profile.min_points_per_period


def _usable_points(profile: GeneratorProfile) -> int:
    return profile.max_points - _IDLE_POINTS - 2


def choose_rate_hz(profile: GeneratorProfile, waveform: Waveform, *, input_measured: bool = True) -> float:
    duration_s, top_hz = waveform.stop_s - waveform.start_s, waveform.frequencies_hz[-1]
    per_period = _POINTS_PER_PERIOD if input_measured else _POINTS_PER_PERIOD_IF_COMMANDED
    wanted_hz = max(per_period * top_hz, _FEWEST_POINTS / duration_s)
    rate_hz = min(wanted_hz, profile.max_rate_hz, _usable_points(profile) / duration_s)
    # Few digits, so that the generator can take the rate as it is.
    unit_hz = max(1e-6, 10.0 ** (math.floor(math.log10(rate_hz)) - 3))
    return math.floor(rate_hz / unit_hz * (1 + 1e-12)) * unit_hz


@dataclass(frozen=True, eq=False)
class Arbitrary:
    """The output is offset_v + points * vpp / 2. It rests at the first point, which is the idle level.

    The points span exactly -1 to 1, so it does not matter whether a model takes its amplitude to mean the span of
    the data or that of its DAC.
    """

    points: Floats
    rate_hz: float
    vpp: float
    offset_v: float

    @classmethod
    def of(cls, waveform: Waveform, rate_hz: float, min_points: int) -> Self:
        count = math.ceil((waveform.stop_s - waveform.start_s) * rate_hz) + 1 + _IDLE_POINTS
        volts = waveform.on_grid(waveform.start_s, 1 / rate_hz, max(min_points, count))
        volts[0] = waveform.idle_v  # which it is not already if there is no ramp
        low_v, high_v = float(volts.min()), float(volts.max())
        vpp, offset_v = high_v - low_v, (high_v + low_v) / 2
        return cls(np.clip((volts - offset_v) * (2 / vpp), -1, 1).astype("<f4"), rate_hz, vpp, offset_v)

    @property
    def duration_s(self) -> float:
        return len(self.points) / self.rate_hz
