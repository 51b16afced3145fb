"""The lines in one channel, with their uncertainty."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.estimation.numerics.least_squares import Solution
from daq_sampler.estimation.numerics.regressors import regressor_chunks
from daq_sampler.estimation.numerics.rotations import as_phasors, by_line
from daq_sampler.response.planar import as_matrices, covariance_of, trace


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelFit:
    """Arrays have an entry for each line: the offset, and then the tones."""

    tones_hz: Floats
    """On the sampler's clock."""
    origin_s: float
    """The time to which the phasors refer."""
    phasors: Complexes
    root: Floats
    """Shape (lines, 2, any): the error of each (re, im) as a mix of independent noises of the line's variance."""
    variances: Floats
    degrees_of_freedom: Floats
    noise_std: float
    error_growth: Floats
    """Each tone's error, in white noise, over what as many well-spread instants would give."""
    wander_s: Callable[[Floats], Floats] | None = None
    """What to add to times from the origin, where the clocks wander."""

    @classmethod
    def of(cls, solution: Solution, target: int, tones_hz: Floats, origin_s: float) -> Self:
        """From a solution whose first unknowns are those of `tone_table`."""
        tones, degrees_of_freedom = len(tones_hz), solution.rows - len(solution.root)
        rss = solution.residual_products[target, target]
        variance = rss / degrees_of_freedom if degrees_of_freedom else math.nan
        return cls(
            tones_hz=tones_hz,
            origin_s=origin_s,
            phasors=as_phasors(solution.coefficients[:, target], tones),
            root=by_line(solution.root, tones),
            variances=np.full(tones + 1, variance),
            degrees_of_freedom=np.full(tones + 1, float(degrees_of_freedom)),
            noise_std=math.sqrt(variance),
            error_growth=error_growth(solution.root, tones, solution.rows),
        )

    @cached_property
    def covariance(self) -> Floats:
        return covariance_of(self.root) * self.variances[:, None, None]

    @property
    def error_rms(self) -> Floats:
        return np.sqrt(trace(self.covariance))

    def noise_free(self) -> Self:
        return replace(self, variances=np.zeros(len(self.variances)), noise_std=0.0)

    def scaled(self, gains: Complexes) -> Self:
        """With each phasor, and so its error, multiplied by a gain."""
        return replace(self, phasors=self.phasors * gains, root=as_matrices(gains) @ self.root)

    def at(self, times_s: Floats) -> Floats:
        """The offset and the tones as a waveform."""
        times_s = times_s - self.origin_s
        times_s = times_s + self.wander_s(times_s) if self.wander_s else times_s
        coefficients = np.delete(np.ascontiguousarray(self.phasors).view(np.float64), 1)[:, None]
        values, known = np.full(len(times_s), np.nan), np.flatnonzero(np.isfinite(times_s))
        for rows, regressors in regressor_chunks(times_s[known], self.tones_hz):
            values[known[rows]] = regressors.predict(coefficients)[:, 0]
        return values


def error_growth(root: Floats, tones: int, rows: int) -> Floats:
    growth: Floats = np.linalg.norm(root[1 : 2 * tones + 1].reshape(tones, -1), axis=1) * math.sqrt(rows / 4)
    return growth
