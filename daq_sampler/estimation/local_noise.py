"""The noise around each line, against what the fit assumes."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri

from daq_sampler.arrays import Complexes, Floats

FEWEST_SPARE = 30
_FEWEST_DEGREES_OF_FREEDOM = 4


@dataclass(frozen=True, eq=False)
class LocalNoise:
    """Arrays have one entry for each tone, and a last one for the offset."""

    errors: Complexes
    variances: Floats
    degrees_of_freedom: Floats

    @classmethod
    def of(cls, neighbours: Complexes) -> Self | None:
        """From `ChannelPasses.neighbours`. None where the fit leaves too little beside the lines to tell."""
        powers = np.sum(np.abs(neighbours) ** 2, axis=1)
        expected = powers[:, 1:].mean(1)
        if not expected.all():
            return None
        scatter = np.var(powers[:-1, 1:] / expected[:-1, None], axis=1, ddof=1).mean()
        decoys = powers.shape[1] - 1
        freedom = min(2 / scatter, 2 * neighbours.shape[1]) * decoys / (decoys + 1)
        if freedom < _FEWEST_DEGREES_OF_FREEDOM:
            return None
        # The offset's errors are real, so there are half as many.
        return cls(
            neighbours[..., 0], powers[:, 0] / expected, np.append(np.full(len(powers) - 1, freedom), freedom / 2)
        )

    def is_even(self, variance: float, apart: int, chance: float) -> bool:
        """Whether one `variance` will do for all the tones. `apart` of them have surroundings that do not overlap."""
        freedom = self.degrees_of_freedom[0]
        # Wilson and Hilferty's cube root makes a chi-square normal.
        scores = (np.cbrt(self.variances[:-1] / variance) - 1 + 2 / (9 * freedom)) / math.sqrt(2 / (9 * freedom))
        tests = (
            (np.max(scores**2), chdtri(1, chance / 3 / len(scores))),
            (np.mean(scores) ** 2 * apart, chdtri(1, chance / 3)),
            (np.mean(scores**2) * apart, chdtri(apart, chance / 3)),
        )
        return all(value <= limit for value, limit in tests)

    def correlation(self, source: "LocalNoise") -> Complexes:
        """Of this channel's errors with those of the `source`."""
        sizes = np.linalg.norm(self.errors, axis=1) * np.linalg.norm(source.errors, axis=1)
        shared: Complexes = np.sum(self.errors * source.errors.conj(), axis=1) / np.where(sizes > 0, sizes, 1)
        return shared
