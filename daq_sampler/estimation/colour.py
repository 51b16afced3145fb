"""Finding the colour of the noise, by restricted maximum likelihood."""

import itertools
import math
from functools import cache

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.least_squares import triangular_factor, triangular_inverse
from daq_sampler.estimation.noise import Colour, Whitening
from daq_sampler.estimation.terms import columns_of
from daq_sampler.estimation.trial import Trial, squares

WORTH_FITTING = 5.0
"""Evidence that white noise gives about one time in 30. Weighting for a colour that is not there costs little."""
CERTAIN = 13.0
"""Evidence that white noise gives less than one time in 1,000."""

_RATIOS = range(-10, 21)  # powers of 2: coloured over white variance
_REFIT_ELEMENTS = 100_000

Point = tuple[int, int]


class ColourFit:
    """The likeliest colour of a white trial's noise, on a lattice of memory times and shares.

    In a small problem the tones absorb much of the noise, so they are fitted again for each colour. In a large one
    a `residual` stands for the noise; by default, the trial's.
    """

    def __init__(self, trial: Trial, residual: Floats | None = None) -> None:
        self._times_s, self._spare, self._tones = trial.basis.times_s, trial.spare, len(trial.basis.tones_hz)
        self._table = (trial.residual if residual is None else residual)[:, None] / math.sqrt(trial.rss)
        self.refits = len(trial.values) * (len(trial.values) - trial.spare) <= _REFIT_ELEMENTS
        if self.refits:
            self._table = np.hstack([trial.basis.table, columns_of(trial.terms, self._times_s), self._table])
        gaps_s = np.diff(self._times_s)
        self._shortest_s = float(np.quantile(gaps_s[gaps_s > 0], 0.1)) / 2
        self._memories = range(int(2 * math.log2(trial.basis.duration_s / self._shortest_s)) + 1)
        self._judge = cache(self._likelihood)
        self._white = self._likelihood(None)[0]
        coarse = itertools.product(self._memories[2::5] or [0], (-4, 1, 8))
        self._best = self._climb(max(coarse, key=self._evidence))
        self.evidence = self._evidence(self._best)
        self.colour = self._colour(self._best)

    def doubt(self) -> tuple[Floats, Floats] | None:
        """For each tone and the offset: a factor on its variance, and degrees of freedom, from other likely colours."""
        if not self.refits:
            return None
        points = [self._best, *itertools.product(self._memories[::2], _RATIOS[::2])]
        weights = np.exp((np.array([self._evidence(point) for point in points]) - self.evidence) / 2)
        logs = np.log([self._judge(point)[1] for point in points])
        mean = np.average(logs, axis=0, weights=weights)
        spread = np.average((logs - mean) ** 2, axis=0, weights=weights)
        return np.exp(mean - logs[0]), 2 / (spread + 2 / self._spare)

    def _colour(self, point: Point) -> Colour:
        return Colour(self._shortest_s * 2 ** (point[0] / 2), 1 / (1 + 2.0 ** -point[1]))

    def _evidence(self, point: Point) -> float:
        return self._judge(point)[0] - self._white

    def _climb(self, point: Point) -> Point:
        for stride in (2, 1) if self._evidence(point) > 0 else ():
            while True:
                steps = itertools.product((0, -stride, stride), repeat=2)
                near = [(point[0] + a, point[1] + b) for a, b in steps]
                best = max((p for p in near if p[0] in self._memories and p[1] in _RATIOS), key=self._evidence)
                if best == point:
                    break
                point = best
        return point

    def _likelihood(self, point: Point | None) -> tuple[float, Floats]:
        """Twice its logarithm, and the variances of the tones and the offset that go with it."""
        table, volume = self._table, 0.0
        if point is not None:
            whitening = Whitening(self._colour(point), self._times_s)
            table, volume = whitening(table), float(np.log(whitening.variances).sum())
        if not self.refits:
            return -volume - len(table) * math.log(squares(table)[0]), np.empty(0)
        upper = triangular_factor(table)
        logs = 2 * np.log(np.abs(np.diag(upper)))
        variances = squares(triangular_inverse(upper[:-1, :-1]).T)[: 2 * self._tones + 1] * upper[-1, -1] ** 2
        return -volume - logs[:-1].sum() - self._spare * logs[-1], np.append(variances, 0).reshape(-1, 2).sum(1)
