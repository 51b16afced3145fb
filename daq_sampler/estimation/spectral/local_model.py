"""The local rational model: values = sum over r of B_r(x) regressor_r / A(x), with polynomials that hold piecewise.

The band is halved down to short pieces, and models of rising degree are fitted to each. A penalised likelihood then
chooses the pieces and their degrees together: short pieces and more poles at resonances, long ones elsewhere.

A piece near 0 Hz feels the mirror image of each pole too. It is also tried with real polynomials in j x, in which the
image costs nothing.
"""

from dataclasses import dataclass
from math import log

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.rational import LocalRational, Points, covariance_root, solve
from daq_sampler.thresholds import FALSE_ALARM_RATE

_DEGREES, _REAL_DEGREES = (0, 1, 2, 3, 4, 5, 6), (0, 1, 2, 3, 4, 5, 6, 7, 8, 10)
_ALWAYS_TRIED, _REAL_ALWAYS_TRIED = 2, 4  # beyond this degree, the next is tried only after a gain
_SHORTEST, _LONGEST = 14, 448  # points in a piece
_FEWEST_DEGREES_OF_FREEDOM = 5
_LAZY_PIECES, _PARTS = 64, 32  # to begin with; and in each, to test it by
_POINTS_AT_ONCE = 1 << 14
_ROUNDING = 1e-8  # of the values: no fit is credited with more

# Log-likelihood that a choice must gain. A pole can pick the largest of n noise peaks, so it also pays log(n).
_COEFFICIENT_PENALTY, _POLE_PENALTY, _PIECE_PENALTY = 1.5, 1.5, 3.0


@dataclass(frozen=True, eq=False)
class _Piece:
    centre: float
    unit: complex
    degree: int
    parameters: Complexes
    covariance_root: Complexes
    residual_std: float

    def predict(self, x: Floats, regressors: Complexes) -> tuple[Complexes, Complexes]:
        rational = LocalRational((x - self.centre) / self.unit + 0j, regressors, self.degree)
        model, denominator = rational.evaluate(self.parameters)
        return model, rational.jacobian(model, 1 / denominator) @ self.covariance_root


@dataclass(frozen=True, eq=False)
class Prediction:
    values: Complexes
    root: Complexes
    """Each value's error as a mix of its piece's independent errors of variance 1, shape (values, any)."""
    piece: Ints
    residual_std: Floats
    """Of the weighted residuals in each value's piece."""

    @classmethod
    def zero(cls, count: int) -> "Prediction":
        values = np.zeros(count, np.complex128)
        return cls(values, np.zeros((count, 0), np.complex128), np.zeros(count, np.int64), np.zeros(count))

    @property
    def variance(self) -> Floats:
        total: Floats = power(self.root).sum(1)
        return total


@dataclass(frozen=True, eq=False)
class LocalModel:
    pieces: list[_Piece]
    borders: Floats
    costs: Floats
    """The least cost of each span of the halving, however it is divided further."""
    cost: float
    """Of the whole: minus the log-likelihood, plus the penalties."""

    def predict(self, x: Floats | Ints, regressors: Complexes) -> Prediction:
        """The model at any `x`, for `regressors` of shape (len(x), any). Zero a regressor to leave its part out."""
        piece = np.searchsorted(self.borders, x)
        values, stds = np.zeros(len(x), np.complex128), np.zeros(len(x))
        root = np.zeros((len(x), max(len(each.parameters) for each in self.pieces)), np.complex128)
        order = np.argsort(piece, kind="stable")
        groups = np.split(order, np.searchsorted(piece[order], np.arange(1, len(self.pieces))))
        for each, rows in zip(self.pieces, groups, strict=True):
            stds[rows] = each.residual_std
            if len(rows) and len(each.parameters):
                values[rows], unit_root = each.predict(x[rows].astype(np.float64), regressors[rows])
                root[rows, : len(each.parameters)] = each.residual_std * unit_root
        return Prediction(values, root, piece, stds)

    def beats(self, simpler: "LocalModel") -> bool:
        """Whether on some span it does better than chance would let it, against a model of the same points."""
        return bool(np.max(simpler.costs - self.costs) > log(len(self.costs) / FALSE_ALARM_RATE))


def fewest_points(regressors: int) -> int:
    return regressors + _FEWEST_DEGREES_OF_FREEDOM


def fit_local_model(
    x: Ints, values: Complexes, regressors: Complexes, weights: Floats, *, may_vanish: bool = False, lazy: bool = False
) -> LocalModel:
    """`x` rises from above 0, and has at least `fewest_points`.

    With `may_vanish`, a piece may also be zero. With `lazy`, pieces start longer, and one that fits is not halved.
    """
    count, points = len(x), Points(x + 0j, values, regressors, weights)
    widest = min(-(-count // _LONGEST), _LAZY_PIECES if lazy else count)
    levels = 1 + max(0, int(np.log2(max(count / widest / _SHORTEST, 1))))
    finest = np.rint(np.linspace(0, count, (widest << (levels - 1)) + 1)).astype(np.int64)
    tried = []
    rows: Ints = np.arange(widest)
    for edges in (finest[:: 1 << level] for level in reversed(range(levels))):
        if not len(rows):
            break
        fits = _Fits(points, edges, rows, may_vanish, real=False)
        is_near_zero = rows[0] == 0 and 2 * x[0] < x[edges[1] - 1]
        first = _Fits(points, edges, rows[:1], may_vanish, real=True) if is_near_zero else fits
        tried.append((edges, rows, first if first.costs[0] < fits.costs[0] else fits, fits))
        rows = (2 * (rows[fits.may_gain_by_halving()] if lazy else rows)[:, None] + np.arange(2)).ravel()
    least: list[Floats] = []
    choices = []
    for edges, rows, first, fits in reversed(tried):
        costs = np.full(len(edges) - 1, np.inf)
        costs[rows] = np.append(first.costs[0], fits.costs[1:])
        halves = least[-1].reshape(-1, 2).sum(1) if least else np.inf
        least.append(np.minimum(costs, halves))
        choices.append((edges, rows, first, fits, costs <= halves))
    chosen: dict[int, _Piece] = {}
    undecided = np.ones(widest, np.bool_)
    for edges, rows, first, fits, whole in reversed(choices):
        for k in np.flatnonzero((undecided & whole)[rows]).tolist():
            chosen[int(edges[rows[k]])] = (fits if k else first).piece(k)
        undecided = np.repeat(undecided & ~whole, 2)
    starts = np.array(sorted(chosen))
    borders = (x[starts[1:] - 1] + x[starts[1:]]) / 2
    return LocalModel([chosen[start] for start in starts], borders, np.hstack(least), float(least[-1].sum()))


class _Fits:
    """The best model of some of the `pieces` between `edges`."""

    def __init__(self, points: Points, edges: Ints, pieces: Ints, may_vanish: bool, *, real: bool) -> None:
        starts, ends = edges[pieces, None], edges[pieces + 1, None]
        rows = starts + np.arange((ends - starts).max())
        inside, padded = rows < ends, points[np.minimum(rows, ends - 1)]
        low, high = padded.x.real[:, 0], padded.x.real[:, -1]
        self._real = real
        self._centres: Floats = np.zeros(len(rows)) if real else (low + high) / 2
        self._units = np.asarray(high / 1j if real else (high - low) / 2, np.complex128)
        scaled = (padded.x - self._centres[:, None]) / self._units[:, None]
        self._points = Points(scaled, padded.values, padded.regressors, padded.weights * inside)
        self._counts = np.count_nonzero(self._points.weights, axis=1)
        self._squares = power(self._points.values * self._points.weights).sum(1)
        self._least_squares = _ROUNDING**2 * self._squares + 1e-200
        self._degrees = np.full(len(rows), -1)
        self._parameters: list[Complexes] = [np.empty(0, np.complex128)] * len(rows)
        self.costs = self._cost(np.arange(len(rows)), self._squares, 0, 0) + (0.0 if may_vanish else np.inf)
        if points.regressors.shape[1]:
            self._raise_degrees(points.regressors.shape[1])

    def piece(self, row: int) -> _Piece:
        parameters, degree = self._parameters[row], int(self._degrees[row])
        root: Complexes = np.empty((0, 0), np.complex128)
        if degree >= 0:
            root = covariance_root(self._points[row], degree, parameters, real=self._real)
        freedom = max(self._counts[row] - len(parameters) / (1 + self._real), 1)
        std = np.sqrt((self._squares[row] + self._least_squares[row]) / freedom)
        return _Piece(self._centres[row], self._units[row], degree, parameters, root, std)

    def may_gain_by_halving(self) -> Bools:
        """Where it takes many poles, or its residuals are not even and white."""
        gains = self._degrees >= _DEGREES[-2]
        for row in np.flatnonzero(~gains & (self._degrees >= 0)).tolist():
            points = self._points[row]
            model = LocalRational(points.x, points.regressors, self._degrees[row]).evaluate(self._parameters[row])[0]
            residuals, first = (points.values - model) * points.weights, points.regressors[:, 0] * points.weights
            starts = np.linspace(0, len(model), min(_PARTS, len(model) // 4), endpoint=False).astype(np.int64)
            levels, misses, sizes = (
                np.add.reduceat(each, starts) for each in (power(residuals), residuals * first.conj(), power(first))
            )
            surprises = power(misses) / (sizes.real * levels.sum() / len(model) + 1e-300)
            is_uneven = levels.max() > (1.5 + 6 * np.sqrt(len(starts) / len(model))) * levels.mean()
            gains[row] = is_uneven or surprises.sum() > len(starts) + 3 * np.sqrt(len(starts))
        return gains

    def _raise_degrees(self, regressors: int) -> None:
        active, points_each = np.arange(len(self.costs)), 0.5 if self._real else 1.0
        last_gain = np.full(len(active), _REAL_ALWAYS_TRIED - 2 if self._real else _ALWAYS_TRIED - 1)
        for degree in _REAL_DEGREES if self._real else _DEGREES:
            coefficients, poles = points_each * regressors * (degree + 1), points_each * degree
            if degree:
                # It takes two real degrees to add a pair of poles.
                active = active[degree <= last_gain[active] + 1 + self._real]
                active = active[self._counts[active] >= coefficients + poles + _FEWEST_DEGREES_OF_FREEDOM]
            if not len(active):
                return
            at_once = max(1, _POINTS_AT_ONCE // self._points.x.shape[1])
            batches = np.array_split(active, -(-len(active) // at_once))
            solved = [solve(self._points[batch], degree, real=self._real) for batch in batches]
            parameters, squares, reliance = (np.concatenate(part) for part in zip(*solved, strict=True))
            costs = self._cost(active, squares, coefficients, poles) + reliance
            better = costs < self.costs[active]
            rows = active[better]
            self.costs[rows], self._squares[rows], self._degrees[rows] = costs[better], squares[better], degree
            last_gain[rows] = np.maximum(last_gain[rows], degree)
            for row, each in zip(rows, parameters[better], strict=True):
                self._parameters[row] = each

    def _cost(self, rows: Ints, squares: Floats, coefficients: float, poles: float) -> Floats:
        counts = np.maximum(self._counts[rows], 1)
        variances = (squares + self._least_squares[rows]) / np.maximum(counts - coefficients - poles, 1)
        penalty = _PIECE_PENALTY + coefficients * _COEFFICIENT_PENALTY + poles * (_POLE_PENALTY + np.log(counts))
        costs: Floats = counts * np.log(variances) + penalty
        return costs
