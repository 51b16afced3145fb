"""Stretches of lines that scatter by more than their error bars, as distortion makes them.

Left at full weight, each few of those lines would buy a mode. So excess scatter competes with modes in the score.
"""

import math
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.modelling.criterion import Criterion, deviance
from daq_sampler.modelling.lines import Lines
from daq_sampler.modelling.problem import Fit, Numerator, Problem
from daq_sampler.modelling.search import Search

_FEWEST_LINES = 4  # in a stretch
_MOST_CELLS = 40  # between which a stretch may begin or end
_ROUNDS = 3
_SLACK = 3  # in prices of a mode


@dataclass(frozen=True, eq=False)
class Scatter:
    """A fit, and for each response the factors by which its lines' variances must grow."""

    fit: Fit
    frequencies_hz: list[Floats]
    factors: list[Floats]
    score: float

    @property
    def is_uneven(self) -> bool:
        """If not, it says no more than one factor for all lines does."""
        return bool(np.ptp(np.concatenate(self.factors)) > 0)

    def widened(self, problem: Problem) -> Problem:
        """`problem` may have more lines than the factors were found for."""
        parts = zip(problem.responses, self.frequencies_hz, self.factors, strict=True)
        return problem.of([lines.widened(np.interp(lines.frequencies_hz, at_hz, each)) for lines, at_hz, each in parts])


def scatter_of(problem: Problem, criterion: Criterion, fit: Fit) -> Scatter:
    price = _stretch_price(criterion)
    found = [_stretches(lines, each, price) for lines, each in zip(problem.responses, fit.numerators, strict=True)]
    score = sum(part for _, part in found) + criterion.price_of(fit)
    return Scatter(fit, [lines.frequencies_hz for lines in problem.responses], [each for each, _ in found], score)


def explained_by_scatter(search: Search, chosen: Fit, passed: list[Fit]) -> Scatter | None:
    """A fit with excess scatter that scores better than `chosen`, if one is near those `passed` on the way."""
    problem, criterion = search.problem, search.criterion
    # Where it needs wider error bars over the whole band, it pays for that stretch too.
    to_beat = min(chosen.cost + criterion.price_of(chosen), criterion.score(chosen) + _stretch_price(criterion))
    # The fits on the way have not been simplified yet, nor weighted for the scatter, so they get some slack.
    starts = [scatter_of(problem, criterion, fit) for fit in (*passed, chosen)]
    starts = [each for each in starts if each.is_uneven and each.score < to_beat + _SLACK * criterion.mode_price]
    if not starts:
        return None
    simplest_and_best = dict.fromkeys([starts[0], min(starts, key=_score)])
    best = min((_settled(search, start) for start in simplest_and_best), key=_score)
    return best if best.score < to_beat and best.is_uneven else None


def _settled(search: Search, best: Scatter) -> Scatter:
    """Chooses the order and the weights in turn."""
    for _ in range(_ROUNDS):
        again = search.of(best.widened(search.problem))
        found = scatter_of(search.problem, search.criterion, again.best_from(again.problem.carried(best.fit)))
        gain, best = best.score - found.score, min(best, found, key=_score)
        if gain < search.criterion.parameter_price:
            break
    return best


def _stretch_price(criterion: Criterion) -> float:
    """For its two ends and its factor."""
    return 3 * criterion.parameter_price


def _score(scatter: Scatter) -> float:
    return scatter.score


def _stretches(lines: Lines, numerator: Numerator, price: float) -> tuple[Floats, float]:
    """The factors of the best division into stretches, by dynamic programming; and its deviance with their price."""
    count = len(lines.values)
    edges = np.linspace(0, count, max(1, min(count // _FEWEST_LINES, _MOST_CELLS)) + 1).astype(int)
    costs = np.append(0, np.cumsum(lines.residual(numerator.model) ** 2))[2 * edges].tolist()
    best: list[tuple[float, int, float]] = [(0.0, 0, 1.0)]  # up to each edge: the score, last start and last factor
    for end in range(1, len(edges)):
        options = []
        for start in range(end):
            cost, numbers = costs[end] - costs[start], 2 * int(edges[end] - edges[start])
            options.append((best[start][0] + cost, start, 1.0))
            options.append((best[start][0] + deviance(cost, numbers) + price, start, cost / numbers))
        best.append(min(options))
    factors, end = np.ones(count), len(edges) - 1
    while end:
        _, start, factor = best[end]
        factors[edges[start] : edges[end]], end = factor, start
    return factors, best[-1][0] if math.isfinite(best[-1][0]) else math.inf
