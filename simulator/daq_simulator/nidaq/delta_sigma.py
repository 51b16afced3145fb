"""A delta-sigma converter: it oversamples, takes out what would alias, and is late by its filter's delay."""

from collections.abc import Callable

import numpy as np

from daq_sampler.arrays import Floats
from daq_simulator.nidaq.models import DeltaSigma

CLOCK_ERROR = 25e-6
"""A module has an oscillator of its own, which is this much fast against the chassis."""
_OVERSAMPLING = 8  # a real one's is far higher, so it lets less of a staircase's images through
_HALF_SCANS = 32
_HALF_LENGTH = _HALF_SCANS * _OVERSAMPLING
_TAPS = np.sinc(np.arange(-_HALF_LENGTH, _HALF_LENGTH + 1) / _OVERSAMPLING) * np.kaiser(2 * _HALF_LENGTH + 1, 10.0)


class Filter:
    def __init__(self, converter: DeltaSigma, period_s: float) -> None:
        self.step_s = period_s / _OVERSAMPLING
        """How far apart it looks at the voltage."""
        self._beyond_taps_s = (converter.delay_scans - _HALF_SCANS) * period_s + converter.analog_delay_s
        self._history_v: Floats | None = None

    def convert(self, voltage: Callable[[Floats], Floats], times_s: Floats) -> Floats:
        """The readings delivered at the next `times_s`, which are a period apart."""
        fine_s = times_s[:, None] - self._beyond_taps_s + self.step_s * np.arange(1 - _OVERSAMPLING, 1)
        fine_v = voltage(fine_s.ravel())
        history_v = np.full(len(_TAPS) - _OVERSAMPLING, fine_v[0]) if self._history_v is None else self._history_v
        joined_v = np.concatenate([history_v, fine_v])
        self._history_v = joined_v[len(fine_v) :]
        phases = (np.correlate(joined_v[k::_OVERSAMPLING], _TAPS[k::_OVERSAMPLING]) for k in range(_OVERSAMPLING))
        values_v: Floats = np.sum([phase[: len(times_s)] for phase in phases], axis=0) / _TAPS.sum()
        return values_v
