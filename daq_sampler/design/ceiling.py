"""Upper bounds on what any schedule can score, valid on every tick of the grid.

The criteria are concave and grow in proportion to the weights. So for any moment matrix M, no design scores more
than M's score times the mean, over that design's instants, of M's sensitivity.
"""

import math

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.design.criterion import DesignModel
from daq_sampler.design.region import Region

_POINTS_PER_CYCLE = 12
_MOST_POINTS = 4_000_000


def evaluation_cost(model: DesignModel) -> float:
    """Of the sensitivity at one tick, in about nanoseconds."""
    return model.size * (20 + model.size / 15)


def orthogonal_ceiling(model: DesignModel) -> float:
    """The score per sample if no two terms overlapped, by Hadamard's inequality."""
    # A cosine and its sine share a mean square of 2; a drift term's is at most its square at the window's ends.
    squares = np.concatenate([np.ones(model.size - model.drift_order), 2 * np.arange(1, model.drift_order + 1) + 1])
    return model.score(np.diag(squares))


def largest_sensitivity(
    model: DesignModel, region: Region, root: Floats, tolerance: float, budget: float
) -> tuple[float, Ints]:
    """A bound on |row @ root|^2 over all open ticks, and the ticks found where it peaks, highest first.

    Branch and bound: a stretch of ticks is split only while its curvature leaves room for a new maximum. If the
    `budget` runs out first, the bound is looser than `tolerance`, but still true.
    """
    curve = _Curve(model, root)
    step = int(min(max(1.0, 1 / (_POINTS_PER_CYCLE * model.top_hz * model.tick_s)), region.count))
    affordable = min(_MOST_POINTS, budget / evaluation_cost(model))
    if region.count / step > affordable:
        return curve.everywhere, np.empty(0, np.int64)
    bounds = zip(region.firsts, region.lasts, strict=True)
    ticks = np.concatenate([np.append(np.arange(first, last, step), last) for first, last in bounds])
    values = model.sensitivity(ticks, root)
    cells = np.flatnonzero(~np.isin(ticks[:-1], region.lasts))
    starts, ends, at_starts, at_ends = ticks[cells], ticks[cells + 1], values[cells], values[cells + 1]
    seen_ticks, seen_values, best = [ticks], [values], float(values.max())
    bound, spent = best, len(ticks)
    while len(starts):
        tops = curve.between(np.maximum(at_starts, at_ends), ends - starts)
        split = tops > best * (1 + tolerance)
        spent += int(split.sum())
        if spent > affordable or not split.any():
            bound = max(bound, float(tops.max()))
            break
        bound = max(bound, float(tops[~split].max(initial=0)))
        middles = (starts[split] + ends[split]) // 2
        at_middles = model.sensitivity(middles, root)
        best = max(best, float(at_middles.max()))
        seen_ticks.append(middles)
        seen_values.append(at_middles)
        starts, ends = np.concatenate([starts[split], middles]), np.concatenate([middles, ends[split]])
        at_starts, at_ends = (
            np.concatenate([at_starts[split], at_middles]),
            np.concatenate([at_middles, at_ends[split]]),
        )
    return min(curve.everywhere, float(max(bound, best))), _peaks(
        np.concatenate(seen_ticks), np.concatenate(seen_values)
    )


def _peaks(ticks: Ints, values: Floats) -> Ints:
    order = np.argsort(ticks)
    padded = np.pad(values[order], 1)
    peaks = order[(padded[1:-1] >= padded[:-2]) & (padded[1:-1] >= padded[2:]) & (padded[1:-1] > 1)]
    return ticks[peaks[np.argsort(-values[peaks])]]


class _Curve:
    """How far the sensitivity can rise between two ticks where it is known."""

    def __init__(self, model: DesignModel, root: Floats) -> None:
        self._tick_s = model.tick_s
        squares = np.square(2 * np.pi * model.frequencies_hz)
        degrees = np.arange(1, model.drift_order + 1.0)
        # The largest second derivative of each column; a Legendre polynomial's is at the ends of the window.
        drift = np.sqrt(2 * degrees + 1) * (degrees**2 - 1) * degrees * (degrees + 2) / (2 * model.window_s**2)
        curvatures = np.concatenate([[0.0], squares, squares, drift])
        self._root_curvature = float(np.linalg.norm(curvatures[:, None] * root, 2)) * math.sqrt(model.size)
        gains = np.square(np.linalg.svd(root, compute_uv=False))
        self.everywhere = float(gains[0]) * (model.size + 2 * degrees.sum())
        # Bernstein's inequality: the sensitivity has no frequency above twice the top tone.
        self._curvature = math.inf if model.drift_order else 2 * squares.max() * (gains[0] - gains[-1]) * model.size

    def between(self, higher_end: Floats, width_ticks: Ints) -> Floats:
        sag = np.square(width_ticks * self._tick_s) / 8
        tops = np.minimum(
            np.square(np.sqrt(higher_end) + sag * self._root_curvature), higher_end + sag * self._curvature
        )
        return np.where(width_ticks > 1, tops, higher_end)


def best_spaced_mean(values: Floats, count: int, gap: int) -> float:
    """The largest mean of `count` of the `values`, taken at least `gap` apart, by dynamic programming."""
    slack = len(values) - (count - 1) * gap
    totals = np.zeros(slack)
    for first in range(0, count * gap, gap):
        totals = np.maximum.accumulate(totals + values[first : first + slack])
    return float(totals[-1]) / count
