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


def extended(kept: Ints, wanted: Ints, rules: Constraints) -> Ints:
    """`kept`, with an instant at the first opening at or after each sorted tick in `wanted`, while there is room."""
    region, placed, tick = Region(rules), kept.tolist(), np.zeros(1, np.int64)
    for target in wanted:
        tick = np.maximum(
            tick, target if rules.max_gap_ticks is None else min(target, placed[-1] + rules.max_gap_ticks)
        )
        while True:
            opening = crowded_until(neighbourhood(placed, int(tick[0]), rules), region.next_open(tick), rules)
            if opening[0] == tick[0]:
                break
            tick = opening
        if tick[0] > region.lasts[-1]:
            break
        bisect.insort(placed, int(tick[0]))
    return np.array(placed, np.int64)
