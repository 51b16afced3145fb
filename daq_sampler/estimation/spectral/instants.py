"""Telling whether a record's instants are evenly spaced."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.data.setup import Recording

_SUMMING_ERROR = 1e-6  # of a step: what adding up the steps in floating point may leave
_COARSEST_ROUNDING = 0.2  # of a step: with more, a lost sample could hide in the rounding


@dataclass(frozen=True, eq=False)
class SampleGrid:
    """Channel c is read at `starts_s[c] + k * step_s`, for k from 0 to `count - 1`."""

    starts_s: Floats
    step_s: float
    count: int
    rounding_s: float
    """How far the format of the times may have moved each."""


def sample_grid(recording: Recording) -> SampleGrid | None:
    """None as soon as a block shows that the instants are uneven. Only the ends of each block are kept."""
    rows: list[int] = []
    ends_s: list[Floats] = []
    count, single_precision, worst_s = 0, True, 0.0
    for block in recording.blocks():
        if not len(block):
            continue
        times_s = block.times_s
        if not np.all(np.abs(times_s) < 1e30):
            return None
        single_precision = single_precision and np.array_equal(times_s, times_s.astype(np.float32))
        if len(block) > 2:
            step_s, off_s = _against_chord(np.arange(len(block)), times_s)
            worst_s = max(worst_s, off_s)
            if off_s > _COARSEST_ROUNDING * step_s:
                return None
        rows += [count, count + len(block) - 1]
        ends_s += [times_s[0].copy(), times_s[-1].copy()]
        count += len(block)
    if count < 3:
        return None
    step_s, off_s = _against_chord(np.array(rows), np.array(ends_s))
    latest_s = np.abs(ends_s).max()
    rounding_s = float(np.spacing(np.float32(latest_s)) if single_precision else 4 * np.spacing(latest_s))
    allowed_s = min(2 * rounding_s + _SUMMING_ERROR * step_s, _COARSEST_ROUNDING * step_s)
    worst_s = max(worst_s, off_s)
    if step_s <= 0 or worst_s > allowed_s:
        return None
    # Times such as k / 1024 fit single precision without having been rounded.
    return SampleGrid(ends_s[0], step_s, count, min(rounding_s, 2 * worst_s + 4 * float(np.spacing(latest_s))))


def _against_chord(rows: Ints, times_s: Floats) -> tuple[float, float]:
    """The input's mean step, and how far any channel's times are from stepping by that."""
    step_s = float(times_s[-1, 0] - times_s[0, 0]) / float(rows[-1])
    return step_s, float(np.abs(times_s - times_s[0] - step_s * rows[:, None]).max())
