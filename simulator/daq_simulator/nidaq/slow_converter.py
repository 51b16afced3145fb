"""A slow C Series module. It converts at its own pace, and answers every clock with the last conversion that ended."""

from collections.abc import Callable

import numpy as np

from daq_sampler.arrays import Floats

_POINTS = 8  # that a conversion averages
_LOOK_BACK_S = 2.0  # conversions from before that were never read, and the bench may have forgotten their time


class Converter:
    def __init__(self, conversion_s: float, begun_s: float) -> None:
        self.step_s = conversion_s / _POINTS
        """How far apart it looks at the voltage."""
        self._conversion_s, self._begun_s = conversion_s, begun_s
        self._last, self._last_v = -1, 0.0

    def convert(self, voltage: Callable[[Floats], Floats], times_s: Floats) -> Floats:
        """The readings delivered at the next `times_s`. Conversion 0 was made before the start."""
        numbers = np.floor((times_s - self._begun_s) / self._conversion_s + 1e-6).astype(np.int64)
        self._last = max(self._last, int(numbers[0] - 1 - _LOOK_BACK_S / self._conversion_s))
        values_v = np.array([self._last_v])
        if len(points := np.arange(self._last * _POINTS, numbers[-1] * _POINTS)):
            fine_v = voltage(self._begun_s + (points + 0.5) * self.step_s)
            values_v = np.append(values_v, fine_v.reshape(-1, _POINTS).mean(axis=1))
        readings_v: Floats = values_v[numbers - self._last]
        self._last, self._last_v = int(numbers[-1]), float(values_v[-1])
        return readings_v
