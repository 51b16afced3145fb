"""Matching the lines of several responses."""

from collections.abc import Sequence

import numpy as np

from daq_sampler.arrays import Floats, Ints

SAME_LINE = 1e-6


def all_lines(runs_hz: Sequence[Floats]) -> Floats:
    """Lines of different runs are one if they agree to a part in a million, and more closely than any run's own."""
    own = [np.diff(lines_hz) / lines_hz[1:] for lines_hz in runs_hz]
    tolerance = min(SAME_LINE, np.concatenate(own).min(initial=1) / 4)
    every_hz = np.sort(np.concatenate(runs_hz))
    return np.asarray(every_hz[np.diff(every_hz, prepend=-np.inf) > tolerance * every_hz])


def nearest(rising: Floats, values: Floats) -> Ints:
    """The index of the entry that is closest to each value."""
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, values)
