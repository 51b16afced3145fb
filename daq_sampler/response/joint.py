"""The covariance between lines. It is large and seldom needed, so a response keeps only the way to work it out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.response.planar import as_matrices

Joint: TypeAlias = Callable[[int], Floats]
"""For a row of a response, the covariance of (re, im) between all its lines. Each line's own block is ignored."""


@dataclass(frozen=True, eq=False)
class ErrorSource:
    """Row r and line k of a new response have the error `slopes[r, k]` times that at `rows[r]` and `lines[k]`."""

    joint: Joint | None
    rows: Ints
    lines: Ints
    slopes: Complexes | Floats


def joint_of(sources: Sequence[ErrorSource]) -> Joint | None:
    """Of a sum of independent sources. It can be pickled."""
    correlated = [source for source in sources if source.joint]
    return partial(_summed, correlated) if correlated else None


def _summed(sources: Sequence[ErrorSource], row: int) -> Floats:
    count = len(sources[0].lines)
    total = np.zeros((2 * count, 2 * count))
    for source in sources:
        assert source.joint
        picked = (2 * source.lines[:, None] + np.arange(2)).ravel()
        part = np.nan_to_num(source.joint(int(source.rows[row]))[np.ix_(picked, picked)], copy=False)
        turns = as_matrices(np.nan_to_num(source.slopes[row], posinf=0.0, neginf=0.0))
        for _ in range(2):
            part = (turns @ part.reshape(count, 2, 2 * count)).reshape(total.shape).T
        total += part
    return total
