"""A schedule of any length cut down to what a view needs, and the uncertainty that it promises."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.data.schedule import Schedule
from daq_sampler.regressors import regressors

_MOST_LISTED = 300
_BINS = 150
_STAGES = 24
_MOST_PICKS = 2_000
_MOST_PREDICTED_TONES = 250


@dataclass(frozen=True, eq=False)
class Outline:
    count: int
    window_s: float
    instants_s: Floats
    """All of them if they are few enough to tell apart, or else none."""
    edges_s: Floats
    before_edge: Ints
    """How many instants lie before each of `edges_s`."""
    stage_ends: Ints
    """Rising sample counts, which cut the run into stages."""
    stage_instants_s: tuple[Floats, ...]
    """Those of each stage, or a random choice where they are many."""

    @classmethod
    def of(cls, schedule: Schedule, tones: int) -> Self:
        ticks, count = schedule.ticks, len(schedule)
        bins = min(_BINS, max(1, count // 10))
        edges_s = np.linspace(0, schedule.window_s, bins + 1)
        before_edge = np.append(np.searchsorted(ticks, np.ceil(edges_s[:-1] / schedule.tick_s).astype(np.int64)), count)
        first = min(count, 2 * tones + 1)
        ends = np.union1d(*(np.rint(spread(first, count, _STAGES)) for spread in (np.geomspace, np.linspace)))
        stages = np.split(ticks, ends[:-1].astype(np.int64))
        random = np.random.default_rng(0)  # every k-th instant would alias
        picks = [stage if len(stage) <= _MOST_PICKS else random.choice(stage, _MOST_PICKS) for stage in stages]
        listed = schedule.instants_s if count <= _MOST_LISTED else np.empty(0)
        picks_s = tuple(pick * float(schedule.tick_s) for pick in picks)
        return cls(count, schedule.window_s, listed, edges_s, before_edge, ends.astype(np.int64), picks_s)


@dataclass(frozen=True, eq=False)
class Prediction:
    """How the variance of the lines falls as a schedule is worked through, in white noise."""

    counts: Ints
    variances: Floats
    """Of the offset and of each tone's phasor, over the noise variance. Shape (counts, 1 + tones)."""
    is_ideal: bool
    """With very many tones this is the floor that orthogonal tones would reach, not the schedule's own figure."""

    @classmethod
    def of(cls, outline: Outline, tones_hz: Floats) -> Self:
        counts = outline.stage_ends
        if len(tones_hz) > _MOST_PREDICTED_TONES:
            return cls(counts, np.outer(1 / counts, [1.0, *[4.0] * len(tones_hz)]), True)
        information = np.zeros((2 * len(tones_hz) + 1,) * 2)
        variances = []
        for size, instants_s in zip(np.diff(counts, prepend=0), outline.stage_instants_s, strict=True):
            rows = regressors(instants_s, tones_hz)
            information += size / len(rows) * (rows.T @ rows)
            variances.append(line_variances(information))
        return cls(counts, np.array(variances), False)


def line_variances(information: Floats) -> Floats:
    """The variance of the offset and of each tone's phasor for unit noise; NaN if the tones cannot be told apart."""
    tones = len(information) // 2
    strengths, directions = np.linalg.eigh(information)
    if strengths[0] <= 1e-12 * strengths[-1]:
        return np.full(1 + tones, np.nan)
    variances = directions**2 @ (1 / strengths)
    return np.append(variances[0], 2 * (variances[1 : 1 + tones] + variances[1 + tones :]))
