"""How good a schedule is: against the best possible one, and against uniform sampling."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.design.ceiling import best_spaced_mean, evaluation_cost, orthogonal_ceiling
from daq_sampler.design.criterion import DesignModel, information, is_singular
from daq_sampler.design.density import CERTIFIED_GAP, Density, is_affordable, solve_density
from daq_sampler.design.problem import Problem, even_ticks
from daq_sampler.errors import DaqWarning

_TIGHT_ENOUGH = 0.99
_BOUND_BUDGET = 3e8  # about nanoseconds
_MATCHING_BUDGET = 1e9
_MOST_TABLE_ENTRIES = 3e7
_UNRESOLVED_CYCLES = 0.5  # of the beat in the window; at this point each tone's variance is up by two thirds
_NEGLIGIBLE_GAIN = 1.05
_ILL_CONDITIONED = 1e3  # times the variance of orthogonal tones


@dataclass(frozen=True, eq=False)
class Accuracy:
    """What a schedule gives with white noise of unit variance on the output."""

    information: float
    """det(R / N)^(1 / terms), from 0 to 1."""
    variances: Floats
    """E|error of G|^2 at each tone. Infinite if the terms cannot be told apart."""
    total_variance: float
    """Of G(0), if there is an offset, and of G at plus and minus each tone."""

    @classmethod
    def of(cls, model: DesignModel, gram: Floats, count: int) -> "Accuracy":
        return cls(information(gram, count), *model.variances(gram))

    def to_json(self) -> dict[str, Any]:
        return {
            "information": self.information,
            "variances": self.variances.tolist(),
            "total_variance": self.total_variance,
        }


def efficiency_bound(problem: Problem, gram: Floats, density: Density | None) -> float:
    """A lower bound on the D-efficiency against every schedule of this size that keeps the constraints."""
    if is_singular(gram):
        return 0.0
    model, moments = replace(problem.model, criterion="D"), gram / problem.count
    score, ceiling = model.score(moments), orthogonal_ceiling(model)
    if problem.is_cut:  # another part of the window might have been better
        return min(1.0, math.exp(score - ceiling))
    if math.exp(score - ceiling) < _TIGHT_ENOUGH:
        density = density if problem.model.criterion == "D" else None
        if density is None and is_affordable(model, _BOUND_BUDGET):
            density = solve_density(model, problem.region, _BOUND_BUDGET, 10 * CERTIFIED_GAP)
        if density:
            ceiling = min(ceiling, model.score(density.moments) + math.log1p(density.gap))
    if math.exp(score - ceiling) < _TIGHT_ENOUGH:
        ceiling = min(ceiling, score + math.log(_best_mean_sensitivity(problem, model, moments)))
    return min(1.0, math.exp(score - ceiling))


def _best_mean_sensitivity(problem: Problem, model: DesignModel, moments: Floats) -> float:
    """The density ignores the gap, which matters in a crowded window. This does not, but needs every tick."""
    ticks, gap = problem.rules.last_tick + 1, problem.rules.min_gap_ticks
    entries = problem.count * (ticks - (problem.count - 1) * gap)
    if entries > _MOST_TABLE_ENTRIES or ticks * evaluation_cost(model) > _BOUND_BUDGET / 2:
        return math.inf
    grid = np.arange(ticks)
    values = np.where(problem.region.contains(grid), model.sensitivity(grid, model.sensitivity_root(moments)), -np.inf)
    return best_spaced_mean(values, problem.count, gap)


def uniform_accuracy(model: DesignModel, last_tick: int, count: int) -> Accuracy:
    """Of even spacing over the whole window, whether or not the constraints allow it."""
    return Accuracy.of(model, model.gram(even_ticks(last_tick, count)), count)


def uniform_samples_needed(
    model: DesignModel, last_tick: int, count: int, uniform: Accuracy, ours: Accuracy
) -> int | None:
    """About how many uniform samples, from `count` up, first match our total variance. None if not found."""
    spent, total = 0.0, uniform.total_variance
    if math.isinf(ours.total_variance):
        return None
    while (excess := total / ours.total_variance) > 1 + 1e-9:
        cost = 1e5 + count * evaluation_cost(model)
        if count > 500 and excess < 1.02:
            return math.ceil(count * excess)
        if (spent := spent + cost) > _MATCHING_BUDGET or count > last_tick:
            return None
        # Aliasing makes the variance jump about with the count, so take small steps while they are cheap.
        count = math.ceil(count * min(excess, 1 + min(0.25, 20 * cost / _MATCHING_BUDGET)))
        total = uniform_accuracy(model, last_tick, count).total_variance
    return count


def conditioning_warnings(model: DesignModel, gram: Floats, count: int) -> list[DaqWarning]:
    variances = model.variances(gram)[0]
    inflation = float((variances * count / model.weights[1 : 1 + len(variances)]).max())
    if inflation < _ILL_CONDITIONED:
        return []
    effect = "cannot determine" if math.isinf(inflation) else f"multiplies the variance by {inflation:.2g} for"
    return [
        DaqWarning(
            "ill-conditioned",
            f"This schedule {effect} {model.confused_terms(gram)}.",
            "Use the exchange method, a longer window, or tones further apart.",
        )
    ]


def advice(
    model: DesignModel, ours: Accuracy, uniform: Accuracy, *, is_optimised: bool, uniform_fits: bool
) -> list[DaqWarning]:
    warnings = _close_tone_warnings(model)
    gains = (uniform.total_variance / ours.total_variance, ours.information / max(uniform.information, 1e-300))
    if is_optimised and uniform_fits and max(gains) < _NEGLIGIBLE_GAIN:
        warnings.append(
            DaqWarning(
                "negligible-gain",
                "Uniform sampling is within 5% of this design, or better, in both information and total variance.",
                "Irregular sampling pays with few samples, close tones, or tones above half the mean rate.",
            )
        )
    return warnings


def _close_tone_warnings(model: DesignModel) -> list[DaqWarning]:
    terms = np.sort(np.concatenate([[0.0], model.frequencies_hz]))
    is_tone = np.isin(terms, model.tones_hz)
    spacings_hz = np.where(is_tone[1:] | is_tone[:-1], np.diff(terms), np.inf)
    close = np.count_nonzero(spacings_hz * model.window_s < _UNRESOLVED_CYCLES)
    if not close:
        return []
    worst = int(np.argmin(spacings_hz))
    pair = f"{terms[worst]:.6g} Hz" if worst else "The offset"
    others = f", and so are {close - 1} more pairs" if close > 1 else ""
    return [
        DaqWarning(
            "close-tones",
            f"{pair} and {terms[worst + 1]:.6g} Hz are too close for a window of {model.window_s:g} s{others}, "
            "which widens their error bars.",
            f"A window of {1 / max(spacings_hz[worst], 1e-300):.3g} s would resolve them.",
        )
    ]
