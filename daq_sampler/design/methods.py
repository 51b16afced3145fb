"""From a config to a problem, and from a problem to ticks."""

import math
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Ints
from daq_sampler.blas import threads_for
from daq_sampler.config.sampling import DesignSection
from daq_sampler.config.schema import Config
from daq_sampler.constraints import Constraints
from daq_sampler.data.limits import MAX_SAMPLES
from daq_sampler.design import feasible
from daq_sampler.design.criterion import DesignModel, is_singular
from daq_sampler.design.density import FULL_BUDGET, Density, solve_density
from daq_sampler.design.exchange import exchange
from daq_sampler.design.greedy import greedy, rounded
from daq_sampler.design.problem import Problem, Progress
from daq_sampler.design.region import Region
from daq_sampler.errors import InputError
from daq_sampler.excitation.building import amplitudes_v

FOR_COMPARISON = ("uniform", "random")
"""The methods that design nothing, and so have no use for a spread."""
_MOST_TRIALS = 8


def model_for(config: Config, tick_s: float) -> DesignModel:
    return DesignModel(
        tones_hz=config.excitation.tones_hz,
        tick_s=tick_s,
        window_s=config.sampling.window_s,
        amplitudes_v=amplitudes_v(config),
        offset_v=config.excitation.offset,
        nuisance_hz=config.nuisance.tones_hz,
        drift_order=config.nuisance.drift_order,
        criterion=config.design.criterion,
    )


def checked_problem(
    model: DesignModel, rules: Constraints, count: int, kept: Ints, key: str = "sampling.samples"
) -> Problem:
    """The problem, or an error that says what would fit."""
    if count < model.size:
        nuisance = " with the nuisance terms" if model.size > 2 * len(model.tones_hz) + 1 else ""
        raise InputError(
            f"{key}: {count} samples cannot determine {len(model.tones_hz)} tones and an offset{nuisance}. "
            f"Use at least {model.size}, and more to get error bars."
        )
    if count <= len(kept):
        raise InputError(f"{key}: the schedule to extend has {len(kept)} samples already. Ask for more than that.")
    reachable = rules if len(kept) else feasible.longest_stretch(rules, count)
    problem = Problem(model, reachable, count, kept, is_cut=reachable is not rules)
    if not problem.fits(count):
        raise InputError(f"{key}: {_why_too_many(problem, feasible.capacity(problem.fits, count))}")
    return problem


def _why_too_many(problem: Problem, capacity: int) -> str:
    rules, count = problem.rules, problem.count
    if capacity == rules.max_samples:
        return f"{count:,} samples are more than the device holds. Use at most {capacity:,}."
    limits = [f"{rules.min_gap_ticks * rules.tick_s:g} s apart"]
    limits += [f"at most {every} in {span * rules.tick_s:g} s" for every, span in rules.rate_limits]
    limits += [f"at most {rules.max_gap_ticks * rules.tick_s:g} s apart"] if rules.max_gap_ticks is not None else []
    limits += ["outside the blackouts"] if rules.blackouts else []
    limits += ["beside the existing ones"] if len(problem.kept) else []
    request, window_s = f"{count:,} samples {', '.join(limits)}", problem.model.window_s
    way_out = f"at most {capacity:,} samples" if capacity >= problem.model.size else "fewer tones, looser limits"
    packed = (
        None
        if len(problem.kept) or problem.is_cut
        else feasible.Feasible(replace(rules, last_tick=2**61)).earliest_end(count)
    )
    if packed is None:
        return f"{request} do not fit in window_s = {window_s:g}; {capacity:,} do. Use {way_out} or other limits."
    return (
        f"{request} need {packed * rules.tick_s:.9g} s, but window_s is {window_s:g}. Use {way_out} or a longer window."
    )


def check_distinguishable(model: DesignModel, region: Region) -> None:
    """Refuse terms that no schedule on this grid can tell apart."""
    gram = model.gram(region.spread(max(500, 3 * model.size), np.random.default_rng(0)))
    if is_singular(gram):
        closest_hz = np.diff(np.sort(np.append(model.frequencies_hz, 0.0))).min()
        is_crowded = 0 < closest_hz * model.window_s < 1
        way_out = (
            f"lengthen sampling.window_s towards {1 / closest_hz:.3g} s"
            if is_crowded
            else "use a finer sampling.tick_s"
        )
        raise InputError(
            f"excitation.frequencies_hz: no schedule can determine {model.confused_terms(gram)} in a window of "
            f"{model.window_s:g} s with a tick of {model.tick_s:g} s: they are too close, or aliases on this grid. "
            f"Move the tones, or {way_out}."
        )


def solve(problem: Problem, settings: DesignSection, progress: Progress) -> tuple[Ints, Density | None]:
    """The ticks, and the density if the method goes through one."""
    rng = np.random.default_rng(settings.seed)
    if settings.method in FOR_COMPARISON:
        return problem.uniform() if settings.method == "uniform" else problem.random(rng), None
    problem = problem.with_spread(settings.spread, rng)
    if not problem.added:
        return problem.placed(np.empty(0, np.int64)), None
    if settings.method == "exchange":
        with threads_for(len(problem.model.frequencies_hz)):
            return exchange(problem, rng, settings.effort, progress), None
    if settings.method == "greedy":
        return greedy(problem, rng, progress), None
    density = solve_density(problem.model, problem.region, FULL_BUDGET * settings.effort, progress=progress)
    if settings.method == "density":
        return rounded(problem, density), density
    return problem.placed(density.draw(problem.added, rng)), density


def solve_for_target(
    model: DesignModel, rules: Constraints, kept: Ints, settings: DesignSection, progress: Progress
) -> tuple[Problem, Ints, Density | None]:
    """The smallest design tried in which every tone's standard error meets the target."""
    assert settings.target_std
    assert settings.noise_std
    allowed = (settings.target_std / settings.noise_std) ** 2
    fewest = max(model.size + 1, len(kept) + 1)
    # No schedule beats orthogonal tones, for which the variance is 4 / (N a^2).
    wanted = max(fewest, float(model.weights[1:].max()) / max(allowed, 1e-300))
    failed, found, trial = fewest - 1, None, 0
    while found is None or (trial < _MOST_TRIALS and failed < math.ceil(wanted) < 0.99 * found[0].count):
        if wanted > MAX_SAMPLES:
            raise InputError(
                f"design.target_std: {settings.target_std:g} needs about {wanted:.2g} samples, and the limit is "
                f"{MAX_SAMPLES:,}. Raise the target or the amplitudes."
            )
        problem = checked_problem(model, rules, math.ceil(wanted), kept, "design.target_std")
        ticks, density = solve(problem, settings.model_copy(update={"effort": settings.effort / 3}), progress)
        excess = float(model.variances(model.gram(ticks))[0].max()) / allowed
        if excess <= 1:
            found = (problem, ticks, density)
        else:
            failed = problem.count
        growth = 1.5 if math.isinf(excess) else min(excess, 4.0 if problem.count < 4 * model.size else math.inf)
        wanted, trial = max(failed + 1, problem.count * growth * 1.002), trial + 1
    return found
