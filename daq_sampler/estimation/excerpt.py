"""The rows of a recording that are held in memory, to decide from them what to fit."""

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.checks import Tally, usable
from daq_sampler.estimation.streaming import first_times_s

_MOST_ROWS = 32_768
_MOST_ELEMENTS = 25_000_000
_NEIGHBOURS = 4


class Excerpt:
    """All of a short recording. Of a long one its start, for a transient, and little runs of rows from all over."""

    def __init__(self, recording: Recording) -> None:
        unknowns = 2 * len(recording.setup.frequencies_hz) + 1
        most = max(3 * unknowns, min(_MOST_ROWS, _MOST_ELEMENTS // unknowns))
        self.is_whole = recording.count <= most
        wanted = np.arange(recording.count) if self.is_whole else _chosen_rows(recording.count, most)
        self.tally = Tally(recording.setup)
        parts = []
        for block in recording.blocks():
            first, end = np.searchsorted(wanted, [self.tally.rows, self.tally.rows + len(block)])
            rows = wanted[first:end] - self.tally.rows
            parts.append(Samples(block.times_s[rows], block.values[rows], block.flags[rows]))
            self.tally.add(block)
        self._samples = Samples.join(parts, len(recording.setup.channels))
        self._good = usable(self._samples)
        self.origins_s = first_times_s(self._samples, self._good) if self._good.any() else np.zeros(self._good.shape[1])

    def channel(self, index: int) -> tuple[Floats, Floats]:
        """The usable readings: their times from the channel's origin, and their values."""
        good = self._good[:, index]
        return self._samples.times_s[good, index] - self.origins_s[index], self._samples.values[good, index]


def _chosen_rows(count: int, most: int) -> Ints:
    """At random, since an even choice would make aliases."""
    starts = np.random.default_rng(0).choice(count // _NEIGHBOURS, most // _NEIGHBOURS * 31 // 32, replace=False)
    runs = starts[:, None] * _NEIGHBOURS + np.arange(_NEIGHBOURS)
    return np.unique(np.concatenate([np.arange(most // 32), runs.ravel(), [count - 1]]))
