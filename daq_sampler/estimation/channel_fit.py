"""The tones in one channel, with their uncertainty."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.estimation.least_squares import Solution
from daq_sampler.estimation.rotations import chunk_rows, rotations, slices


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelFit:
    """Arrays have one entry for each tone, and a last one for the offset."""

    tones_hz: Floats
    """On the sampler's clock."""
    origin_s: float
    """The time to which the phasors refer."""
    phasors: Complexes
    root: Floats
    """Shape (entries, 2, any): the error of each (re, im) as a mix of independent noises of the entry's variance."""
    variances: Floats
    degrees_of_freedom: Floats
    noise_std: float
    error_growth: Floats
    """Each tone's error, in white noise, over what as many well-spread instants would give."""

    @classmethod
    def of(cls, solution: Solution, target: int, tones_hz: Floats, origin_s: float) -> Self:
        """From a solution whose first unknowns are those of `tone_table`."""
        size, spare = 2 * len(tones_hz) + 1, solution.rows - len(solution.root)
        variance = solution.residual_products[target, target] / spare if spare else math.nan
        return cls(
            tones_hz=tones_hz,
            origin_s=origin_s,
            phasors=np.append(solution.coefficients[:size, target], 0.0).view(np.complex128),
            root=np.vstack([solution.root[:size], np.zeros(len(solution.root))]).reshape(len(tones_hz) + 1, 2, -1),
            variances=np.full(len(tones_hz) + 1, variance),
            degrees_of_freedom=np.full(len(tones_hz) + 1, float(spare)),
            noise_std=math.sqrt(variance),
            error_growth=error_growth(solution.root, len(tones_hz), solution.rows),
        )

    @cached_property
    def unit_covariance(self) -> Floats:
        """Of each (re, im), for noise of variance 1."""
        return self.root @ self.root.transpose(0, 2, 1)

    @property
    def covariance(self) -> Floats:
        return self.unit_covariance * self.variances[:, None, None]

    @property
    def error_rms(self) -> Floats:
        return np.sqrt(trace(self.covariance))

    def noise_free(self) -> Self:
        return replace(self, variances=np.zeros(len(self.variances)), noise_std=0.0)

    def scaled(self, gains: Complexes) -> Self:
        """With each phasor, and so its error, multiplied by a gain."""
        return replace(self, phasors=self.phasors * gains, root=as_matrices(gains) @ self.root)

    def at(self, times_s: Floats) -> Floats:
        values = np.full(len(times_s), self.phasors[-1].real)
        for rows in slices(len(times_s), chunk_rows(2 * len(self.tones_hz))):
            values[rows] += (rotations(times_s[rows] - self.origin_s, self.tones_hz) @ self.phasors[:-1].conj()).real
        return values


def error_growth(root: Floats, tones: int, rows: int) -> Floats:
    growth: Floats = np.linalg.norm(root[: 2 * tones].reshape(tones, -1), axis=1) * math.sqrt(rows / 4)
    return growth


def as_matrices(numbers: Complexes | Floats) -> Floats:
    """The 2x2 matrices that act on (re, im) as multiplying by each number does."""
    return np.stack([np.stack([numbers.real, -numbers.imag], -1), np.stack([numbers.imag, numbers.real], -1)], -2)


def trace(matrices: Floats) -> Floats:
    return matrices[..., 0, 0] + matrices[..., 1, 1]


def square_roots(matrices: Floats) -> Floats:
    """The symmetric roots of 2x2 covariances."""
    determinant = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] ** 2
    shift = np.sqrt(np.maximum(determinant, 0))
    size = np.sqrt(trace(matrices) + 2 * shift)
    roots: Floats = (matrices + shift[..., None, None] * np.eye(2)) / np.where(size == 0, 1, size)[..., None, None]
    return roots
