"""The noise around each line, measured without a model of it.

The residual is multiplied by slow cosines and put through the fit. Each product gives a replica of every line's error:
it is as large as that error if the noise is of even level within a few cycles of the line, whatever its colour, its
tails or its bursts. The first cosines hold parts of the record against each other, so they also show a line that
changes. Surrogates of white noise go through the same steps, and tell how much of each replica the fit itself absorbs.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtrc, fdtrc

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.estimation.numerics.rotations import as_phasors, by_line
from daq_sampler.estimation.numerics.statistics import discoveries
from daq_sampler.thresholds import FALSE_WIDENING_RATE

SEGMENTS = 96
COSINES = 32
BAND_ENDS = (2, 8, COSINES)
"""The last cosine of each band. Cosine k lies k / 2 cycles a window from the line."""

_SURROGATES = 48
_FEWEST_DEGREES_OF_FREEDOM = 4
_TINY = 1e-300


def segments_of(times_s: Floats, span_s: tuple[float, float]) -> list[tuple[int, slice]]:
    """Which stretches of some rising times lie in which of the span's segments."""
    places = (times_s - span_s[0]) * (SEGMENTS / max(span_s[1] - span_s[0], _TINY))
    segments, starts = np.unique(
        np.maximum.accumulate(np.clip(places, 0, SEGMENTS - 1).astype(np.intp)), return_index=True
    )
    ends = [*starts[1:], len(times_s)]
    return [(int(segment), slice(start, end)) for segment, start, end in zip(segments, starts, ends, strict=False)]


def replicas(root: Floats, scores: Floats, tones: int) -> Complexes:
    """Shape (lines, cosines, ...), from X' residual for each segment, of shape (segments, unknowns, ...)."""
    cosines = math.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, COSINES + 1), np.arange(SEGMENTS) + 0.5) / SEGMENTS)
    weighted = np.moveaxis(np.tensordot(cosines, scores, 1), 1, 0)
    return as_phasors(np.tensordot(root[: 2 * tones + 1] @ root.T, weighted, 1), tones)


def band_powers(errors: Complexes) -> Floats:
    """The sums of the squared replicas over each band, along the second axis."""
    return np.add.reduceat(errors.real**2 + errors.imag**2, (0, *BAND_ENDS[:-1]), axis=1)


def surrogate_powers(table: Floats, root: Floats, tones: int, times_s: Floats, span_s: tuple[float, float]) -> Floats:
    """`band_powers` of white noise over each line's variance, shape (lines, bands, surrogates)."""
    noise = np.random.default_rng(0).standard_normal((len(table), _SURROGATES))
    noise -= table @ (root @ (root.T @ (table.T @ noise)))
    scores = np.zeros((SEGMENTS, len(root), _SURROGATES))
    for segment, stretch in segments_of(times_s, span_s):
        scores[segment] = table[stretch].T @ noise[stretch]
    variances = np.sum(by_line(root, tones) ** 2, axis=(1, 2))
    powers: Floats = band_powers(replicas(root, scores, tones)) / variances[:, None, None]
    return powers


@dataclass(frozen=True, eq=False)
class Level:
    """The noise in some bands around each line, over what the fit assumes."""

    ratios: Floats
    degrees_of_freedom: Floats

    @classmethod
    def of(cls, powers: Floats, surrogates: Floats, bands: slice) -> Self:
        made_up = surrogates[:, bands].sum(axis=1)
        expected = np.maximum(made_up.mean(axis=1), _TINY)
        # A chi-square over its mean has a variance of 2 over its degrees of freedom. One line's is rough, so it is
        # averaged with that of all the tones.
        scatter = np.var(made_up / expected[:, None], axis=1, ddof=1)
        scatter[1:] = (scatter[1:] + scatter[1:].mean()) / 2
        return cls(
            powers[:, bands].sum(axis=1) / expected, 2 / np.maximum(scatter * (1 + 1 / _SURROGATES), 1 / COSINES)
        )

    def where(self, lines: Bools, other: "Level") -> "Level":
        """With the other's values at those lines."""
        ratios = np.where(lines, other.ratios, self.ratios)
        return Level(ratios, np.where(lines, other.degrees_of_freedom, self.degrees_of_freedom))


class LocalNoise:
    """From the `band_powers` of some lines' replicas over their assumed variances, and those of the surrogates."""

    def __init__(self, powers: Floats, surrogates: Floats) -> None:
        self.wide = Level.of(powers, surrogates, slice(None))
        self.narrowest = self.wide
        """At each line, the level in the narrowest band that stands out from those beyond it."""
        self.stands_out = np.zeros(len(powers), np.bool_)
        self.p_steady = 1.0
        """The chance that even noise would make the tones' near bands stand out as much."""
        for end in reversed(range(1, len(BAND_ENDS))):
            inner, outer = (Level.of(powers, surrogates, bands) for bands in (slice(end), slice(end, None)))
            p_values = fdtrc(inner.degrees_of_freedom, outer.degrees_of_freedom, inner.ratios / (outer.ratios + _TINY))
            found = np.append(p_values[0] < FALSE_WIDENING_RATE, discoveries(p_values[1:], FALSE_WIDENING_RATE))
            self.narrowest, self.stands_out = self.narrowest.where(found, inner), self.stands_out | found
            self.p_steady = min(self.p_steady, (len(BAND_ENDS) - 1) * _simes(p_values[1:]))

    @property
    def is_measurable(self) -> bool:
        """False where the fit leaves too little beside the lines."""
        return bool(np.median(self.wide.degrees_of_freedom[1:]) >= _FEWEST_DEGREES_OF_FREEDOM)

    def p_even(self, independent_tones: int) -> float:
        """The chance that the assumed noise would look as uneven. Close tones share their surroundings."""
        ratios, degrees_of_freedom = self.wide.ratios[1:], self.wide.degrees_of_freedom[1:]
        # Wilson and Hilferty's cube root makes a chi-square normal.
        scores = (np.cbrt(ratios) - 1 + 2 / (9 * degrees_of_freedom)) / np.sqrt(2 / (9 * degrees_of_freedom))
        of_worst = chdtrc(1, np.max(scores**2)) * len(scores)
        of_mean = chdtrc(1, np.mean(scores) ** 2 * independent_tones)
        of_scatter = chdtrc(independent_tones, np.mean(scores**2) * independent_tones)
        return 3 * float(min(of_worst, of_mean, of_scatter))


def _simes(p_values: Floats) -> float:
    """One p-value for "none of these tests has found anything"."""
    return float(np.min(np.sort(p_values) * len(p_values) / np.arange(1, len(p_values) + 1)))
