"""The local rational model: values = sum over r of B_r(x) regressor_r / A(x), with polynomials that hold piecewise.

The band is halved down to short pieces, and models of rising degree are fitted to each. A penalised likelihood then
chooses the pieces and their degrees together: short pieces and more poles at resonances, long ones elsewhere.
"""

from dataclasses import dataclass
from math import log

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.estimation.periodic.bins import power

_DEGREES = ((0, 0), (1, 1), (2, 2), (3, 3), (4, 4), (5, 5), (6, 6))  # of each B and of A
_ALWAYS_TRIED = 3
_SHORTEST, _LONGEST = 14, 448  # points in a piece
_FEWEST_SPARE = 5  # points beyond the parameters
_REWEIGHTED_STEPS, _NEWTON_STEPS = 3, 2
_POINTS_AT_ONCE = 1 << 14
_ROUNDING = 1e-8  # of the values: no fit is credited with more

# Log-likelihood that a choice must gain. A pole can pick the largest of n noise peaks, so it also pays log(n).
_COEFFICIENT_PENALTY, _POLE_PENALTY, _PIECE_PENALTY = 1.5, 1.5, 3.0
_FALSE_ALARM_RATE = 1e-3


@dataclass(frozen=True, eq=False)
class _Points:
    """Pieces as rows, padded with points of no weight. `x` runs from -1 to 1 in each."""

    x: Floats
    values: Complexes
    regressors: Complexes
    """Shape (pieces, points, regressors)."""
    weights: Floats

    def __getitem__(self, rows: Bools | Ints | slice) -> "_Points":
        return _Points(self.x[rows], self.values[rows], self.regressors[rows], self.weights[rows])


@dataclass(frozen=True, eq=False)
class _Piece:
    centre: float
    half_width: float
    degree: int
    parameters: Complexes
    inverse_root: Complexes
    """Times its conjugate transpose, the parameters' covariance for weighted residuals of variance 1."""
    residual_std: float

    def predict(self, x: Floats, regressors: Complexes) -> tuple[Complexes, Complexes]:
        columns, powers = _columns((x - self.centre) / self.half_width, regressors, self.degree)
        model, denominator = _evaluate(columns, powers, self.parameters)
        return model, _jacobian(columns, powers, model, 1 / denominator) @ self.inverse_root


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
        return bool(np.max(simpler.costs - self.costs) > log(len(self.costs) / _FALSE_ALARM_RATE))


def fewest_points(regressors: int) -> int:
    return regressors + _FEWEST_SPARE


def fit_local_model(
    x: Floats | Ints, values: Complexes, regressors: Complexes, weights: Floats, *, may_vanish: bool = False
) -> LocalModel:
    """`x` rises, and has at least `fewest_points`. With `may_vanish`, a piece's model may also be zero."""
    count = len(x)
    widest = -(-count // _LONGEST)
    levels = 1 + max(0, int(np.log2(max(count / widest / _SHORTEST, 1))))
    edges = np.rint(np.linspace(0, count, (widest << (levels - 1)) + 1)).astype(np.int64)
    fits = [
        _Level(x.astype(np.float64), values, regressors, weights, edges[:: 1 << level], may_vanish)
        for level in range(levels)
    ]
    least, whole = [fits[0].costs], [np.ones(len(fits[0].costs), np.bool_)]
    for fit in fits[1:]:
        halves = least[-1].reshape(-1, 2).sum(1)
        whole.append(fit.costs <= halves)
        least.append(np.minimum(fit.costs, halves))
    chosen: dict[int, _Piece] = {}
    undecided = np.ones(widest, np.bool_)
    for fit, keep in zip(fits[::-1], whole[::-1], strict=True):
        chosen |= fit.pieces(np.flatnonzero(undecided & keep))
        undecided = np.repeat(undecided & ~keep, 2)
    starts = np.array(sorted(chosen))
    return LocalModel([chosen[start] for start in starts], (x[starts[1:] - 1] + x[starts[1:]]) / 2, np.hstack(least))


class _Level:
    """The best model of each piece between `edges`."""

    def __init__(
        self, x: Floats, values: Complexes, regressors: Complexes, weights: Floats, edges: Ints, may_vanish: bool
    ) -> None:
        rows = edges[:-1, None] + np.arange(np.diff(edges).max())
        inside, rows = rows < edges[1:, None], np.minimum(rows, edges[1:, None] - 1)
        low, high = x[edges[:-1]], x[edges[1:] - 1]
        self._starts, self._centres, self._half_widths = edges[:-1], (low + high) / 2, np.maximum(high - low, 1) / 2
        scaled = (x[rows] - self._centres[:, None]) / self._half_widths[:, None]
        self._points = _Points(scaled, values[rows], regressors[rows], weights[rows] * inside)
        self._counts = np.count_nonzero(self._points.weights, axis=1)
        self._squares = power(self._points.values * self._points.weights).sum(1)
        self._least_squares = _ROUNDING**2 * self._squares + 1e-200
        self._degrees = np.full(len(rows), -1)
        self._parameters: list[Complexes] = [np.empty(0, np.complex128)] * len(rows)
        self.costs = self._cost(np.arange(len(rows)), self._squares, 0, 0) + (0.0 if may_vanish else np.inf)
        if regressors.shape[1]:
            self._raise_degrees(regressors.shape[1])

    def _raise_degrees(self, regressors: int) -> None:
        active = np.arange(len(self.costs))
        for step, (degree, poles) in enumerate(_DEGREES):
            coefficients = regressors * (degree + 1)
            if step:
                active = active[self._counts[active] >= coefficients + poles + _FEWEST_SPARE]
            if not len(active):
                return
            batches = np.array_split(active, -(-len(active) * self._points.x.shape[1] // _POINTS_AT_ONCE))
            solved = [_solve(self._points[batch], degree) for batch in batches]
            parameters, squares, reliance = (np.concatenate(part) for part in zip(*solved, strict=True))
            costs = self._cost(active, squares, coefficients, poles) + reliance
            better = costs < self.costs[active]
            rows = active[better]
            self.costs[rows], self._squares[rows], self._degrees[rows] = costs[better], squares[better], degree
            for row, each in zip(rows, parameters[better], strict=True):
                self._parameters[row] = each
            if step + 1 >= _ALWAYS_TRIED:
                active = rows

    def _cost(self, rows: Ints, squares: Floats, coefficients: int, poles: int) -> Floats:
        counts = np.maximum(self._counts[rows], 1)
        variances = (squares + self._least_squares[rows]) / np.maximum(counts - coefficients - poles, 1)
        penalty = _PIECE_PENALTY + coefficients * _COEFFICIENT_PENALTY + poles * (_POLE_PENALTY + np.log(counts))
        costs: Floats = counts * np.log(variances) + penalty
        return costs

    def pieces(self, rows: Ints) -> dict[int, _Piece]:
        """By the index of their first point."""
        return {int(self._starts[row]): self._piece(int(row)) for row in rows}

    def _piece(self, row: int) -> _Piece:
        parameters, degree = self._parameters[row], int(self._degrees[row])
        inverse_root = np.empty((0, 0), np.complex128)
        if degree >= 0:
            columns, powers = _columns(self._points.x[row], self._points.regressors[row], degree)
            model, denominator = _evaluate(columns, powers, parameters)
            jacobian = _jacobian(columns, powers, model, self._points.weights[row] / denominator)
            norms = np.linalg.norm(jacobian, axis=0) + 1e-150
            _, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
            inverse_root = right.conj().T / np.maximum(singular, 1e-12) / norms[:, None]
        std = np.sqrt((self._squares[row] + self._least_squares[row]) / max(self._counts[row] - len(parameters), 1))
        return _Piece(self._centres[row], self._half_widths[row], degree, parameters, inverse_root, std)


def _solve(points: _Points, degree: int) -> tuple[Complexes, Floats, Floats]:
    """Sanathanan-Koerner steps and then Gauss-Newton steps.

    Returns each piece's best parameters, their sum of squares, and a penalty for relying on single points. A spare
    pole settles on one point, which it fits exactly and makes unpredictable.
    """
    columns, powers = _columns(points.x, points.regressors, degree)
    size = columns.shape[-1] + degree
    parameters = np.zeros((len(columns), size), np.complex128)
    best, least = parameters.copy(), power(points.values * points.weights).sum(1)
    model, denominator = np.zeros_like(points.values), np.ones_like(points.values)
    for step in range(_REWEIGHTED_STEPS + _NEWTON_STEPS if degree else 1):
        estimate = points.values if step < _REWEIGHTED_STEPS else model
        jacobian = _jacobian(columns, powers, estimate, points.weights / denominator)
        adjoint = jacobian.conj().transpose(0, 2, 1)
        gradient = adjoint @ ((points.values - model) * points.weights)[..., None]
        parameters = parameters + _solve_normal(adjoint @ jacobian, gradient)[..., 0]
        model, denominator = _evaluate(columns, powers, parameters)
        squares = power((points.values - model) * points.weights).sum(1)
        better = squares < least
        best[better], least[better] = parameters[better], squares[better]
    if not degree:
        return best, least, np.zeros(len(least))
    model, denominator = _evaluate(columns, powers, best)
    jacobian = _jacobian(columns, powers, model, points.weights / denominator)
    adjoint = jacobian.conj().transpose(0, 2, 1)
    inverse = _solve_normal(adjoint @ jacobian, np.eye(size) + 0j)
    leverages = np.clip(np.einsum("pki,pik->pk", jacobian @ inverse, adjoint).real, 0, 1 - 1e-6)
    return best, least, -(np.log1p(-leverages) + leverages).sum(1)


def _solve_normal(gram: Complexes, right: Complexes) -> Complexes:
    norms = np.sqrt(np.einsum("pii->pi", gram).real)[..., None]
    norms[norms < 1e-140] = 1.0
    balanced = gram / norms / norms.transpose(0, 2, 1) + 1e-14 * np.eye(gram.shape[-1])
    solution: Complexes = np.linalg.solve(balanced, right / norms) / norms
    return solution


def _columns(x: Floats, regressors: Complexes, degree: int) -> tuple[Complexes, Complexes]:
    """The terms of the numerator, and those of the denominator after its leading 1."""
    powers = np.ones((*x.shape, degree + 1), np.complex128)
    for exponent in range(1, degree + 1):
        powers[..., exponent] = powers[..., exponent - 1] * x
    return (regressors[..., :, None] * powers[..., None, :]).reshape(*x.shape, -1), powers[..., 1:].copy()


def _evaluate(columns: Complexes, powers: Complexes, parameters: Complexes) -> tuple[Complexes, Complexes]:
    """The model and its denominator."""
    split = columns.shape[-1]
    denominator = 1 + (powers @ parameters[..., split:, None])[..., 0]
    denominator[denominator == 0] = np.finfo(np.float64).eps
    return (columns @ parameters[..., :split, None])[..., 0] / denominator, denominator


def _jacobian(columns: Complexes, powers: Complexes, model: Complexes, scale: Complexes) -> Complexes:
    return np.concatenate([columns * scale[..., None], powers * (-model * scale)[..., None]], axis=-1)
