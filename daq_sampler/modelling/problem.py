"""Fitting responses with common poles at one order: vector fitting to start, and maximum likelihood to finish.

The numerators are linear, so they are solved for at each set of poles (variable projection). The poles move as in
vector fitting: to the zeros of 1 + a sum of the basis functions of the present ones.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.modelling.basis import Basis, factors
from daq_sampler.modelling.lines import Lines, Whitener

_FARTHEST = 1e12  # how far outside the band a pole may go, as a ratio
_LEAST_DAMPING = 1e-12
_MOST_FAILED_STEPS = 5
_DAMPINGS = np.append(0, np.geomspace(1e-24, 1e6, 91))  # Levenberg's, over the largest curvature


@dataclass(frozen=True, eq=False)
class Numerator:
    """One response's part of a fit."""

    basis: Basis
    functions: Complexes
    """The basis at the lines, times all else that the model has."""
    coefficients: Floats
    model: Complexes
    residual: Floats

    def stripped(self) -> "Numerator":
        """Without the `functions`, which take much memory."""
        return replace(self, functions=self.functions[:1].copy())


@dataclass(frozen=True, eq=False)
class Fit:
    """In the problem's unit of frequency. `poles` leaves out those fixed at 0."""

    poles: Complexes
    degrees: tuple[int, ...]
    delay: float
    numerators: tuple[Numerator, ...]
    cost: float


def factor_of_columns(columns: Floats) -> Floats:
    """The square R of a QR factorisation. `columns` has a row for each column."""
    count, length = columns.shape
    packed = lapack.dgeqrt(min(count, length, 8), columns.T)[0]
    upper: Floats = np.triu(packed[:count])
    return upper if length >= count else np.pad(upper, ((0, count - length), (0, 0)))


class Problem:
    """G = numerator(s) / (s^integrators denominator(s)) exp(-s delay) for each response, with s of about size 1.

    With an `exponent`, the model is rational in that power of s.
    """

    def __init__(
        self, responses: Sequence[Lines], unit_hz: float, integrators: int, has_delay: bool, exponent: float = 1.0
    ) -> None:
        self.responses, self.unit_hz = tuple(responses), unit_hz
        self.integrators, self.has_delay = integrators, has_delay
        frequencies_hz = np.unique(np.concatenate([lines.frequencies_hz for lines in responses]))
        self.s: Complexes = 1j**exponent * (frequencies_hz / unit_hz) ** exponent
        self.rows: list[Ints | slice] = [
            slice(None) if len(each) == len(frequencies_hz) else np.searchsorted(frequencies_hz, each)
            for each in (lines.frequencies_hz for lines in responses)
        ]
        sizes = np.abs(self.s[frequencies_hz > 0])
        self.lowest, self.highest = (float(sizes[0]), float(sizes[-1])) if len(sizes) else (1.0, 1.0)
        self.count = sum(lines.count for lines in responses)
        self._typical_s = float(np.sqrt(np.mean(np.abs(self.s) ** 2))) or 1.0

    def of(self, responses: Sequence[Lines]) -> "Problem":
        """The same kind of model for other lines."""
        return Problem(responses, self.unit_hz, self.integrators, self.has_delay)

    def carried(self, fit: Fit) -> Fit:
        """A fit to other lines, polished on these."""
        return self.polish(self.solve(fit.poles, fit.degrees, fit.delay))

    def solve(
        self, poles: Complexes, degrees: tuple[int, ...], delay: float, near: Fit | None = None, share: float = 1.0
    ) -> Fit:
        """The best numerators for these poles. The cost is infinite if they cannot be worked out.

        With a noisy input the cost is not quadratic in them: it is taken about the fit `near`, or else about the
        measurement, and a `share` of the step is made.
        """
        common = np.exp(-self.s * delay) / (factors(poles, self.s).prod(0) * self.s**self.integrators)
        spaces, numerators = {}, []
        for k, (lines, rows, order) in enumerate(zip(self.responses, self.rows, degrees, strict=True)):
            if order not in spaces:
                anchors = self._anchors(poles, order)
                basis = Basis(anchors)
                spaces[order] = basis, basis.at(self.s) * (common * factors(anchors, self.s).prod(0))
            basis, functions = spaces[order][0], spaces[order][1][:, rows]
            if near is None or lines.input_variance is None:
                table = lines.whitener(np.vstack([functions, lines.values]))
            else:
                before = near.numerators[k]
                table = lines.slope(before.model)(np.vstack([functions, before.model]))
                table[-1] += share * before.residual
            upper = factor_of_columns(table)
            coefficients, singular = lapack.dtrtrs(upper[:-1, :-1], upper[:-1, -1])
            model = coefficients @ functions * (math.nan if singular else 1)
            numerators.append(Numerator(basis, functions, coefficients, model, lines.residual(model)))
        cost = sum(float(each.residual @ each.residual) for each in numerators)
        return Fit(poles, degrees, delay, tuple(numerators), cost if math.isfinite(cost) else math.inf)

    def relocate(self, fit: Fit, steps: int) -> Fit:
        """The best of `fit` and some steps of relaxed vector fitting, which needs no good start."""
        best = fit
        for _ in range(steps if len(fit.poles) else 0):
            basis, mixes, directions = self._directions(fit.poles)
            blocks = [
                _projected(lines.whitener, each.functions, lines.values * directions[:, rows], -lines.values)
                for lines, rows, each in zip(self.responses, self.rows, fit.numerators, strict=True)
            ]
            if not np.isfinite(table := np.vstack(blocks)).all():
                break
            step = np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=1e-14)[0]
            before, fit = fit, self.solve(self._moved(basis, step @ mixes, fit.poles), fit.degrees, fit.delay)
            best = fit if fit.cost < best.cost else best
            if abs(fit.cost - before.cost) < 0.01 * fit.cost:
                break
        return best

    def polish(self, fit: Fit, *, tolerance: float = 0.05, goal: float = math.inf, steps: int = 25) -> Fit:
        """Levenberg-Marquardt, until a step gains under `tolerance` in chi-square, or too little to reach `goal`.

        The trust region bounds the root-mean-square relative change of the denominator at the lines.
        """
        radius = 1.0
        for _ in range(steps if math.isfinite(fit.cost) else 0):
            basis, mixes, directions = self._directions(fit.poles)
            if self.has_delay:
                directions = np.vstack([directions, self.s / self._typical_s])
            blocks = [
                _projected(lines.slope(each.model), each.functions, -each.model * directions[:, rows], each.residual)
                for lines, rows, each in zip(self.responses, self.rows, fit.numerators, strict=True)
            ]
            if not np.isfinite(table := np.vstack(blocks)).all():
                break
            left, sizes, right = np.linalg.svd(table[:, :-1], full_matrices=False)
            along = table[:, -1] @ left
            least_gain = tolerance * max(1.0, fit.cost / self.count)
            if fit.cost - np.sum(table[:, -1] ** 2) + along @ along < max(least_gain, 0.1 * (fit.cost - goal)):
                break
            options = along * sizes / (sizes**2 + _DAMPINGS[:, None] * sizes.max(initial=0) ** 2 + 1e-300)
            lengths = np.linalg.norm(options, axis=1)
            for failures in range(_MOST_FAILED_STEPS):
                chosen = min(int(np.count_nonzero(lengths > radius)), len(lengths) - 1)
                step = options[chosen] @ right
                poles = self._moved(basis, step[: len(mixes)] @ mixes, fit.poles)
                delay = fit.delay + step[-1] / self._typical_s if self.has_delay else fit.delay
                trial = self.solve(poles, fit.degrees, delay, fit, 0.5**failures)
                if trial.cost < fit.cost:
                    break
                radius = lengths[chosen] / 4
            else:
                break
            gain, fit, radius = fit.cost - trial.cost, trial, max(radius, 2 * lengths[chosen])
            if gain < max(least_gain, 0.02 * (fit.cost - goal)):
                break
        return fit

    def tangents(self, fit: Fit) -> list[Complexes]:
        """For each response, rows that span every small change of its model."""
        directions = self._directions(fit.poles)[2]
        if self.has_delay:
            directions = np.vstack([directions, self.s])
        return [
            np.vstack([each.functions, each.model * directions[:, rows]])
            for each, rows in zip(fit.numerators, self.rows, strict=True)
        ]

    def _directions(self, poles: Complexes) -> tuple[Basis, Floats, Complexes]:
        """Relative changes of the denominator, orthonormal over the lines and orthogonal to a constant.

        Returns the basis, each change's coefficients in it, and its values.
        """
        basis = Basis(poles)
        functions = basis.at(self.s).view(np.float64)
        upper = factor_of_columns(functions)
        upper[np.diag_indices_from(upper)] += np.copysign(1e-14 * np.abs(upper).max(0), upper.diagonal())
        mixes = lapack.dtrtri(upper)[0].T[1:] * math.sqrt(len(self.s))
        return basis, mixes, (mixes @ functions).view(np.complex128)

    def _moved(self, basis: Basis, change: Floats, poles: Complexes) -> Complexes:
        change[0] += 1
        try:
            moved = basis.zeros(change)
        except np.linalg.LinAlgError:
            return poles
        moved = np.where(moved == 0, -self.lowest / _FARTHEST, moved)
        moved *= np.clip(np.abs(moved), self.lowest / _FARTHEST, self.highest * _FARTHEST) / np.abs(moved)
        moved.real = np.copysign(np.maximum(np.abs(moved.real), _LEAST_DAMPING * moved.imag), moved.real)
        return moved

    def _anchors(self, poles: Complexes, order: int) -> Complexes:
        """Poles for the basis of a numerator of this degree. Any will do; the model's own condition it best."""
        anchors: list[complex] = []
        for pole in [-self.lowest] * self.integrators + sorted(poles.tolist(), key=abs) + [-self.highest] * order:
            if not order:
                break
            size = min(max(abs(pole), self.lowest), self.highest)
            is_pair = pole.imag > 0 and order > 1
            anchors.append(complex(-abs(pole.real), pole.imag) * size / abs(pole) if is_pair else -size)
            order -= 1 + is_pair
        return np.array(anchors, np.complex128)


def _projected(whiten: Whitener, functions: Complexes, columns: Complexes, target: Complexes | Floats) -> Floats:
    """The least-squares problem [columns, target], in few rows, once the numerator has taken what it can.

    A real `target` is whitened already.
    """
    if np.iscomplexobj(target):
        table = whiten(np.vstack([functions, columns, target]))
    else:
        table = np.vstack([whiten(np.vstack([functions, columns])), target])
    return factor_of_columns(table)[len(functions) :, len(functions) :]
