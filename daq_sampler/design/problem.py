"""One design request, and the plain schedules that satisfy it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np

from daq_sampler.arrays import Ints
from daq_sampler.constraints import Constraints
from daq_sampler.design.feasible import Feasible
from daq_sampler.design.model import Model
from daq_sampler.design.openings import extended
from daq_sampler.design.region import Region

Progress: TypeAlias = Callable[[float], object]
"""Called with the share of the work that is done."""


def even_ticks(last_tick: int, count: int) -> Ints:
    """Uniform sampling: evenly spaced from the first tick of the window to the last."""
    return np.rint(np.linspace(0, last_tick, count)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    rules: Constraints
    count: int
    kept: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Instants of an earlier schedule that must stay. They are part of `count`."""
    is_cut: bool = False
    """Whether `rules` leave out a part of the window that the maximum gap cannot reach."""

    @cached_property
    def feasible(self) -> Feasible:
        return Feasible(self.rules)

    @property
    def region(self) -> Region:
        return self.feasible.region

    @property
    def added(self) -> int:
        return self.count - len(self.kept)

    @property
    def sustained_gap_ticks(self) -> float:
        """The shortest mean gap that can be kept up."""
        return max(span / every for every, span in self.rules.spacings if every == 1 or every < self.count)

    def capacity(self) -> int:
        """The most samples that fit, up to `count`."""
        if not len(self.kept):
            return self.feasible.capacity(self.count)
        return min(len(self._packed()), self.rules.max_samples or self.count)

    def placed(self, wanted: Ints) -> Ints:
        """A feasible schedule of the kept instants and new ones near the sorted ticks `wanted`."""
        if not len(self.kept):
            return self.feasible.nearest(wanted)
        for squeeze in (1.0, 0.9, 0.7, 0.4):
            ticks = extended(self.kept, (wanted * squeeze).astype(np.int64), self.rules)
            if len(ticks) == self.count and self.rules.violation(ticks) is None:
                return ticks
        return self._packed()

    def uniform(self) -> Ints:
        return self.placed(self.region.ticks(even_ticks(self.region.count - 1, self.added)))

    def random(self, rng: np.random.Generator) -> Ints:
        """Independent instants, but for the room that the gap needs between them."""
        gap = min(self.rules.min_gap_ticks, (self.region.count - 1) // max(1, self.added - 1))
        numbers = np.sort(rng.integers(0, self.region.count - gap * (self.added - 1), self.added))
        return self.placed(self.region.ticks(numbers + gap * np.arange(self.added)))

    def _packed(self) -> Ints:
        """As many new instants as fit, each as early as it can be. With no maximum gap, no other way fits more."""
        rules, ticks = self.rules, self.kept
        if rules.max_gap_ticks is None:
            return extended(ticks, np.zeros(self.added, np.int64), rules)
        # The maximum gap ties new instants to the old, so grow from them: forwards, then in the mirror.
        for _ in range(2):
            ticks = extended(ticks, np.full(self.count - len(ticks), ticks[0]), rules)
            beyond = np.flatnonzero(np.diff(ticks) > rules.max_gap_ticks)
            ticks = rules.last_tick - ticks[: beyond[0] + 1 if len(beyond) else None][::-1]
            rules = rules.mirrored()
        return ticks
