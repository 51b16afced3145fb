"""Going through a recording: which readings count, in batches of a good size, and an excerpt to keep in memory."""

from collections.abc import Iterator

import numpy as np

from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.data.samples import CLIPPED, Samples
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.estimation.findings.sampling import LostReadings
from daq_sampler.estimation.numerics.rotations import slices

_MOST_EXCERPT_ROWS = 32_768
_MOST_EXCERPT_ELEMENTS = 12_000_000  # of its table of tones
_LARGEST_READING = 1e35  # instruments write 9.9e37 for an overload, or for no reading
_RUN_ROWS = 4  # neighbours show the colour of the noise


def usable(samples: Samples) -> Bools:
    readable: Bools = (samples.flags == 0) & (np.abs(samples.values) < _LARGEST_READING) & np.isfinite(samples.times_s)
    return readable


def first_times_s(samples: Samples, good: Bools) -> Floats:
    """Each channel's time in the first of the fullest rows. Counting from these, a late start loses no digits."""
    times_s = samples.times_s[good.sum(1).argmax()]
    return np.asarray(np.where(np.isfinite(times_s), times_s, times_s[np.isfinite(times_s)][0]))


def batch_rows(setup: Setup) -> int:
    """Enough rows to make the Fourier sums for all pairs of tones worth their cost."""
    return min(max(1 << 16, len(setup.frequencies_hz) ** 2), (1 << 21) // len(setup.channels))


def batches(recording: Recording) -> Iterator[Samples]:
    """The samples in batches of `batch_rows`, however they were stored."""
    size, channels = batch_rows(recording.setup), len(recording.setup.channels)
    waiting: list[Samples] = []
    for block in recording.blocks():
        waiting.append(block)
        if sum(map(len, waiting)) >= size:
            joined = Samples.join(waiting, channels) if len(waiting) > 1 else block
            whole = len(joined) // size * size
            yield from (joined[rows] for rows in slices(whole, size))
            waiting = [joined[whole:]]
    if sum(map(len, waiting)):
        yield Samples.join(waiting, channels)


class Tally:
    """Counts rows, and the readings that are left out."""

    def __init__(self, setup: Setup) -> None:
        self.rows = 0
        self._names = [channel.name for channel in setup.channels]
        self._clipped = np.zeros(len(self._names), np.int64)
        self._missed = np.zeros(len(self._names), np.int64)

    def add(self, samples: Samples) -> None:
        self.rows += len(samples)
        good = usable(samples)
        if not good.all():
            clipped = samples.flags == CLIPPED
            self._clipped += clipped.sum(0)
            self._missed += (~good & ~clipped).sum(0)

    def findings(self) -> list[LostReadings]:
        return [
            LostReadings(
                are_clipped, {name: int(n) for name, n in zip(self._names, counts, strict=True) if n}, self.rows
            )
            for are_clipped, counts in ((True, self._clipped), (False, self._missed))
            if counts.any()
        ]


class Excerpt:
    """All of a short recording. Of a long one its start, for a transient, and little runs of rows from all over."""

    def __init__(self, recording: Recording, most_rows: int = _MOST_EXCERPT_ROWS) -> None:
        unknowns = 2 * len(recording.setup.frequencies_hz) + 1
        most = max(3 * unknowns, min(most_rows, _MOST_EXCERPT_ELEMENTS // unknowns))
        self.all_rows, seen = recording.count, 0
        wanted = np.arange(recording.count) if recording.count <= most else _chosen_rows(recording.count, most)
        parts = []
        for block in recording.blocks():
            first, end = np.searchsorted(wanted, [seen, seen + len(block)])
            rows = wanted[first:end] - seen
            parts.append(Samples(block.times_s[rows], block.values[rows], block.flags[rows]))
            seen += len(block)
        self.samples = Samples.join(parts, len(recording.setup.channels))
        self.good = usable(self.samples)
        self.origins_s = first_times_s(self.samples, self.good) if self.good.any() else np.zeros(self.good.shape[1])

    def channel(self, index: int) -> tuple[Floats, Floats]:
        """The usable readings: their times from the channel's origin, and their values."""
        rows = self.good[:, index]
        return self.samples.times_s[rows, index] - self.origins_s[index], self.samples.values[rows, index]


def _chosen_rows(count: int, most: int) -> Ints:
    """At random, since an even choice would make aliases."""
    starts = np.random.default_rng(0).choice(count // _RUN_ROWS, most // _RUN_ROWS * 31 // 32, replace=False)
    runs = starts[:, None] * _RUN_ROWS + np.arange(_RUN_ROWS)
    return np.unique(np.concatenate([np.arange(most // 32), runs.ravel(), [count - 1]]))
