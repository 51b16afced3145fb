"""The default design: the best of a few starts, improved by exchanging instants.

Effort is counted in moves, never in seconds, so a seed gives the same schedule on a fast or a busy machine.
"""

import math
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.design.ceiling import orthogonal_ceiling
from daq_sampler.design.criterion import squared_lengths
from daq_sampler.design.moves import Search
from daq_sampler.design.problem import Problem, Progress
from daq_sampler.design.shaping import shaped_ticks

_GOOD_ENOUGH = 0.9999  # of what orthogonal terms would give
_MOST_ANNEALED = 400  # samples
_ANNEALING_MOVES = 14_000
_SWEEPS_PER_CYCLE = 60
_HOT, _COLD = 2.0, 0.12  # times size / count^2, which is about what one swap changes log det R by
_SHORTLIST = 128
_QUICK_BELOW = 0.1  # the effort under which the starts and the least search are cut down too
_DESCENT_BUDGET = 600  # at an effort of 1, in rounds on a small problem


def exchange(problem: Problem, rng: np.random.Generator, effort: float, progress: Progress) -> Ints:
    is_quick = effort < _QUICK_BELOW
    problem = replace(problem, model=replace(problem.model, single_precision=is_quick))
    model = problem.model
    starts = [] if len(problem.anchors) else [problem.evenly_spaced()]  # even steps would bring back the aliases
    starts.append(problem.region.spread(problem.added, rng))
    searches = [Search(problem, wanted, rng) for wanted in starts]
    log_information = max(np.linalg.slogdet(search.gram / problem.count)[1] for search in searches) / model.size
    if log_information < math.log(0.999):
        shaped = shaped_ticks(problem, rng, effort=min(1.0, effort / _QUICK_BELOW))
        if shaped is not None:
            searches.append(Search(problem, shaped, rng))
    search = max(searches, key=lambda search: search.score)
    start, start_score = search.ticks, search.score
    if problem.added <= _MOST_ANNEALED and (not is_quick or _affordable_sweeps(problem, search, effort)):
        _anneal(problem, search, rng, effort, progress)
    else:
        _descend(problem, search, rng, _descent_rounds(problem, effort), progress)
    # Scored afresh, so that no rounding in the updates can pass off a worse schedule as a better one.
    is_better = search.ticks is not start and model.score(model.gram(search.ticks)) > start_score
    return search.ticks if is_better else start


def _is_done(problem: Problem, score: float) -> bool:
    return score > orthogonal_ceiling(problem.model) + math.log(_GOOD_ENOUGH * problem.count)


def _shift_tries(problem: Problem, ticks: Ints, most: int) -> int:
    """More tries, the more instants are pressed against a limit."""
    rules, pressed = problem.rules, 0.0
    for every, span in rules.spacings:
        pressed += np.count_nonzero(ticks[every:] - ticks[:-every] < 1.1 * span)
    if rules.max_gap_ticks:
        pressed += np.count_nonzero(np.diff(ticks) > 0.9 * rules.max_gap_ticks)
    return int(most * min(1.0, pressed / len(ticks)) + 0.5)


def _passes(problem: Problem) -> int:
    """How often each instant is offered a pool. With few instants, once would not repay making the pool."""
    return max(1, 40 // problem.added)


def _pool_size(problem: Problem, search: Search) -> int:
    return int(np.clip(8 * problem.region.count / search.cycle_ticks, 256, 4000))


def _affordable_sweeps(problem: Problem, search: Search, effort: float) -> int:
    model, count = problem.model, problem.added
    elements = (_pool_size(problem, search) + 6 * count) * model.size * (3 if model.criterion == "A" else 1)
    move_cost = 0.7 + elements / 120_000 + _shift_tries(problem, search.ticks, 60) / 100
    return int(effort * _ANNEALING_MOVES / (move_cost * count * _passes(problem)))


def _anneal(problem: Problem, search: Search, rng: np.random.Generator, effort: float, progress: Progress) -> None:
    """Few samples leave many local optima, so heat and cool the schedule several times and keep the best."""
    model, count = problem.model, problem.added
    passes, pool_size = _passes(problem), _pool_size(problem, search)
    sweeps = max(4, _affordable_sweeps(problem, search, effort))
    sweeps = min(sweeps, max(30, int(effort * problem.region.count)))
    cycles = max(1, sweeps // (_SWEEPS_PER_CYCLE * max(1, count // 12)))
    cooling = np.geomspace(_HOT, _COLD, max(1, round(0.85 * sweeps / cycles))) * model.size / problem.count**2
    temperatures = [*cooling.tolist(), *[0.0] * max(2, sweeps // cycles - len(cooling))] * cycles
    best: tuple[float, Ints, Floats] = (search.score, search.ticks, search.gram)
    for sweep, temperature in enumerate(temperatures):
        movers = search.movable(count)
        candidates = np.concatenate(
            [problem.region.spread(pool_size, rng), search.nearby(movers, max(3, 128 // count))]
        )
        search.exchange(movers, candidates, temperature, passes)
        search.shift_runs(_shift_tries(problem, search.ticks, count // 4 + 1), temperature)
        if (score := search.score) > best[0]:
            best = (score, search.ticks, search.gram)
            if _is_done(problem, score):
                break
        progress(sweep / len(temperatures))
    _, search.ticks, search.gram = best
    for _ in range(4):
        movers = search.movable(count)
        search.exchange(movers, search.nearby(movers, max(2, 512 // count)), 0.0, passes)


def _descent_rounds(problem: Problem, effort: float) -> int:
    size, count = problem.model.size, problem.count
    round_cost = 1 + (size / 250) ** 2 + (size / 600) ** 3 + count / 30_000
    useful = max(16, problem.added / 80)
    if effort >= _QUICK_BELOW:
        return math.ceil(effort * min(useful, _DESCENT_BUDGET / round_cost))
    # The starts are paid from the same budget. Where they use it up, a round would move too few instants to matter.
    starts_cost = count * size * (size + 200) / 2e8
    return int(min(useful, max(0.0, effort * _DESCENT_BUDGET - starts_cost) / round_cost))


def _descend(problem: Problem, search: Search, rng: np.random.Generator, rounds: int, progress: Progress) -> None:
    """With many samples all good optima are alike: swap the least useful instants for the most useful ticks."""
    model = problem.model
    for done in range(rounds):
        if _is_done(problem, search.score):
            return
        root = model.sensitivity_root(search.gram).astype(np.float32)
        movers = search.movable(16 * _SHORTLIST)
        movers = movers[np.argsort(squared_lengths(model.single_rows(movers) @ root))[:_SHORTLIST]]
        candidates = np.concatenate(
            [problem.region.spread(24 * _SHORTLIST, rng), search.nearby(search.movable(256), 1)]
        )
        candidates = search.with_room(candidates)
        candidates = candidates[np.argsort(-squared_lengths(model.single_rows(candidates) @ root))[: 2 * _SHORTLIST]]
        search.exchange(movers, np.concatenate([candidates, search.nearby(movers, 1)]), 0.0)
        search.shift_runs(_shift_tries(problem, search.ticks, 32), 0.0)
        progress(done / rounds)
