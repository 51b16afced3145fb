"""Where one more pole, or pair of poles, would explain most of what a fit leaves."""

import numpy as np
from scipy.linalg import qr

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.modelling.basis import factors
from daq_sampler.modelling.problem import Fit, Problem

_WORST_LINES = 5
_WORST_STRETCHES = 3
_MOST_ENTRIES = 1 << 20  # candidates times lines that are held at once


def propose(problem: Problem, fit: Fit) -> tuple[Complexes, Floats]:
    """Candidate poles, and the fall in chi-square that each promises to first order (the score test)."""
    candidates = np.concatenate([_spread(problem), _at_misfits(problem, fit)])
    gains = np.zeros(len(candidates))
    for lines, rows, each, tangents in zip(
        problem.responses, problem.rows, fit.numerators, problem.tangents(fit), strict=True
    ):
        lines, s = lines.independent(), problem.s[rows]
        whiten, residual = lines.slope(each.model), lines.residual(each.model)
        taken = qr(whiten(tangents).T, mode="economic", check_finite=False)[0]
        residual = residual - taken @ (residual @ taken)
        for part in np.array_split(np.arange(len(candidates)), 1 + len(candidates) * len(s) // _MOST_ENTRIES):
            shapes = each.functions[0] / factors(candidates[part], s)
            columns = whiten(np.stack([shapes, shapes * s], axis=1))
            columns /= np.sqrt(np.einsum("kil,kil->ki", columns, columns))[..., None]
            overlap = (columns.reshape(-1, columns.shape[2]) @ taken).reshape(len(part), 2, -1)
            # The small ridge keeps what the fit has already, to rounding, from gaining anything.
            gram = columns @ columns.transpose(0, 2, 1) - overlap @ overlap.transpose(0, 2, 1) + 1e-12 * np.eye(2)
            pulls = columns @ residual
            (a, b), (_, d) = gram.transpose(1, 2, 0)
            x, y = pulls.T
            as_pair = (d * x * x - 2 * b * x * y + a * y * y) / (a * d - b * b)
            gains[part] += np.where(candidates[part].imag > 0, as_pair, x * x / a)
    return candidates, np.nan_to_num(gains, posinf=0)


def _spread(problem: Problem) -> Complexes:
    """Lags and broad modes across the band, and sharp modes just outside it."""
    sizes = np.geomspace(problem.lowest / 2, problem.highest * 2, 9)
    outside = np.array([problem.lowest / 1.2, problem.highest * 1.2])
    return np.concatenate([-sizes, sizes * (-0.4 + 0.9j), outside * (-0.02 + 1j)])


def _at_misfits(problem: Problem, fit: Fit) -> Complexes:
    """Sharp modes beside the worst lines, and modes as wide as the worst stretches of 2, 4, 8, ... lines."""
    omega = np.abs(problem.s)
    if len(omega) < 2:
        return np.empty(0, np.complex128)
    weights, pulls = np.zeros((len(fit.numerators), len(omega))), np.zeros((len(fit.numerators), len(omega)), complex)
    for k, (lines, rows, each) in enumerate(zip(problem.responses, problem.rows, fit.numerators, strict=True)):
        shape = each.functions[0] / np.sqrt(lines.variances)
        weights[k, rows], pulls[k, rows] = (
            np.abs(shape) ** 2,
            shape.conj() * lines.errors(each.model) / np.sqrt(lines.variances),
        )

    def worst(pulls: Complexes, weights: Floats, count: int) -> Ints:
        return np.argsort(-np.sum(np.abs(pulls) ** 2 / (weights + 1e-300), axis=0))[:count]

    at = worst(pulls, weights, _WORST_LINES)
    gaps = np.gradient(omega)[at, None]
    found = [(1j * (omega[at, None] + gaps * np.array([-0.5, -0.15, 0.15, 0.5])) - gaps / 20).ravel()]
    starts, ends = omega, omega
    while len(starts) > 1:
        # Every stretch is scored, but only every other one goes on to be doubled.
        pulls, weights = pulls[:, :-1] + pulls[:, 1:], weights[:, :-1] + weights[:, 1:]
        starts, ends = starts[:-1], ends[1:]
        at = worst(pulls, weights, _WORST_STRETCHES)
        found.append((1j * (starts[at] + ends[at]) - (ends[at] - starts[at])) / 2)
        pulls, weights, starts, ends = pulls[:, ::2], weights[:, ::2], starts[::2], ends[::2]
    candidates = np.concatenate(found)
    return candidates[candidates.imag > 0]
