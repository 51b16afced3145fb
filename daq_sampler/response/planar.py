"""Complex numbers as points (re, im), and their 2x2 covariances."""

import numpy as np

from daq_sampler.arrays import Complexes, Floats


def as_matrices(numbers: Complexes | Floats) -> Floats:
    """The 2x2 matrices that act on (re, im) as multiplying by each number does."""
    return np.stack([np.stack([numbers.real, -numbers.imag], -1), np.stack([numbers.imag, numbers.real], -1)], -2)


def covariance_along(shifts: Complexes) -> Floats:
    """The covariances of errors that lie along each shift, with its size for their standard deviation."""
    points = np.stack([shifts.real, shifts.imag], -1)
    return points[..., :, None] * points[..., None, :]


def circular(variances: Floats) -> Floats:
    """The covariances of errors with these mean squares and no preferred direction."""
    return variances[..., None, None] * np.eye(2) / 2


def covariance_of(roots: Floats) -> Floats:
    return roots @ np.swapaxes(roots, -1, -2)


def trace(matrices: Floats) -> Floats:
    return matrices[..., 0, 0] + matrices[..., 1, 1]


def square_roots(matrices: Floats) -> Floats:
    """The symmetric roots of 2x2 covariances."""
    determinant = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] ** 2
    shift = np.sqrt(np.maximum(determinant, 0))
    size = np.sqrt(trace(matrices) + 2 * shift)
    roots: Floats = (matrices + shift[..., None, None] * np.eye(2)) / np.where(size == 0, 1, size)[..., None, None]
    return roots


def multiplied(covariances: Floats, factors: Complexes | Floats) -> Floats:
    """The covariances of errors once each is multiplied by its factor."""
    turns = as_matrices(factors)
    return turns @ covariances @ turns.mT


def covariance_of_sum(factors: Complexes, covariances: Floats, correlation: Floats) -> Floats:
    """Of the sum over k of factors[k] e[k], where e[k] has covariances[k], and e[j] and e[k] have correlation[j, k].

    The correlation may have a last axis for the lines, as the others have.
    """
    roots = as_matrices(factors) @ square_roots(covariances)
    total: Floats = np.einsum("jk...,j...ab,k...cb->...ac", correlation, roots, roots)
    return total
