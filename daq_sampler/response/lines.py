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


def common_tones(runs_hz: Sequence[Floats], tolerance_hz: float) -> list[Floats]:
    """Each run's tones, with those that lie within the tolerance of another run's put at their mean.

    The order of the runs makes no difference, and no two tones of one run become one.
    """
    every_hz = np.sort(np.concatenate(runs_hz))
    tolerance_hz = min([tolerance_hz, *(np.diff(tones_hz).min(initial=np.inf) / len(runs_hz) for tones_hz in runs_hz)])
    groups = np.cumsum(np.diff(every_hz, prepend=every_hz[:1]) >= tolerance_hz)
    firsts_hz = every_hz[np.flatnonzero(np.diff(groups, prepend=-1))]
    means_hz = firsts_hz + np.bincount(groups, every_hz - firsts_hz[groups]) / np.bincount(groups)
    return [means_hz[groups[np.searchsorted(every_hz, tones_hz)]] for tones_hz in runs_hz]
