"""Weighted least-squares fits of values = sum over r of B_r(x) regressor_r / A(x), to many pieces at once."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import power

_REWEIGHTED_STEPS, _NEWTON_STEPS = 3, 2


@dataclass(frozen=True, eq=False)
class Points:
    """Pieces as rows, padded with points of no weight. No `x` is larger than 1."""

    x: Complexes
    values: Complexes
    regressors: Complexes
    """Shape (pieces, points, regressors)."""
    weights: Floats

    def __getitem__(self, rows: Ints | int) -> "Points":
        return Points(self.x[rows], self.values[rows], self.regressors[rows], self.weights[rows])


class LocalRational:
    """The model at some points. Its parameters are those of each B, and then those of A after its leading 1."""

    def __init__(self, x: Complexes, regressors: Complexes, degree: int) -> None:
        powers = np.ones((*x.shape, degree + 1), np.complex128)
        for exponent in range(1, degree + 1):
            powers[..., exponent] = powers[..., exponent - 1] * x
        self._numerator = (regressors[..., :, None] * powers[..., None, :]).reshape(*x.shape, -1)
        self._denominator = powers[..., 1:].copy()
        self.size = self._numerator.shape[-1] + degree

    def evaluate(self, parameters: Complexes) -> tuple[Complexes, Complexes]:
        """The model and its denominator."""
        split = self._numerator.shape[-1]
        denominator = 1 + (self._denominator @ parameters[..., split:, None])[..., 0]
        denominator[denominator == 0] = np.finfo(np.float64).eps
        return (self._numerator @ parameters[..., :split, None])[..., 0] / denominator, denominator

    def jacobian(self, model: Complexes, scale: Complexes) -> Complexes:
        """`scale` is each point's weight over its denominator."""
        return np.concatenate([self._numerator * scale[..., None], self._denominator * -(model * scale)[..., None]], -1)


def solve(points: Points, degree: int, *, real: bool) -> tuple[Complexes, Floats, Floats]:
    """Sanathanan-Koerner steps and then Gauss-Newton steps, with `real` or complex parameters.

    Returns each piece's best parameters, their sum of squares, and a penalty for relying on single points. A surplus
    pole settles on one point, which it fits exactly and makes unpredictable.
    """
    rational = LocalRational(points.x, points.regressors, degree)
    parameters = np.zeros((len(points.x), rational.size), np.complex128)
    best, least = parameters.copy(), power(points.values * points.weights).sum(1)
    model, denominator = np.zeros_like(points.values), np.ones_like(points.values)
    # Pieces with real parameters are few and can be of high degree, so they get more steps.
    reweighted, newton = (1 + real) * _REWEIGHTED_STEPS, (1 + real) * _NEWTON_STEPS
    for step in range(reweighted + newton if degree else 1):
        jacobian = rational.jacobian(points.values if step < reweighted else model, points.weights / denominator)
        adjoint = jacobian.conj().transpose(0, 2, 1)
        gradient = adjoint @ ((points.values - model) * points.weights)[..., None]
        parameters = parameters + _solve_normal(adjoint @ jacobian, gradient, real)[..., 0]
        model, denominator = rational.evaluate(parameters)
        squares = power((points.values - model) * points.weights).sum(1)
        better = squares < least
        best[better], least[better] = parameters[better], squares[better]
    if not degree:
        return best, least, np.zeros(len(least))
    model, denominator = rational.evaluate(best)
    jacobian = rational.jacobian(model, points.weights / denominator)
    adjoint = jacobian.conj().transpose(0, 2, 1)
    inverse = _solve_normal(adjoint @ jacobian, np.eye(rational.size) + 0j, real) / (1 + real)
    leverages = np.clip(np.einsum("pki,pik->pk", jacobian @ inverse, adjoint).real, 0, 1 - 1e-6)
    return best, least, -(np.log1p(-leverages) + leverages).sum(1)


def covariance_root(piece: Points, degree: int, parameters: Complexes, *, real: bool) -> Complexes:
    """Times its conjugate transpose, the covariance of one piece's parameters for weighted noise of variance 1."""
    rational = LocalRational(piece.x, piece.regressors, degree)
    model, denominator = rational.evaluate(parameters)
    jacobian = rational.jacobian(model, piece.weights / denominator)
    if real:
        jacobian = 2**0.5 * np.vstack([jacobian.real, jacobian.imag])
    norms = np.linalg.norm(jacobian, axis=0)
    norms[norms < 1e-140] = 1.0
    _, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    root: Complexes = right.conj().T / np.maximum(singular, 1e-12) / norms[:, None]
    return root


def _solve_normal(gram: Complexes, right: Complexes, real: bool) -> Complexes:
    norms = np.sqrt(np.einsum("pii->pi", gram).real)[..., None]
    norms[norms < 1e-140] = 1.0
    balanced, right = gram / norms / norms.transpose(0, 2, 1) + 1e-14 * np.eye(gram.shape[-1]), right / norms
    solution: Complexes = np.linalg.solve(*((balanced.real, right.real) if real else (balanced, right))) / norms
    return solution
