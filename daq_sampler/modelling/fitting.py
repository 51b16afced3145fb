"""Rational models with common poles for a list of responses, at a stated order or at one that is chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Complexes, Ints
from daq_sampler.errors import InputError
from daq_sampler.modelling.basis import degree
from daq_sampler.modelling.criterion import FALSE_ALARM_RATE, Criterion
from daq_sampler.modelling.delays import best_with_delay, delay_grid
from daq_sampler.modelling.lines import Lines
from daq_sampler.modelling.problem import Fit, Problem
from daq_sampler.modelling.rational import Rational, rationals
from daq_sampler.modelling.search import Search
from daq_sampler.modelling.transfer_function import MOST_ORDER

_MOST_LINES_AT_FIRST = 600
_STRONG_CORRELATION = 0.25
_POLISHED_STARTS = 4


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model for each response, and the test of them all together."""

    rationals: tuple[Rational, ...]
    chi_square: float
    """NaN if the lines have no error bars."""
    degrees_of_freedom: int
    p_value: float
    problem: Problem
    criterion: Criterion
    fit: Fit

    @property
    def fits_poorly(self) -> bool:
        return self.p_value < FALSE_ALARM_RATE


def fit_responses(
    responses: Sequence[Lines],
    *,
    order: tuple[int, int] | None = None,
    integrators: int = 0,
    delay: bool = False,
    start: Rational | None = None,
    most_poles: int = MOST_ORDER,
) -> Fitted:
    """Fit the responses, which need not have the same lines, with common poles and any common delay.

    Args:
        order: The degrees of the denominator, with its integrators, and of the numerators. By default they are chosen.
        integrators: How many poles are fixed at 0. With any, no response may have a line at 0.
        start: An earlier model of the same plant, from which a choice of order is quicker.
        most_poles: The highest order that may be chosen.
    """
    _check(responses, order, integrators, delay)
    tones_hz = np.concatenate([lines.frequencies_hz[lines.frequencies_hz > 0] for lines in responses])
    unit_hz = math.sqrt(tones_hz.min() * tones_hz.max())
    stages = [Problem(stage, unit_hz, integrators, delay) for stage in _stages(responses)]
    most_poles = most_poles if order is None else min(most_poles, max(order) + 4)
    with np.errstate(all="ignore"):
        search = Search(stages[0], Criterion(stages[0]), most_poles)
        fit = _first_choice(search, start)
        if order is not None:
            fit = _at_stated_order(search, fit, order[0] - integrators, order[1])
        inflation = _design_effect(stages[0], fit)
        for problem in stages:
            search = Search(problem, Criterion(problem, inflation), most_poles)
            is_new = problem is not stages[0]
            if is_new:
                fit = problem.polish(problem.solve(fit.poles, fit.degrees, fit.delay))
            if _changes_the_tests(problem) if is_new else inflation > 1:
                fit = _searched_again(search, fit, order)
        fit = search.stabilised(search.trimmed(fit) if order is None else fit)
        fit = search.problem.polish(fit, tolerance=1e-6, steps=100)
        if not math.isfinite(fit.cost):
            raise InputError("poles: no model of this order can be worked out. Use fewer poles or zeros.")
        return _with_errors(search, fit, inflation)


def _check(responses: Sequence[Lines], order: tuple[int, int] | None, integrators: int, delay: bool) -> None:
    for lines in responses:
        if not lines.values[lines.frequencies_hz > 0].any():
            way_out = ", or choose another output with --channel (output= in Python)" if len(responses) > 1 else ""
            raise InputError(
                f"output: {lines.name} has no response at any tone, so there is nothing to fit. "
                f"Check its wiring{way_out}."
            )
    poles, zeros = order or (integrators, 0)
    common = poles - integrators + delay
    for group, unknowns in [(responses, common + (zeros + 1) * len(responses)), *(([r], zeros + 1) for r in responses)]:
        if unknowns > (numbers := sum(lines.count for lines in group)):
            raise InputError(
                f"poles, zeros: the model has {unknowns} unknowns, but the {sum(len(lines.values) for lines in group)} "
                f"lines of {', '.join(lines.name for lines in group)} give {numbers} numbers. "
                "Use fewer poles or zeros, or measure more tones."
            )


def _stages(responses: Sequence[Lines]) -> list[Sequence[Lines]]:
    """Most of the search is done on a cheap likelihood: few lines, taken as independent."""
    stages = [responses]
    if any(lines.whitener.decorrelator is not None for lines in responses):
        stages.insert(0, [lines.independent() for lines in responses])
    if any(len(lines.values) > 2 * _MOST_LINES_AT_FIRST for lines in responses):
        stages.insert(0, [lines.independent(_thinned(len(lines.values))) for lines in responses])
    return stages


def _thinned(count: int) -> Ints:
    """Half spread evenly, and half crowded at the low end, where evenly spaced lines are sparse on a log scale."""
    half = _MOST_LINES_AT_FIRST // 2
    return np.unique(np.concatenate([np.linspace(0, count - 1, half), np.geomspace(1, count, half) - 1]).astype(int))


def _changes_the_tests(problem: Problem) -> bool:
    """Whether a later stage has more to say of the order: it has more lines, or strong correlations."""
    correlation = max(lines.correlation for lines in problem.responses)
    return correlation == 0 or correlation > _STRONG_CORRELATION


def _first_choice(search: Search, start: Rational | None) -> Fit:
    problem, earlier = search.problem, None
    if start is not None:
        ratio = start.unit_hz / problem.unit_hz
        zeros, delay = degree(start.zeros), (start.delay or 0.0) / ratio * problem.has_delay
        if search.criterion.allows(degree(start.poles), zeros):
            earlier = search.refined(search.start(start.poles * ratio, zeros, delay))
    if problem.has_delay:
        return best_with_delay(search, earlier)
    return search.best_from(earlier or search.start(np.empty(0, np.complex128), 0, 0.0))


def _at_stated_order(search: Search, chosen: Fit, poles: int, zeros: int) -> Fit:
    """The best of the `chosen` fit brought to this order, and of vector fitting from poles spread over the band."""
    problem = search.problem
    sizes = np.geomspace(problem.lowest, problem.highest, poles // 2 + 2)[1:-1]
    spread: Complexes = np.append(sizes * (-0.05 + 1j), [-1.0] * (poles % 2))
    delays = delay_grid(problem, poles, zeros) if problem.has_delay else [0.0]
    starts = [problem.relocate(search.start(spread, zeros, delay), 4 if problem.has_delay else 12) for delay in delays]
    fits = [search.refined(start) for start in sorted(starts, key=lambda fit: fit.cost)[:_POLISHED_STARTS]]
    fits.append(search.at_order(chosen, poles, zeros))
    least = min(fit.cost for fit in fits)
    as_good = [fit for fit in fits if fit.cost <= least + max(1.0, least / problem.count)]
    return min(as_good, key=lambda fit: (fit.delay < 0 or bool(np.any(fit.poles.real > 0)), fit.cost))


def _searched_again(search: Search, fit: Fit, order: tuple[int, int] | None) -> Fit:
    chosen = search.best_from(fit)
    if order is None:
        return chosen
    return min(fit, search.at_order(chosen, degree(fit.poles), order[1]), key=lambda each: each.cost)


def _design_effect(problem: Problem, fit: Fit) -> float:
    """By how much noise that the responses share, such as the input's, raises the variance of what they share.

    It is the power of the sum of their relative errors over the sum of the powers (Kish), or 1 if that could be chance.
    """
    errors = np.zeros((len(fit.numerators), len(problem.s)), np.complex128)
    for row, lines, rows, each in zip(errors, problem.responses, problem.rows, fit.numerators, strict=True):
        row[rows] = lines.errors(each.model) / np.sqrt(lines.variances) * np.exp(-1j * np.angle(each.model))
    effect = float(np.sum(np.abs(errors.sum(0)) ** 2) / np.sum(np.abs(errors) ** 2))
    return effect if effect > 1 + 2 / math.sqrt(len(problem.s)) else 1.0


def _with_errors(search: Search, fit: Fit, inflation: float) -> Fitted:
    criterion = search.criterion
    residual, p_value = criterion.residual_degrees_of_freedom(fit), criterion.p_value(fit)
    freedom = criterion.degrees_of_freedom
    # Student's t has this variance.
    scale = max(freedom, 3) / (max(freedom, 3) - 2)
    if not freedom or p_value < FALSE_ALARM_RATE:
        # Where the error bars are missing or do not explain the misfit, the misfit sets the standard errors.
        scale = fit.cost / residual if residual else math.nan
    found = rationals(search.problem, fit, scale * inflation)
    return Fitted(found, fit.cost if freedom else math.nan, residual, p_value, search.problem, criterion, fit)
