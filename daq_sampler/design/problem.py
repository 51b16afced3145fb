"""One design request, and the plain schedules that satisfy it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np

from daq_sampler.arrays import Ints
from daq_sampler.constraints import Constraints
from daq_sampler.design.criterion import DesignModel
from daq_sampler.design.feasible import Feasible
from daq_sampler.design.openings import extended
from daq_sampler.design.region import Region

Progress: TypeAlias = Callable[[float], object]
"""Called with the share of the work that is done."""


def even_ticks(last_tick: int, count: int) -> Ints:
    """Uniform sampling: evenly spaced from the first tick of the window to the last."""
    return np.rint(np.linspace(0, last_tick, count)).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Problem:
    model: DesignModel
    rules: Constraints
    count: int
    kept: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Instants of an earlier schedule that must stay. They are part of `count`."""
    is_cut: bool = False
    """Whether `rules` leave out a part of the window that the maximum gap cannot reach."""
    anchors: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    """Jittered instants that the rest are designed around. They are part of `count`, and yield only to the rules."""

    @cached_property
    def feasible(self) -> Feasible:
        return Feasible(self.rules)

    @property
    def region(self) -> Region:
        return self.feasible.region

    @property
    def given(self) -> Ints:
        """The instants that a method does not choose."""
        return np.concatenate([self.kept, self.anchors])

    @property
    def added(self) -> int:
        """How many instants a method chooses."""
        return self.count - len(self.kept) - len(self.anchors)

    def with_spread(self, share: float, rng: np.random.Generator) -> Self:
        """With anchors for this share of all the instants, as far as the kept ones leave any to place."""
        count = min(round(share * self.count), self.count - len(self.kept))
        return replace(self, anchors=self.region.spread(count, rng)) if count else self

    @property
    def sustained_gap_ticks(self) -> float:
        """The shortest mean gap that can be kept up."""
        return max(span / every for every, span in self.rules.spacings if every == 1 or every < self.count)

    def fits(self, count: int) -> bool:
        if not self.feasible.fits(count):
            return False
        added = count - len(self.kept)
        return (
            not len(self.kept) or added <= 0 or extended(self.kept, np.zeros(added, np.int64), self.rules) is not None
        )

    def placed(self, wanted: Ints) -> Ints:
        """A feasible schedule of the kept instants and new ones near the anchors and the sorted ticks `wanted`."""
        if len(self.anchors):
            wanted = np.sort(np.concatenate([self.anchors, wanted]))
        if not len(self.kept):
            return self.feasible.nearest(wanted)
        # New instants only ever give way to the right, so those that do not fit start further left.
        latest = (int(share * self.rules.last_tick) for share in (1, 0.99, 0.9, 0.7, 0.4, 0))
        tries = (extended(self.kept, np.minimum(wanted, tick), self.rules) for tick in latest)
        return next(ticks for ticks in tries if ticks is not None)

    def placed_and_pinned(self, wanted: Ints) -> tuple[Ints, Ints]:
        """What `placed` gives, and those of its instants that must stay: the kept ones and the placed anchors."""
        ticks = self.placed(wanted)
        if not len(self.anchors):
            return ticks, self.kept
        # Placing keeps the order of the new instants, so an anchor is found by its rank among them.
        ranks = np.arange(len(self.anchors)) + wanted.searchsorted(self.anchors)
        return ticks, np.concatenate([self.kept, ticks[~np.isin(ticks, self.kept)][ranks]])

    def evenly_spaced(self) -> Ints:
        """Ticks for the instants to be added, evenly over the open ones."""
        return self.region.ticks(even_ticks(self.region.count - 1, self.added))

    def uniform(self) -> Ints:
        return self.placed(self.evenly_spaced())

    def random(self, rng: np.random.Generator) -> Ints:
        """Independent instants, but for the room that the gap needs between them."""
        gap = min(self.rules.min_gap_ticks, (self.region.count - 1) // max(1, self.added - 1))
        numbers = np.sort(rng.integers(0, self.region.count - gap * (self.added - 1), self.added))
        return self.placed(self.region.ticks(numbers + gap * np.arange(self.added)))
