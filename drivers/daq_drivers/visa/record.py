"""A scope's record: when its points were taken, and which of them stand for the scheduled instants."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from daq_sampler.arrays import Floats, Ints

PREAMBLE_FIELDS = 10


@dataclass(frozen=True)
class Record:
    points: int
    step_s: float
    first_s: float
    """From the trigger."""
    step_v: float
    zero_code_v: float

    @classmethod
    def of(cls, preamble: list[float]) -> Self:
        _, _, points, _, step_s, origin_s, origin_point, step_v, origin_v, origin_code = preamble
        return cls(int(points), step_s, origin_s - origin_point * step_s, step_v, origin_v - origin_code * step_v)

    def times_s(self, points: Ints) -> Floats:
        return self.first_s + points * self.step_s

    def nearest(self, times_s: Floats) -> Ints:
        return np.clip(np.floor((times_s - self.first_s) / self.step_s + 0.5), 0, self.points - 1).astype(np.int64)

    def outdone(self, times_s: Floats) -> NDArray[np.bool_]:
        """Which times lose their nearest point to a nearer one. Counted twice, a point would narrow the error bars."""
        points = self.nearest(times_s)
        nearest_first = np.argsort(np.abs(self.times_s(points) - times_s), kind="stable")
        lost = np.ones(len(times_s), bool)
        lost[nearest_first[np.unique(points[nearest_first], return_index=True)[1]]] = False
        return lost
