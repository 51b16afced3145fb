"""How two estimates of a measurement differ, at the lines that they share."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.response.disagreement import disagree
from daq_sampler.response.estimate import Estimate, largest_of_output
from daq_sampler.response.lines import SAME_LINE, nearest
from daq_sampler.response.planar import trace
from daq_sampler.thresholds import FALSE_LOSS_RATE, MOST_GAUSSIAN_UNCERTAINTY, VARIANCE_MARGIN

NEGLIGIBLE_SHARE = 1 / 3
"""Of the target. An error below this only widens the bars."""

NEGLIGIBLE_SHIFT = math.sqrt(2) * NEGLIGIBLE_SHARE
"""Likewise between two estimates, if each has that error."""

_FEWEST_FOR_BOUND = 5
_LINES_PER_STRAY = 16  # one in so many may be spoilt by a stray tone or a peak of noise


@dataclass(frozen=True, eq=False)
class Differences:
    """Relative to |G|. One estimate must show a line clearly; the other may show that it is gone."""

    frequencies_hz: Floats
    shifts: Complexes
    """The real part is one of gain, and the imaginary part one of phase."""
    variances: Floats
    unwidened_variances: Floats
    degrees_of_freedom: Floats

    @classmethod
    @np.errstate(all="ignore")
    def between(cls, first: Estimate, second: Estimate) -> Self:
        places = nearest(second.frequencies_hz, first.frequencies_hz)
        values = np.array([first.response, second.response[:, places]])
        sizes = np.array([largest_of_output(each, first.inputs) for each in values])
        stated = np.array([trace(first.covariance), trace(second.covariance)[:, places]])
        is_clear = stated < (MOST_GAUSSIAN_UNCERTAINTY * sizes) ** 2
        shared = np.isclose(second.frequencies_hz[places], first.frequencies_hz, rtol=SAME_LINE, atol=0)
        shared = shared & is_clear.any(0) & np.isfinite(stated).all(0)
        scales = np.where(is_clear.all(0), np.sqrt(sizes.prod(0)), np.sum(sizes * is_clear, axis=0))
        # Only the weighted mean is independent of the difference. Any other direction would make noise a shift of gain.
        shifts = (values[0] - values[1]) / scales * np.exp(-1j * np.angle(np.sum(values * stated[::-1], axis=0)))
        stated = (stated / scales**2)[:, shared] + 1e-18
        unwidened = stated / [first.widening[shared], second.widening[:, places][shared]]
        each_freedom = np.array([first.degrees_of_freedom[shared], second.degrees_of_freedom[:, places][shared]])
        freedom = unwidened.sum(0) ** 2 / np.sum(unwidened**2 / each_freedom, axis=0)
        lines_hz = np.broadcast_to(first.frequencies_hz, shared.shape)[shared]
        return cls(lines_hz, shifts[shared], stated.sum(0), unwidened.sum(0), freedom)

    def __len__(self) -> int:
        return len(self.shifts)

    @property
    def squares(self) -> Floats:
        return np.abs(self.shifts) ** 2

    @property
    def certain(self) -> Floats:
        """What is left of each beyond three standard errors."""
        return np.asarray(np.abs(self.shifts) - 3 * np.sqrt(self.variances))

    def among(self, kept: Bools) -> Self:
        return type(self)(*(getattr(self, each.name)[kept] for each in fields(self)))

    def without_strays(self) -> Self:
        """Without the few lines that differ most surely."""
        worst_hz = dict.fromkeys(self.frequencies_hz[np.argsort(-self.squares / self.variances)])
        return self.among(~np.isin(self.frequencies_hz, [*worst_hz][: max(1, len(worst_hz) // _LINES_PER_STRAY)]))

    def are_significant(self) -> bool:
        squares, freedom = self.squares[None] / self.unwidened_variances, self.degrees_of_freedom[None]
        return bool(disagree(squares, np.ones(squares.shape, np.int64), freedom, FALSE_LOSS_RATE)[0])

    def scatter(self) -> float:
        """The further error, the same for both estimates, that explains the differences (Paule and Mandel)."""
        trials = np.geomspace(1e-9, 10, 200)
        excess = np.mean(self.squares / (self.variances + 2 * trials[:, None] ** 2), axis=1)
        return float(trials[np.argmax(excess <= 1)])

    def exceed(self, target: float) -> bool:
        """Whether they are real, and too large to be left to the error bars."""
        return self.are_significant() and (self.certain.max() >= target or self.scatter() >= NEGLIGIBLE_SHARE * target)

    def common_shift(self, target: float) -> tuple[float, float]:
        """What all lines share, and its error. Many lines can show a shift that no one of them does."""
        weights = 1 / (self.variances + (NEGLIGIBLE_SHARE * target) ** 2)
        weights /= weights.sum()
        return abs(complex(weights @ self.shifts)), math.sqrt(VARIANCE_MARGIN * (weights**2 @ self.variances))

    def most_shift(self, target: float) -> float:
        """An upper bound on the `common_shift`. Too few lines give none."""
        shift, error = self.common_shift(target) if len(self) >= _FEWEST_FOR_BOUND else (0.0, math.inf)
        return shift + 2 * error

    def sure_shift(self, target: float, false_rate: float) -> float:
        """The `common_shift`, or 0 if chance gives as much more often than at this rate."""
        shift, error = self.common_shift(target) if len(self) else (0.0, 0.0)
        return shift if shift > error * math.sqrt(-math.log(false_rate)) else 0.0

    def distance(self, target: float) -> float:
        """How far G moved as a whole, as a root mean square. 0 if that is negligible, or may be chance."""
        if not len(own := self.without_strays()):
            return 0.0
        shift = own.sure_shift(target, FALSE_LOSS_RATE)
        return float(
            max(shift * (shift > NEGLIGIBLE_SHIFT * target), math.sqrt(2) * own.scatter() * own.exceed(target))
        )
