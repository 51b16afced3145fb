"""The paper's rule: add the instant with the largest x' inverse(R) x, one at a time."""

import bisect
import itertools
from collections.abc import Iterator

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.design.criterion import squared_lengths, whitener
from daq_sampler.design.density import Density
from daq_sampler.design.openings import crowded_until, neighbourhood
from daq_sampler.design.problem import Problem, Progress

_RIDGE = 1e-4  # stands in for R until it has full rank
_MOST_ELEMENTS = 25_000_000
_MOST_WORK = 5e10
_STEPS_PER_POOL = 256


def greedy(problem: Problem, rng: np.random.Generator, progress: Progress) -> Ints:
    """Searches the whole grid where that is affordable, and otherwise a fresh random pool every few steps."""
    model, region = problem.model, problem.region
    affordable = int(min(_MOST_ELEMENTS, _MOST_WORK / problem.added) / model.size)
    is_whole = region.count <= affordable
    pool_size = region.count if is_whole else max(2 * _STEPS_PER_POOL, affordable // 32)
    steps_per_pool = problem.added if is_whole else _STEPS_PER_POOL
    added = np.empty(0, np.int64)
    gram = model.gram(problem.given)
    while len(added) < problem.added:
        picks = _picks(problem, region.spread(pool_size, rng), np.concatenate([problem.given, added]), gram)
        fresh = []
        for tick in itertools.islice(picks, min(steps_per_pool, problem.added - len(added))):
            fresh.append(tick)
            progress((len(added) + len(fresh)) / problem.added)
        added, gram = np.append(added, fresh), gram + model.gram(np.array(fresh))
    return problem.placed(np.sort(added))


def rounded(problem: Problem, density: Density) -> Ints:
    """Each tick of a density as often as its weight allows in whole, and the rest by the greedy rule among them."""
    whole = np.repeat(density.ticks, np.floor(problem.added * density.weights).astype(np.int64))
    taken = np.concatenate([problem.given, whole])
    picks = _picks(problem, density.ticks, taken, problem.model.gram(taken))
    return problem.placed(np.sort(np.append(whole, np.fromiter(picks, np.int64, problem.added - len(whole)))))


def _picks(problem: Problem, pool: Ints, taken: Ints, gram: Floats) -> Iterator[int]:
    """The best tick of a sorted pool, again and again, given those `taken` and their Gram matrix."""
    model, rules = problem.model, problem.rules
    white = whitener(gram + _RIDGE * np.eye(model.size))
    rows = np.concatenate([model.rows(chunk) @ white for chunk in model.chunks(pool)])
    inverse, gains = np.eye(model.size), squared_lengths(rows)
    placed, reach = sorted(taken.tolist()), max(span for _, span in rules.spacings)
    room = crowded_until(np.sort(taken), pool, rules) == pool
    while True:
        # If the minimum gap leaves no room it is ignored here, and the instants are moved apart afterwards.
        best = int(np.argmax(np.where(room, gains, -np.inf) if room.any() else gains))
        yield (tick := int(pool[best]))
        direction = inverse @ rows[best]
        scale = 1 + rows[best] @ direction
        inverse -= np.outer(direction, direction / scale)
        gains -= (rows @ direction) ** 2 / scale
        bisect.insort(placed, tick)
        near = slice(*pool.searchsorted([tick - reach, tick + reach]))
        room[near] &= crowded_until(neighbourhood(placed, tick, rules), pool[near], rules) == pool[near]
