"""A delta-sigma converter: it oversamples, takes out what would alias, and is late by its filter's delay."""

from collections.abc import Callable

import numpy as np

from daq_sampler.arrays import Floats

DELAY_SCANS = 40
CLOCK_ERROR = 25e-6
"""A module has an oscillator of its own, which is this much fast against the chassis."""
_OVERSAMPLING = 8  # a real one's is far higher, so it lets less of a staircase's images through
_AC_CORNER_HZ = 0.5
_HALF_LENGTH = DELAY_SCANS * _OVERSAMPLING
_TAPS = np.sinc(np.arange(-_HALF_LENGTH, _HALF_LENGTH + 1) / _OVERSAMPLING) * np.kaiser(2 * _HALF_LENGTH + 1, 10.0)


class Filter:
    def __init__(self, period_s: float, ac_coupled: bool) -> None:
        self._period_s, self._ac_coupled = period_s, ac_coupled
        self._history_v: Floats | None = None
        self._coupling_state = np.zeros(1)

    def convert(self, voltage: Callable[[Floats], Floats], times_s: Floats) -> Floats:
        """The readings delivered at the next `times_s`, which are a period apart."""
        fine_s = times_s[:, None] + self._period_s / _OVERSAMPLING * np.arange(1 - _OVERSAMPLING, 1)
        fine_v = voltage(fine_s.ravel())
        history_v = np.full(len(_TAPS) - _OVERSAMPLING, fine_v[0]) if self._history_v is None else self._history_v
        joined_v = np.concatenate([history_v, fine_v])
        self._history_v = joined_v[len(fine_v) :]
        phases = (np.correlate(joined_v[k::_OVERSAMPLING], _TAPS[k::_OVERSAMPLING]) for k in range(_OVERSAMPLING))
        values_v: Floats = np.sum([phase[: len(times_s)] for phase in phases], axis=0) / _TAPS.sum()
        return self._without_dc(values_v) if self._ac_coupled else values_v

    def _without_dc(self, values_v: Floats) -> Floats:
        from scipy.signal import lfilter

        keep = np.exp(-2 * np.pi * _AC_CORNER_HZ * self._period_s)
        values_v, self._coupling_state = lfilter([keep, -keep], [1, -keep], values_v, zi=self._coupling_state)
        return values_v
