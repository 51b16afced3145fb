"""A fitted response as gain, zeros, poles and delay, with their covariance."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.modelling.basis import factors, rising, with_conjugates
from daq_sampler.modelling.problem import Fit, Problem, factor_of_columns

_MOST_CONDITION = 1e15


@dataclass(frozen=True, eq=False)
class Rational:
    """G = gain prod(s - zero) / (s^integrators prod(s - pole)) exp(-s delay), with s = j f / unit_hz.

    Its real parameters are log |gain|; the zeros' real parts, then the imaginary parts of their pairs; the same for
    the poles; and any delay.
    """

    unit_hz: float
    gain: float
    zeros: Complexes
    poles: Complexes
    integrators: int
    delay: float | None
    error_root: Floats
    """The parameters' covariance is this times its transpose."""

    def response(self, frequencies_hz: ArrayLike) -> Complexes:
        s = self._s(frequencies_hz)
        ratio = factors(self.zeros, s).prod(0) / factors(self.poles, s).prod(0) / s**self.integrators
        values: Complexes = ratio * np.exp(-s * (self.delay or 0.0)) * (self.gain * _scale(self.zeros, self.poles))
        return values

    def relative_error(self, frequencies_hz: ArrayLike) -> Floats:
        """The root-mean-square error of `response` over its size, as `Estimate.relative_uncertainty` is."""
        errors: Floats = np.linalg.norm(self.error_root.T @ self.log_slopes(frequencies_hz), axis=0)
        return errors

    def residue(self, pole: complex) -> complex:
        """At one of the `poles`, without the delay."""
        poles = with_conjugates(self.poles)
        others = np.append(np.delete(poles, np.argmin(np.abs(poles - pole))), [0] * self.integrators)
        return complex(
            self.gain * np.exp(np.log(pole - with_conjugates(self.zeros)).sum() - np.log(pole - others).sum())
        )

    def log_residue_errors(self, pole: int) -> Complexes:
        """The independent parts of the error of the logarithm of the `residue` at the pole with this index."""
        zero_errors, pole_errors = self.root_errors()
        place, moved = self.poles[pole], pole_errors[pole]
        total = self.error_root[0] - self.integrators * moved / place
        for roots, errors, sign in ((self.zeros, zero_errors, 1), (self.poles, pole_errors, -1)):
            pairs = roots.imag != 0
            every, shifts = np.append(roots, roots[pairs].conj()), np.vstack([errors, errors[pairs].conj()])
            others = np.arange(len(every)) != (pole if sign < 0 else -1)
            total = total + sign * ((moved - shifts[others]) / (place - every[others, None])).sum(0)
        return np.asarray(total)

    def log_slopes(self, frequencies_hz: ArrayLike) -> Complexes:
        """The derivative of log G, with a row for each parameter."""
        s = self._s(frequencies_hz)
        delay = [] if self.delay is None else [-s]
        return np.vstack([np.ones(len(s)), -_root_slopes(self.zeros, s), _root_slopes(self.poles, s), *delay])

    def root_errors(self) -> tuple[Complexes, Complexes]:
        """The rows of `error_root` as one complex row for each zero, and one for each pole."""
        parts, first = [], 1
        for roots in (self.zeros, self.poles):
            pairs = np.flatnonzero(roots.imag)
            errors = self.error_root[first : first + len(roots)] + 0j
            errors[pairs] += 1j * self.error_root[first + len(roots) :][: len(pairs)]
            parts.append(errors)
            first += len(roots) + len(pairs)
        return parts[0], parts[1]

    def _s(self, frequencies_hz: ArrayLike) -> Complexes:
        return 1j * np.asarray(frequencies_hz, np.float64).ravel() / self.unit_hz


def zeros_of(fit: Fit, response: int) -> Complexes:
    numerator = fit.numerators[response]
    return rising(numerator.basis.zeros(numerator.coefficients))


def rationals(problem: Problem, fit: Fit, variance_scale: float) -> tuple[Rational, ...]:
    """One for each response. Their covariance is the inverse of the Fisher information, times `variance_scale`."""
    found, uppers = [], []
    poles, delay = rising(fit.poles), fit.delay if problem.has_delay else None
    for k, (lines, each) in enumerate(zip(problem.responses, fit.numerators, strict=True)):
        zeros = zeros_of(fit, k)
        # Keeps the shape near size 1, and a zero at exactly 0 off a line at 0.
        zeros, gain = np.where(zeros == 0, -1e-16, zeros), 1 / _scale(zeros, poles)
        shape = Rational(problem.unit_hz, gain, zeros, poles, problem.integrators, delay, np.empty((0, 0)))
        gain *= float(np.median((each.model / shape.response(lines.frequencies_hz)).real))
        found.append((gain, zeros))
        uppers.append(factor_of_columns(lines.slope(each.model)(each.model * shape.log_slopes(lines.frequencies_hz))))
    # Each response's own parameters come first, so the rest of its factor is what it tells of the common ones.
    common = np.vstack([upper[order + 1 :, order + 1 :] for upper, order in zip(uppers, fit.degrees, strict=True)])
    roots = [
        _inverse_root(np.vstack([upper[: order + 1], np.pad(common, ((0, 0), (order + 1, 0)))]))
        for upper, order in zip(uppers, fit.degrees, strict=True)
    ]
    return tuple(
        Rational(problem.unit_hz, gain, zeros, poles, problem.integrators, delay, root * math.sqrt(variance_scale))
        for (gain, zeros), root in zip(found, roots, strict=True)
    )


def _scale(zeros: Complexes, poles: Complexes) -> float:
    """What `factors` divides out of the ratio."""
    above, below = (np.log1p(np.abs(with_conjugates(roots))).sum() for roots in (zeros, poles))
    return float(np.exp(above - below))


def _root_slopes(roots: Complexes, s: Complexes) -> Complexes:
    """Of -log prod(s - root)."""
    pair = roots.imag > 0
    upper, lower = 1 / (s - roots[:, None]), pair[:, None] / (s - roots.conj()[:, None])
    return np.vstack([upper + lower, 1j * (upper - lower)[pair]])


def _inverse_root(jacobian: Floats) -> Floats:
    if not np.isfinite(jacobian).all():
        return np.full((jacobian.shape[1],) * 2, np.nan)
    scales = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-150)
    _, sizes, mixes = np.linalg.svd(jacobian / scales, full_matrices=False)
    root: Floats = mixes.T / np.maximum(sizes, 1 / _MOST_CONDITION) / scales[:, None]
    return root
