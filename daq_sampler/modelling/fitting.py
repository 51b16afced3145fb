"""Rational models with common poles for a list of responses, at a stated order or at one that is chosen."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Complexes
from daq_sampler.blas import threads_for
from daq_sampler.errors import InputError
from daq_sampler.modelling.basis import degree
from daq_sampler.modelling.criterion import Criterion
from daq_sampler.modelling.delays import best_with_delay, delay_grid
from daq_sampler.modelling.lines import MOST_UNTHINNED, Lines
from daq_sampler.modelling.problem import Fit, Problem
from daq_sampler.modelling.rational import Rational, rationals
from daq_sampler.modelling.scatter import Scatter, explained_by_scatter, scatter_of
from daq_sampler.modelling.search import Search
from daq_sampler.modelling.transfer_function import MOST_ORDER
from daq_sampler.thresholds import POOR_FIT_RATE

_MOST_WORK = 1e7  # numbers times poles squared, for a whole search in a few seconds
_STRONG_CORRELATION = 0.25  # as `Lines.correlation`
_POLISHED_STARTS = 4
_MARGIN = 3  # error bars that have the wrong size are likely to have the wrong shape too
_TOO_GOOD = 1e-6  # the p-value of so small a misfit


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model for each response, and the test of them all together."""

    rationals: tuple[Rational, ...]
    chi_square: float
    """NaN if the lines have no error bars."""
    degrees_of_freedom: int
    p_value: float
    score: float
    """Lower is better, among fits to the same responses."""
    responses: tuple[Lines, ...]
    scatter: Scatter | None
    """Where lines were given less weight than their error bars claim. `problem` has those weights."""
    problem: Problem
    criterion: Criterion
    fit: Fit
    left_out_hz: tuple[float, ...] = ()
    """Lines that would each have bought a mode alone."""

    @property
    def fits_poorly(self) -> bool:
        return self.p_value < POOR_FIT_RATE or (self.scatter is not None and not math.isnan(self.p_value))


@dataclass(frozen=True, eq=False)
class _Choice:
    """The best so far. `search` has the lines' own error bars."""

    search: Search
    fit: Fit
    scatter: Scatter | None = None

    def weighted(self, problem: Problem) -> tuple[Search, Fit]:
        """The search and the fit on the lines of `problem`, with less weight where they scatter."""
        search = self.search.of(self.scatter.widened(problem) if self.scatter else problem)
        return search, search.problem.carried(self.scatter.fit if self.scatter else self.fit)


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
    stated = _fit(responses, order, integrators, delay, start, most_poles)
    factor = max(lines.least_factor for lines in responses)
    if order is not None or not stated.p_value > 1 - _TOO_GOOD or factor > 0.5:
        return stated
    # Error bars far wider than the lines scatter hold an uncertainty that all lines share, and would hide plain modes.
    # The narrowest bars show how much the lines scatter. The order is then chosen with a margin over that.
    closest = _fit(_narrowed(responses, factor), order, integrators, delay, start, most_poles)
    factor = min(1.0, factor * max(1.0, _MARGIN**2 * closest.chi_square / closest.degrees_of_freedom))
    fitted = _fit(_narrowed(responses, factor), order, integrators, delay, closest.rationals[0], most_poles)
    chi_square = fitted.chi_square * factor
    return replace(
        fitted,
        rationals=tuple(replace(each, error_root=each.error_root / math.sqrt(factor)) for each in fitted.rationals),
        chi_square=chi_square,
        p_value=stated.criterion.p_value(replace(fitted.fit, cost=chi_square)),
        scatter=None,
    )


def _narrowed(responses: Sequence[Lines], factor: float) -> list[Lines]:
    return [lines.widened(np.full(len(lines.values), factor)) for lines in responses]


def _fit(
    responses: Sequence[Lines],
    order: tuple[int, int] | None,
    integrators: int,
    delay: bool,
    start: Rational | None,
    most_poles: int,
) -> Fitted:
    tones_hz = np.concatenate([lines.frequencies_hz[lines.frequencies_hz > 0] for lines in responses])
    unit_hz = math.sqrt(tones_hz.min() * tones_hz.max())
    most_poles = most_poles if order is None else min(most_poles, max(order) + 4)
    first, *later = (Problem(stage, unit_hz, integrators, delay) for stage in _stages(responses))
    with np.errstate(all="ignore"), threads_for(0):  # the matrices are narrow however many lines there are
        choice = _first_choice(Search(first, most_poles), order, start)
        for problem in later:
            choice = _carried_over(choice, problem, order)
        search, fit = choice.weighted(choice.search.problem)
        fit = search.stabilised(search.trimmed(fit) if order is None and not _is_large(search.problem, fit) else fit)
        fit = search.problem.polish(fit, tolerance=1e-6, steps=50)
        if not math.isfinite(fit.cost):
            raise InputError("poles: no model of this order can be worked out. Use fewer poles or zeros.")
        return _with_errors(search, fit, choice.search.problem, choice.scatter)


def _check(responses: Sequence[Lines], order: tuple[int, int] | None, integrators: int, delay: bool) -> None:
    for lines in responses:
        if not lines.values[lines.frequencies_hz > 0].any():
            way_out = ", or choose another output with --output-column" if len(responses) > 1 else ""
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
    if any(len(lines.values) > MOST_UNTHINNED for lines in responses):
        stages.insert(0, [lines.thinned() for lines in responses])
    return stages


def _is_large(problem: Problem, fit: Fit) -> bool:
    return problem.count * degree(fit.poles) ** 2 > _MOST_WORK


def _first_choice(search: Search, order: tuple[int, int] | None, start: Rational | None) -> _Choice:
    problem, earlier = search.problem, None
    if start is not None:
        ratio = start.unit_hz / problem.unit_hz
        zeros, delay = degree(start.zeros), (start.delay or 0.0) / ratio * problem.has_delay
        if search.criterion.allows(degree(start.poles), zeros):
            earlier = search.refined(search.start(start.poles * ratio, zeros, delay))
    if problem.has_delay:
        fit = best_with_delay(search, earlier)
    else:
        fit = search.best_from(earlier or search.start(np.empty(0, np.complex128), 0, 0.0))
    if order is not None:
        fit = _at_stated_order(search, fit, order[0] - problem.integrators, order[1])
    passed = search.passed
    if (inflation := _design_effect(problem, fit)) > 1:
        search = Search(problem, search.most_poles, inflation)
        fit = search.best_from(fit) if order is None else fit
    return _Choice(search, fit, explained_by_scatter(search, fit, passed) if order is None else None)


def _carried_over(choice: _Choice, problem: Problem, order: tuple[int, int] | None) -> _Choice:
    """To a fuller likelihood, which has more to say of the order if it has more lines or strong correlations."""
    measured = choice.search.of(problem)
    search, fit = choice.weighted(problem)
    is_correlated = max(lines.correlation for lines in problem.responses) > _STRONG_CORRELATION
    if is_correlated or problem.count > choice.search.problem.count:
        found = search.extended(fit) if _is_large(problem, fit) else search.best_from(fit)
        if order is None:
            fit = found
        elif found is not fit:
            fit = min(fit, search.at_order(found, degree(fit.poles), order[1]), key=lambda each: each.cost)
    scatter = scatter_of(problem, measured.criterion, fit) if choice.scatter else None
    return _Choice(measured, fit, scatter if scatter and scatter.is_uneven else None)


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


def _design_effect(problem: Problem, fit: Fit) -> float:
    """By how much noise that the responses share, such as the input's, raises the variance of what they share.

    It is the power of the sum of their relative errors over the sum of the powers (Kish), or 1 if that could be chance.
    """
    errors = np.zeros((len(fit.numerators), len(problem.s)), np.complex128)
    for row, lines, rows, each in zip(errors, problem.responses, problem.rows, fit.numerators, strict=True):
        row[rows] = lines.errors(each.model) / np.sqrt(lines.variances) * np.exp(-1j * np.angle(each.model))
    effect = float(np.sum(np.abs(errors.sum(0)) ** 2) / np.sum(np.abs(errors) ** 2))
    return effect if effect > 1 + 2 / math.sqrt(len(problem.s)) else 1.0


def _with_errors(search: Search, fit: Fit, measured: Problem, scatter: Scatter | None) -> Fitted:
    """The test is against the `measured` error bars; the standard errors allow for any `scatter`."""
    criterion = search.criterion
    freedom, residual = criterion.degrees_of_freedom, criterion.residual_degrees_of_freedom(fit)
    # The variance of Student's t.
    scale = max(freedom, 3) / (max(freedom, 3) - 2) if freedom else 0.0
    if scatter or not freedom or criterion.p_value(fit) < POOR_FIT_RATE:
        # Where the error bars are missing or do not explain the misfit, the misfit sets the standard errors.
        scale = max(scale, fit.cost / residual) if residual else math.nan
    pairs = zip(measured.responses, fit.numerators, strict=True)
    chi_square = sum(float(np.sum(lines.residual(each.model) ** 2)) for lines, each in pairs)
    return Fitted(
        rationals=rationals(search.problem, fit, scale * criterion.inflation),
        chi_square=chi_square if freedom else math.nan,
        degrees_of_freedom=residual,
        p_value=criterion.p_value(replace(fit, cost=chi_square)),
        score=scatter.score if scatter else criterion.score(fit),
        responses=measured.responses,
        scatter=scatter,
        problem=search.problem,
        criterion=criterion,
        fit=fit,
    )
