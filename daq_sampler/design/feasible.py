"""Schedules that keep every constraint, and how many samples can fit.

Gaps and rates bound differences between instants, and blackouts bound each instant alone. So the earliest
schedule at or after any given instants is unique, and pushing instants later until nothing is broken finds it.
"""

import bisect
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Ints
from daq_sampler.constraints import Constraints
from daq_sampler.design.region import Region


class _Pusher:
    def __init__(self, rules: Constraints) -> None:
        self._rules, self._region = rules, Region(rules)

    def __call__(self, ticks: Ints) -> Ints | None:
        """The earliest feasible schedule with no instant before its counterpart in `ticks`, if there is one."""
        rules, region, count = self._rules, self._region, len(ticks)
        spacings = [(every, span) for every, span in rules.spacings if every < count]
        if not region.count or any((count - 1) // every * span > rules.last_tick for every, span in spacings):
            return None
        max_gap = (
            rules.max_gap_ticks if rules.max_gap_ticks is not None and rules.max_gap_ticks < rules.last_tick else None
        )
        if max_gap is not None and any(span > every * max_gap for every, span in spacings):
            return None
        while True:
            before, ticks = ticks, region.next_open(ticks)
            for every, span in spacings:
                ticks = _spaced(ticks, every, span)
            if max_gap is not None:
                # Counted in Python integers where a long schedule times a long gap would overflow.
                steps = np.arange(count, dtype=np.int64 if count * max_gap < 2**62 else object) * max_gap
                ticks = (np.maximum.accumulate((ticks - steps)[::-1])[::-1] + steps).astype(np.int64)
            if ticks[-1] > region.lasts[-1]:
                return None
            if np.array_equal(ticks, before):
                return ticks


def _spaced(ticks: Ints, every: int, span: int) -> Ints:
    """Raise ticks until ticks[k + every] - ticks[k] >= span."""
    rows = -(-len(ticks) // every)
    steps = span * np.arange(rows)[:, None]
    table = np.resize(ticks, (rows, every)) if len(ticks) % every else ticks.reshape(rows, every)
    spaced: Ints = (np.maximum.accumulate(table - steps, axis=0) + steps).ravel()[: len(ticks)]
    return spaced


class Feasible:
    """All the schedules that keep a set of constraints."""

    def __init__(self, rules: Constraints) -> None:
        self.rules, self.region = rules, Region(rules)
        self.push_later = _Pusher(rules)
        self._push_mirrored = _Pusher(rules.mirrored())

    def push_earlier(self, ticks: Ints) -> Ints | None:
        pushed = self._push_mirrored(self.rules.last_tick - ticks[::-1])
        return None if pushed is None else self.rules.last_tick - pushed[::-1]

    def fits(self, count: int) -> bool:
        return count <= min(self.region.count, self.rules.max_samples or count) and self.earliest_end(count) is not None

    def earliest_end(self, count: int) -> int | None:
        """The last tick of the tightest packing, if that is inside the window."""
        rules = self.rules
        if not rules.blackouts and rules.max_gap_ticks is None and not rules.rate_limits:
            return end if (end := (count - 1) * rules.min_gap_ticks) <= rules.last_tick else None
        packed = self.push_later(np.broadcast_to(np.int64(0), count))
        return None if packed is None else int(packed[-1])

    def nearest(self, wanted: Ints) -> Ints:
        """A feasible schedule close to the sorted ticks `wanted`, of which that many must fit."""
        if self.rules.violation(wanted) is None:
            return wanted
        earliest = self.push_later(np.zeros_like(wanted))
        latest = self.push_earlier(np.full_like(wanted, self.rules.last_tick))
        assert earliest is not None
        assert latest is not None
        clipped = np.clip(wanted, earliest, latest)
        late, early = self.push_later(clipped), self.push_earlier(clipped)
        assert late is not None
        assert early is not None
        # The midpoint spreads a cluster evenly to both sides; only a blackout can still be in its way.
        ticks = self.push_later((late + early) // 2)
        assert ticks is not None
        return ticks


def capacity(fits: Callable[[int], bool], at_most: int) -> int:
    """The most samples that fit, up to `at_most`."""
    return bisect.bisect_left(range(1, at_most + 1), True, key=lambda count: not fits(count))


def longest_stretch(rules: Constraints, count: int) -> Constraints:
    """Where a blackout is too long for the maximum gap to cross, keep only the side that holds most samples."""
    region = Region(rules)
    if rules.max_gap_ticks is None:
        return rules
    cuts = np.flatnonzero(region.firsts[1:] - region.lasts[:-1] > rules.max_gap_ticks)
    if not len(cuts):
        return rules
    sides = zip(region.firsts[np.r_[0, cuts + 1]].tolist(), region.lasts[np.r_[cuts, -1]].tolist(), strict=True)
    options = [
        replace(rules, last_tick=last, blackouts=(*rules.blackouts, (-1, first - 1)))
        for first, last in sorted(sides, key=lambda side: side[0] - side[1])
    ]
    return max(options, key=lambda option: capacity(Feasible(option).fits, count))
