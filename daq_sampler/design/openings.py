"""Where one more instant can go among those that are already placed."""

import bisect

import numpy as np

from daq_sampler.arrays import Bools, Ints
from daq_sampler.constraints import Constraints
from daq_sampler.design.region import Region


def crowded_until(placed: Ints, candidates: Ints, rules: Constraints) -> Ints:
    """For each candidate, the end of the stretch that the minimum gap or a rate limit closes, or else itself."""
    until = candidates
    for every, span in rules.spacings:
        if len(placed) < every:
            continue
        firsts, lasts = placed[: len(placed) - every + 1], placed[every - 1 :]
        if every > 1:
            full = lasts - firsts < span
            firsts, lasts = firsts[full], lasts[full]
        if len(firsts):
            # A full group closes the open interval from last - span to first + span.
            group = lasts.searchsorted(candidates + span) - 1
            until = np.maximum(until, np.where(group >= 0, firsts[group] + span, 0))
    return until


def has_room(placed: Ints, candidates: Ints, rules: Constraints) -> Bools:
    """Which open ticks would complete `placed` to a schedule that keeps the gaps and rates."""
    room: Bools = crowded_until(placed, candidates, rules) == candidates
    if (max_gap := rules.max_gap_ticks) is not None and len(placed):
        broken = np.flatnonzero(placed[1:] - placed[:-1] > max_gap)
        right, left = (placed[broken[0] + 1], placed[broken[0]]) if len(broken) else (placed[0], placed[-1])
        room &= (candidates >= right - max_gap) & (candidates <= left + max_gap)
    return room


def neighbourhood(placed: list[int], tick: int, rules: Constraints) -> Ints:
    """The placed instants near enough to `tick` to share a limit with it."""
    reach, index = max(every for every, _ in rules.spacings), bisect.bisect_left(placed, tick)
    return np.array(placed[max(0, index - reach) : index + reach + 1], np.int64)


def extended(kept: Ints, wanted: Ints, rules: Constraints) -> Ints | None:
    """`kept` with the earliest new instants that lie at or after the sorted `wanted` ones, if there are any such."""
    while (added := _first_openings(kept, wanted, rules)) is not None:
        needed = _within_reach(kept, added, rules.max_gap_ticks) if rules.max_gap_ticks is not None else added
        if needed == added:
            return np.sort(np.concatenate([kept, added]))
        if needed is None:
            break
        wanted = np.array(needed)
    return None


def _first_openings(kept: Ints, wanted: Ints, rules: Constraints) -> list[int] | None:
    region, placed, added = Region(rules), kept.tolist(), []
    tick = np.zeros(1, np.int64)
    for target in wanted:
        before, tick = None, np.maximum(tick, target)
        while tick[0] != before:
            before = int(tick[0])
            tick = crowded_until(neighbourhood(placed, before, rules), region.next_open(tick), rules)
        if tick[0] > region.lasts[-1]:
            return None
        bisect.insort(placed, int(tick[0]))
        added.append(int(tick[0]))
    return added


def _within_reach(kept: Ints, added: list[int], max_gap: int) -> list[int] | None:
    """Raise new instants just enough to close every gap that is too long. Among the kept ones there is none."""
    first, last, raised = int(kept[0]), int(kept[-1]), added.copy()
    for index in reversed(range(len(raised))):
        following = raised[index + 1] if index + 1 < len(raised) else first
        reach_from = following if following > last + max_gap else min(following, first)
        raised[index] = max(raised[index], reach_from - max_gap)
    return None if raised[0] > last + max_gap else raised
