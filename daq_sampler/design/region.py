"""The ticks that are open to sampling: the window less its blackouts."""

import numpy as np

from daq_sampler.arrays import Bools, Ints
from daq_sampler.constraints import Constraints


class Region:
    """Open ticks are numbered from 0 to `count` - 1, so the grid never has to be built."""

    def __init__(self, rules: Constraints) -> None:
        stretches, start = [], 0
        for first, last in sorted(rules.blackouts):
            stretches.append((start, min(first - 1, rules.last_tick)))
            start = max(start, last + 1)
        stretches.append((start, rules.last_tick))
        bounds = np.array([(first, last) for first, last in stretches if first <= last], np.int64).reshape(-1, 2)
        self.firsts: Ints = bounds[:, 0]
        self.lasts: Ints = bounds[:, 1]
        self._numbers = np.concatenate([[0], np.cumsum(self.lasts - self.firsts + 1)])
        self.count = int(self._numbers[-1])

    def ticks(self, numbers: Ints) -> Ints:
        stretch = np.searchsorted(self._numbers[1:], numbers, side="right")
        ticks: Ints = numbers + (self.firsts - self._numbers[:-1])[stretch]
        return ticks

    def contains(self, ticks: Ints) -> Bools:
        inside: Bools = (self.next_open(ticks) == ticks) & (ticks <= self.lasts[-1])
        return inside

    def next_open(self, ticks: Ints) -> Ints:
        """The first open tick at or after each. Ticks past the region stay as they are."""
        if len(self.firsts) == 1:
            return np.maximum(ticks, self.firsts)
        raised: Ints = np.maximum(ticks, self.firsts[np.searchsorted(self.lasts[:-1], ticks)])
        return raised

    def spread(self, count: int, rng: np.random.Generator) -> Ints:
        """One random tick from each of `count` equal parts, or every tick if there are no more than that."""
        if self.count <= count:
            return self.ticks(np.arange(self.count))
        numbers = ((np.arange(count) + rng.random(count)) * (self.count / count)).astype(np.int64)
        return self.ticks(np.minimum(numbers, self.count - 1))
