"""The paper's convex problem: the best probability density of instants."""

import math
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.blas import threads_for
from daq_sampler.constraints import Constraints, ticks_at_most
from daq_sampler.design.ceiling import evaluation_cost, largest_sensitivity
from daq_sampler.design.criterion import DesignModel, squared_lengths
from daq_sampler.design.problem import Progress
from daq_sampler.design.region import Region

CERTIFIED_GAP = 1e-4
FULL_BUDGET = 2e11  # about nanoseconds, by evaluation_cost
_MOST_ELEMENTS = 20_000_000
_STEPS_PER_ROUND = 150
_MOST_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class Density:
    """Weights on ticks, summing to 1. The optimum is discrete: all its weight lies where the sensitivity peaks."""

    ticks: Ints
    tick_s: float
    weights: Floats
    moments: Floats
    """The expected Gram matrix of one sample."""
    gap: float
    """By the equivalence theorem, no density on the grid is better by more than this share."""

    @property
    def times_s(self) -> Floats:
        return self.ticks * self.tick_s

    def draw(self, count: int, rng: np.random.Generator) -> Ints:
        """`count` independent instants, sorted. They may repeat."""
        return np.sort(rng.choice(self.ticks, count, p=self.weights))


def optimal_density(frequencies_hz: Floats | tuple[float, ...], window_s: float, tick_s: float) -> Density:
    """The D-optimal density for bare tones, with an effort that suits a plot."""
    model = DesignModel(tuple(frequencies_hz), tick_s, window_s)
    return solve_density(model, Region(Constraints(tick_s, ticks_at_most(window_s, tick_s))), FULL_BUDGET / 50)


def solve_density(
    model: DesignModel, region: Region, budget: float, gap: float = CERTIFIED_GAP, progress: Progress = lambda _: None
) -> Density:
    """Optimise weights on a working set of ticks, add the ticks that the certificate objects to, and repeat."""
    most = max(2 * model.size, min(_MOST_ELEMENTS // model.size, int(budget / 200 / _step_cost(model))))
    ticks = region.spread(min(most, max(400, 2 * model.size**2)), np.random.default_rng(0))
    weights, spent = np.full(len(ticks), 1 / len(ticks)), 0.0
    for _ in range(_MOST_ROUNDS):
        rows = model.rows(ticks)
        affordable = int((budget - spent) / (len(rows) * _step_cost(model)))
        reweigh = _reweigh if gap <= CERTIFIED_GAP else _reweigh_roughly
        weights, steps = reweigh(model, rows, weights, gap, min(_STEPS_PER_ROUND, max(3, affordable)))
        moments = weighted_gram(rows, weights)
        bound, peaks = largest_sensitivity(model, region, model.sensitivity_root(moments), gap / 4, budget / 4)
        ticks, weights = ticks[weights > 0], weights[weights > 0]
        density = Density(ticks, model.tick_s, weights, moments, max(0.0, bound - 1))
        spent += steps * len(rows) * _step_cost(model) + _scan_cost(model, region)
        if density.gap < gap or spent > budget:
            break
        progress(min(1.0, max(spent / budget, math.log(min(1.0, density.gap)) / math.log(gap))))
        fresh = peaks[~np.isin(peaks, ticks)][: max(model.size, most - len(ticks))]
        order = np.argsort(ticks := np.concatenate([ticks, fresh]))
        ticks, weights = ticks[order], np.pad(weights, (0, len(fresh)))[order]
    return density


def is_affordable(model: DesignModel, budget: float) -> bool:
    """Whether the budget buys enough steps, on the smallest useful working set, to be worth starting."""
    return 20 * 2 * model.size * _step_cost(model) <= budget


def _step_cost(model: DesignModel) -> float:
    return 300 + model.size * (4 + model.size / 10)


def _scan_cost(model: DesignModel, region: Region) -> float:
    cycles = model.top_hz * model.window_s
    return float(min(region.count, 24 * cycles)) * evaluation_cost(model)


def weighted_gram(rows: Floats, weights: Floats) -> Floats:
    scaled = rows * np.sqrt(weights)[:, None]
    return scaled.T @ scaled


def _reweigh_roughly(model: DesignModel, rows: Floats, weights: Floats, gap: float, steps: int) -> tuple[Floats, int]:
    """Multiplicative steps. They converge slowly, but get near in less time than it takes to load scipy."""
    weights = (1 - gap) * weights + gap / len(weights)
    for _ in range(steps):
        gains = squared_lengths(rows @ model.sensitivity_root(weighted_gram(rows, weights)))
        weights = weights * gains / (weights @ gains)
    return weights, steps


def _reweigh(model: DesignModel, rows: Floats, weights: Floats, gap: float, steps: int) -> tuple[Floats, int]:
    """Maximise score - sum(weights), whose optimum has weights that sum to 1 by itself."""
    from scipy.optimize import Bounds, minimize

    scale = np.count_nonzero(weights)

    def loss(scaled: Floats) -> tuple[float, Floats]:
        # The solver may step a rounding error below its bound of 0.
        moments = weighted_gram(rows, np.maximum(scaled, 0) / scale) + 1e-13 * np.eye(model.size)
        return scaled.sum() - scale * model.score(moments), 1 - squared_lengths(rows @ model.sensitivity_root(moments))

    options = {"maxfun": steps, "gtol": gap / 8, "ftol": 0.0}
    with threads_for(len(model.frequencies_hz)):
        found = minimize(loss, weights * scale, jac=True, method="L-BFGS-B", bounds=Bounds(0, np.inf), options=options)
    weights = np.maximum(found.x, 0)
    return weights / weights.sum(), found.nfev
