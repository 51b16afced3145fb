"""The paper's rule: add the instant with the largest x' inverse(R) x, one at a time."""

import bisect

import numpy as np

from daq_sampler.arrays import Ints
from daq_sampler.design.model import squared_lengths, whitener
from daq_sampler.design.openings import crowded_until, neighbourhood
from daq_sampler.design.problem import Problem, Progress

_RIDGE = 1e-4  # stands in for R until it has full rank
_MOST_ELEMENTS = 25_000_000
_MOST_WORK = 5e10
_STEPS_PER_POOL = 256


def greedy(problem: Problem, rng: np.random.Generator, progress: Progress) -> Ints:
    """Searches the whole grid where that is affordable, and otherwise a fresh random pool every few steps."""
    model, rules, region = problem.model, problem.rules, problem.region
    affordable = int(min(_MOST_ELEMENTS, _MOST_WORK / problem.added) / model.size)
    is_whole = region.count <= affordable
    pool_size = region.count if is_whole else max(2 * _STEPS_PER_POOL, affordable // 32)
    steps_per_pool = problem.added if is_whole else _STEPS_PER_POOL
    gram = model.gram(problem.kept) + _RIDGE * np.eye(model.size)
    placed: list[int] = problem.kept.tolist()
    reach = max(span for _, span in rules.spacings)
    added: list[int] = []
    while len(added) < problem.added:
        pool, white = region.spread(pool_size, rng), whitener(gram)
        rows = np.concatenate([model.rows(chunk) @ white for chunk in model.chunks(pool)])
        inverse, gains = np.eye(model.size), squared_lengths(rows)
        room = crowded_until(np.array(placed, np.int64), pool, rules) == pool
        first = len(added)
        for _ in range(min(steps_per_pool, problem.added - first)):
            # Once boxed in, it goes on without the gaps, and the crowd is opened up afterwards.
            best = int(np.argmax(np.where(room, gains, -np.inf) if room.any() else gains))
            direction = inverse @ rows[best]
            scale = 1 + rows[best] @ direction
            inverse -= np.outer(direction, direction / scale)
            gains -= (rows @ direction) ** 2 / scale
            added.append(tick := int(pool[best]))
            bisect.insort(placed, tick)
            near = slice(*pool.searchsorted([tick - reach, tick + reach]))
            room[near] &= crowded_until(neighbourhood(placed, tick, rules), pool[near], rules) == pool[near]
            progress(len(added) / problem.added)
        gram += model.gram(np.array(added[first:]))
    return problem.placed(np.sort(added))
