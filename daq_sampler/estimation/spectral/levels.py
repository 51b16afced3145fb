"""The level of a noisy power spectrum. Each power is taken as its level times an exponential variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import log

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.thresholds import FALSE_FINDING_RATE

TINY = 1e-150
"""Keeps the level of a channel that is all zeros from being divided by."""

_NARROWEST = 10  # bins
_MARGIN = 4.0  # log-likelihood by which a narrower window or a shape must predict better
_AGREEMENT = 3.0  # standard errors within which a wider window must agree with the narrower ones
_MEDIAN_BINS = 32


@dataclass(frozen=True, eq=False)
class Level:
    values: Floats
    degrees_of_freedom: Floats
    """Real ones: two for each bin."""
    shape: int = 0
    """Which of the forms that were offered it follows."""


def window_sums(values: Floats | Complexes, centres: Ints, width: int) -> Floats | Complexes:
    """Of `width` values around each position, moved inwards at the ends. Position k is just before value k."""
    width = min(width, len(values))
    first = np.clip(centres - width // 2, 0, len(values) - width)
    # Running sums restart in each block of `width`, so that a large value spoils no distant window by rounding.
    blocks = np.zeros((len(values) // width + 2, width), values.dtype)
    blocks.ravel()[: len(values)] = values
    to_end, from_start = np.cumsum(blocks[:, ::-1], axis=1)[:, ::-1], np.zeros_like(blocks)
    from_start[:, 1:] = np.cumsum(blocks[:, :-1], axis=1)
    sums: Floats | Complexes = to_end.ravel()[first] + from_start.ravel()[first + width]
    return sums


def local_level(powers: Floats, shares: Floats, centres: Ints, shapes: Sequence[tuple[Floats, Floats]]) -> Level:
    """The level at `centres`, from the widest window around each that the data bear out.

    Args:
        powers: Squared residuals, in order of frequency.
        shares: What part of its level each keeps after a fit: one less its leverage.
        centres: Positions among the powers.
        shapes: Forms that the level may follow, each at the powers and at the centres. The first is preferred.
    """
    widths = _widths(len(powers))
    scores = np.array([[_misfit(powers, shares, shape, width) for width in widths] for shape, _ in shapes])
    scores[:, :-1] += _MARGIN
    scores[1:] += _MARGIN
    best_shape, best_width = np.unravel_index(np.argmin(scores), scores.shape)
    at_powers, at_centres = shapes[int(best_shape)]
    level, bins = np.zeros(len(centres)), np.zeros(len(centres))
    low, high = np.zeros(len(centres)), np.full(len(centres), np.inf)
    growing = np.ones(len(centres), np.bool_)
    for width in widths[: best_width + 1]:
        counts = np.maximum(window_sums(shares, centres, width).real, 0.5)
        means = window_sums(powers / at_powers, centres, width).real / counts
        # The cube root of a mean of exponential variables is nearly normal (Wilson and Hilferty).
        centre, reach = 1 - 1 / (9 * counts), _AGREEMENT / (3 * np.sqrt(counts))
        growing &= (means >= low) & (means <= high)
        level[growing], bins[growing] = means[growing], counts[growing]
        low = np.maximum(low, means / (centre + reach) ** 3)
        high = np.minimum(high, means / np.maximum(centre - 1.5 * reach, 1e-3) ** 3)
    return Level(level * at_centres, 2 * bins, int(best_shape))


def gain_shapes(at_powers: Floats, at_centres: Floats) -> list[tuple[Floats, Floats]]:
    """Flat, and following the plant's squared gain: what enters before a resonance peaks with it."""
    floor = 1e-6 * at_centres.max() + TINY
    return [((at_powers + floor) ** exponent, (at_centres + floor) ** exponent) for exponent in (0.0, 0.5, 1.0)]


def robust_level(powers: Floats) -> Floats:
    """At each bin, from the medians of blocks, which single peaks do not move."""
    blocks = max(1, len(powers) // _MEDIAN_BINS)
    width = len(powers) // blocks
    starts = np.rint(np.linspace(0, len(powers) - width, 2 * blocks - 1)).astype(np.int64)
    medians = np.median(powers[starts[:, None] + np.arange(width)], axis=1) / log(2)
    level: Floats = np.interp(np.arange(len(powers)), starts + (width - 1) / 2, medians) + TINY
    return level


def peaks(powers: Floats, floor: float) -> Bools:
    """The bins that stand out from their neighbours, and from a `floor` of power."""
    if len(powers) < _NARROWEST:
        return np.zeros(len(powers), np.bool_)
    # A median is as good as a mean of half as many bins, which makes the ratio an F variable.
    bins = min(len(powers), _MEDIAN_BINS) / 2
    threshold = bins * np.expm1(log(len(powers) / FALSE_FINDING_RATE) / bins)
    above: Bools = powers > np.maximum(threshold * robust_level(powers), floor)
    return above


def excess(ratios: Floats, shares: Floats, degrees_of_freedom: Floats) -> float:
    """The largest mean of power over expected power in any window where chance cannot explain it; otherwise 1."""
    from scipy.special import fdtrc

    widths, largest = _widths(len(ratios)) if len(ratios) else [], 1.0
    for width in widths:
        centres = np.arange(0, len(ratios), max(1, width // 2))
        counts = np.maximum(window_sums(shares, centres, width).real, 0.5)
        means = window_sums(ratios, centres, width).real / counts
        p_values = fdtrc(2 * counts, np.maximum(degrees_of_freedom[centres], 1), means)
        largest = means[p_values * len(centres) * len(widths) < FALSE_FINDING_RATE].max(initial=largest)
    return float(largest)


def _widths(count: int) -> list[int]:
    return [*(width for step in range(32) if 1.5 * (width := _NARROWEST << step) < count), count]


def _misfit(powers: Floats, shares: Floats, shape: Floats, width: int) -> float:
    """Minus the log-likelihood of each power, given the others in its window."""
    positions, scaled = np.arange(len(powers)), powers / shape
    others = np.maximum(window_sums(shares, positions, width).real - shares, 0.5)
    level = np.maximum(window_sums(scaled, positions, width).real - scaled, 1e-12 * scaled + TINY) / others
    surprise = (others + shares) * np.log1p(scaled / (level * others))
    # A lone peak is as unforeseen with any width, and must not decide between them.
    return float(np.sum(shares * np.log(level * shape) + np.minimum(surprise, 15 + np.log1p(surprise))))
