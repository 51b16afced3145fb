"""Orthonormal rational functions (Takenaka and Malmquist), which stay distinct where poles repeat or crowd.

Throughout the package, an array of roots holds each real root, and the upper one of each pair.
"""

import numpy as np

from daq_sampler.arrays import Complexes, Floats

_SHIFT = 0.739  # any real number of about the size of s that is not a zero


def degree(roots: Complexes) -> int:
    return len(roots) + int(np.count_nonzero(roots.imag))


def with_conjugates(roots: Complexes) -> Complexes:
    return np.concatenate([roots, roots[roots.imag > 0].conj()])


def rising(roots: Complexes) -> Complexes:
    return roots[np.argsort(np.abs(roots))]


def mirrored(roots: Complexes) -> Complexes:
    """In the left half-plane."""
    return np.asarray(-np.abs(roots.real) + 1j * roots.imag)


def factors(roots: Complexes, s: Complexes) -> Complexes:
    """A row for each root: its real factor of degree 1 or 2, scaled so that a product of many cannot overflow."""
    size, pair = np.abs(roots), roots.imag > 0
    coefficients = np.where(pair, [size**2, -2 * roots.real, np.ones(len(size))], [-roots.real, ~pair, pair])
    constant, linear, square = (coefficients / (1 + size) ** (1 + pair))[..., None]
    rows: Complexes = (square * s + linear) * s + constant
    return rows


class Basis:
    """1, and a function for each pole. Together they span the proper rational functions with these poles."""

    def __init__(self, poles: Complexes) -> None:
        poles = poles[np.argsort(poles.real > 0, kind="stable")]
        self._stable = int(np.count_nonzero(poles.real <= 0))
        self._pair, self._size = poles.imag > 0, np.abs(poles)
        self._width = -2 * poles.real * (1 + self._pair)
        self._norm = np.sqrt(np.abs(self._width))

    def at(self, s: Complexes) -> Complexes:
        """A row for each function. Stable and unstable poles make an all-pass chain each, or they could cancel."""
        pair, size, width, norm = (part[:, None] for part in (self._pair, self._size, self._width, self._norm))
        above = np.where(pair, s, 1)
        inverse = 1 / (above * (s + width / 2) + pair * size**2)
        all_pass = 1 - width * above * inverse
        for first, end in ((0, self._stable), (self._stable, len(pair))):
            if end - first > 1:
                inverse[first + 1 : end] *= np.cumprod(all_pass[first : end - 1], axis=0)
        inverse *= norm
        return np.concatenate([np.ones((1, len(s))), above * inverse, (size * inverse)[self._pair]])

    def zeros(self, coefficients: Floats) -> Complexes:
        """Of the sum of the functions, from its state-space form. Shifted and inverted, so a zero may be far away."""
        sections, states = len(self._pair), len(coefficients) - 1
        if not states:
            return np.empty(0, np.complex128)
        system = np.zeros((states + 1, states + 1))
        chain = np.tril(-np.outer(self._norm, self._norm * np.sign(self._width)), -1)
        chain[self._stable :, : self._stable] = 0
        system[:sections, :sections] = chain - np.diag(self._width / 2)
        first, second = np.flatnonzero(self._pair), np.arange(sections, states)
        system[first, second], system[second, first] = -self._size[first], self._size[first]
        system[:sections, -1] = self._norm
        system[-1] = np.append(coefficients[1:], coefficients[0]) / np.abs(coefficients).max()
        system[np.arange(states), np.arange(states)] -= _SHIFT
        inverses = np.linalg.eigvals(np.linalg.inv(system)[:-1, :-1]) + 0j
        inverses = inverses[inverses.imag <= 0]
        roots = _SHIFT + 1 / np.where(inverses == 0, -1e-16, inverses)
        return np.asarray(roots.real + 1j * np.abs(roots.imag))
