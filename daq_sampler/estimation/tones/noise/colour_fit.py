"""Finding the colour of the noise, by restricted maximum likelihood."""

import bisect
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.numerics.least_squares import column_squares
from daq_sampler.estimation.numerics.rotations import by_line
from daq_sampler.estimation.tones.model.colour import Colour, Whitening
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import columns_of
from daq_sampler.triangular import triangular_inverse

_RATIOS = range(-10, 21)  # powers of 2: coloured over white variance
_REFIT_ELEMENTS = 100_000
_NEGLIGIBLE_WEIGHT = 1e-4

Point = tuple[int, int]


@dataclass(frozen=True, eq=False)
class ColourUncertainty:
    """What other likely colours mean for the variance of each line."""

    factors: Floats
    degrees_of_freedom: Floats


class ColourFit:
    """The likeliest colour of an unweighted fit's noise, on a lattice of memory times and shares.

    In a small problem the lines absorb much of the noise, so they are fitted again for each colour. In a large one
    a `residual` stands for the noise; by default, the fit's.
    """

    def __init__(self, fit: Regression, residual: Floats | None = None) -> None:
        self._times_s, self._tones = fit.basis.times_s, len(fit.basis.tones)
        self._degrees_of_freedom, rows = fit.degrees_of_freedom, len(fit.values)
        self._table = (fit.residual if residual is None else residual)[:, None] / math.sqrt(fit.rss)
        self.refits_lines = rows * (rows - fit.degrees_of_freedom) <= _REFIT_ELEMENTS
        if self.refits_lines:
            # Orthonormal columns stay well conditioned when whitened, so each colour needs only their products.
            table = np.hstack([fit.basis.table, columns_of(fit.terms, self._times_s), self._table])
            orthonormal, self._unwhitened = np.linalg.qr(table)
            self._table = np.asfortranarray(orthonormal)
        gaps_s = np.diff(self._times_s)
        self._shortest_s = float(np.quantile(gaps_s[gaps_s > 0], 0.1)) / 2
        self._memories = range(int(2 * math.log2(fit.basis.duration_s / self._shortest_s)) + 1)
        self._fitted = cache(self._fit)
        self._white = self._fit(None)[0]
        coarse = itertools.product(self._memories[2::5] or [0], (-4, 1, 8))
        self._best = self._climb(max(coarse, key=self._evidence))
        self.evidence = self._evidence(self._best)
        self.colour = self._colour(self._best)

    def uncertainty(self) -> ColourUncertainty | None:
        """From the posterior over the lattice. None for a large problem, whose colour is well known."""
        if not self.refits_lines:
            return None
        points = [self._best, *self._along_ridge()]
        weights = np.exp((np.array([self._evidence(point) for point in points]) - self.evidence) / 2)
        likely = weights > _NEGLIGIBLE_WEIGHT
        logs = np.log([self._line_variances(point) for point in itertools.compress(points, likely)])
        mean = np.average(logs, axis=0, weights=weights[likely])
        spread = np.average((logs - mean) ** 2, axis=0, weights=weights[likely])
        # The logarithm of a chi-square variance has a variance of about 2 over its degrees of freedom.
        return ColourUncertainty(np.exp(mean - logs[0]), 2 / (spread + 2 / self._degrees_of_freedom))

    def _along_ridge(self) -> Iterator[Point]:
        """Every other point, outwards from the best ratio, until the weight is both negligible and falling."""
        ratios, least = _RATIOS[::2], self.evidence + 2 * math.log(_NEGLIGIBLE_WEIGHT)
        middle = bisect.bisect(ratios, self._best[1])
        for memory, side in itertools.product(self._memories[::2], (ratios[middle:], ratios[:middle][::-1])):
            before = -math.inf
            for ratio in side:
                if (evidence := self._evidence((memory, ratio))) < min(least, before):
                    break
                before = evidence
                yield memory, ratio

    def _colour(self, point: Point) -> Colour:
        return Colour(self._shortest_s * 2 ** (point[0] / 2), 1 / (1 + 2.0 ** -point[1]))

    def _evidence(self, point: Point) -> float:
        return self._fitted(point)[0] - self._white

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

    def _fit(self, point: Point | None) -> tuple[float, Floats]:
        """Twice the logarithm of the restricted likelihood, and R of the whitened orthonormal table."""
        table, log_volume = self._table, 0.0
        if point is not None:
            whitening = Whitening(self._colour(point), self._times_s)
            table, log_volume = whitening(table), float(np.log(whitening.variances).sum())
        if not self.refits_lines:
            return -log_volume - len(table) * math.log(column_squares(table)[0]), np.empty(0)
        upper = np.linalg.cholesky(table.T @ table).T
        logs = 2 * np.log(np.abs(np.diag(upper)))
        return -log_volume - logs[:-1].sum() - self._degrees_of_freedom * logs[-1], upper

    def _line_variances(self, point: Point) -> Floats:
        upper = self._fitted(point)[1] @ self._unwhitened
        variances = column_squares(triangular_inverse(upper[:-1, :-1]).T) * upper[-1, -1] ** 2
        return np.asarray(by_line(variances, self._tones).sum(1))
