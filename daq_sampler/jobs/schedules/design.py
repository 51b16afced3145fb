"""Designing a schedule for a config, and judging it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daq_sampler.config.schema import Config, ConfigSource, load_run_config
from daq_sampler.constraints import Constraints, whole_multiple
from daq_sampler.data.schedule import Schedule
from daq_sampler.design import methods, quality
from daq_sampler.design.blindness import blindness_warnings
from daq_sampler.design.density import CERTIFIED_GAP, Density
from daq_sampler.design.problem import Problem, Progress, even_ticks
from daq_sampler.design.quality import Accuracy
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.jobs.devices import driver_for
from daq_sampler.jobs.schedules.loading import ScheduleSource, schedule_for
from daq_sampler.tables import Block, Printable, Table, warning_block

_MOST_TONES_SHOWN = 24
_UNOPTIMISED = ("uniform", "random", "density-draw")
_MOST_CHECKED = 3e7  # samples times terms; before a run, a larger schedule's conditioning is left to the estimator
NO_GAIN = DaqWarning(
    "negligible-gain",
    "This device reads at every tick anyway, so irregular instants gain nothing, and none are designed.",
    "Leave out sampling.samples to keep every reading.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Design(Printable):
    """A schedule, with how close it is to the best possible and what uniform sampling would give."""

    schedule: Schedule
    accuracy: Accuracy
    efficiency_bound: float
    """No schedule of as many samples, under the same constraints, has more than 1 / this times the information."""
    uniform: Accuracy
    uniform_samples_needed: int | None
    """For the same total variance. None if no such number was found."""
    density: Density | None
    """The optimal density, with the methods that solve for it."""
    warnings: tuple[DaqWarning, ...]
    noise_std: float = 1.0
    """What the printed variances are for."""

    def _blocks(self) -> list[Block]:
        return [*design_tables(self), warning_block(self.warnings)]

    def to_json(self) -> dict[str, Any]:
        """What `design --json` prints."""
        result = {
            "method": self.schedule.method,
            "samples": len(self.schedule),
            "frequencies_hz": list(self.schedule.frequencies_hz),
            "tick_s": self.schedule.tick_s,
            "efficiency_bound": self.efficiency_bound,
            **self.accuracy.to_json(),
            "uniform": self.uniform.to_json() | {"samples_needed": self.uniform_samples_needed},
            "warnings": [vars(warning) for warning in self.warnings],
            "ticks": self.schedule.ticks.tolist(),
            "instants_s": self.schedule.instants_s.tolist(),
        }
        if density := self.density:
            result["density"] = {
                "times_s": density.times_s.tolist(),
                "weights": density.weights.tolist(),
                "gap": density.gap,
            }
        return result


def design_tables(design: Design) -> list[Block]:
    schedule, ours, uniform, noise = design.schedule, design.accuracy, design.uniform, design.noise_std**2
    worst = np.sort(np.argsort(-np.maximum(ours.variances, uniform.variances))[:_MOST_TONES_SHOWN])
    rows = [
        ("Information per sample", *(f"{each.information:.4f}" for each in (ours, uniform))),
        ("Total variance", *(variance_text(noise * each.total_variance) for each in (ours, uniform))),
    ]
    for tone in worst:
        variances = (variance_text(noise * each.variances[tone]) for each in (ours, uniform))
        rows.append((f"Variance at {schedule.frequencies_hz[tone]:.6g} Hz", *variances))
    lines = [f"Variances are of G, for white noise of standard deviation {design.noise_std:g} on the output."]
    if len(worst) < len(ours.variances):
        lines.append(f"These are the {len(worst)} least accurate of {len(ours.variances)} tones.")
    lines.append(f"D-efficiency: at least {math.floor(design.efficiency_bound * 1e4) / 100:g}% of the best possible.")
    if design.density:
        lines.append(f"The density is within {design.density.gap:.1e} of the optimum, by the equivalence theorem.")
    if (needed := design.uniform_samples_needed) and needed > len(schedule):
        lines.append(f"Uniform sampling needs about {needed:,} samples for the same total variance.")
    elif needed:
        lines.append("Uniform sampling has no more total variance with as many samples.")
    title = f"{len(schedule):,} instants in {schedule.window_s:g} s, on ticks of {schedule.tick_s:g} s"
    return [Table(f"{title} ({schedule.method})", ("", "this schedule", "uniform"), rows, 1), "\n".join(lines)]


def variance_text(value: float) -> str:
    return "singular" if math.isinf(value) else f"{value:.3g}"


def design_schedule(
    config: ConfigSource,
    *,
    extend: ScheduleSource | None = None,
    instants: ScheduleSource | None = None,
    on_progress: Callable[[float], object] | None = None,
) -> Design:
    """Design a schedule under the limits of the config and of its driver. No device is needed.

    Args:
        config: A config, or what `load_config` takes. Its [design] section chooses the method.
        extend: A schedule whose instants all stay; new ones are added, up to `sampling.samples`.
        instants: A schedule or a plain list made elsewhere, to be judged as it is.
        on_progress: Called now and then with the share of the search that is done.
    """
    if extend is not None and instants is not None:
        raise InputError("--extend adds to a schedule and --instants leaves it as it is. Choose one.")
    config = load_run_config(config)
    problem, schedule, density = _find(config, extend, instants, on_progress or (lambda _: None))
    model, count, gram = problem.model, problem.count, problem.model.gram(schedule.ticks)
    rules = Constraints.of(config.sampling, driver_for(config).limits(), schedule.tick_s)
    ours, uniform = Accuracy.of(model, gram, count), quality.uniform_accuracy(model, rules.last_tick, count)
    bound = quality.efficiency_bound(problem, gram, density)
    spread = _spread_of(config, is_given=instants is not None)
    warnings = _notes(problem, schedule, density) + [NO_GAIN] * (instants is None and _is_undesigned(config))
    warnings += quality.conditioning_warnings(model, gram, count) or blindness_warnings(problem, schedule.ticks, spread)
    warnings += quality.advice(
        model,
        ours,
        uniform,
        # Whoever asks for a spread wants more than information, which is all that uniform sampling may match.
        is_optimised=instants is None and schedule.method not in _UNOPTIMISED and not spread,
        uniform_fits=rules.violation(even_ticks(rules.last_tick, count)) is None,
    )
    record = {**schedule.design, "information": ours.information, "efficiency_bound": bound}
    return Design(
        schedule=replace(schedule, frequencies_hz=model.tones_hz, window_s=model.window_s, design=record),
        accuracy=ours,
        efficiency_bound=bound,
        uniform=uniform,
        uniform_samples_needed=quality.uniform_samples_needed(model, rules.last_tick, count, uniform, ours),
        density=density,
        warnings=tuple(warnings),
        noise_std=config.design.noise_std or 1.0,
    )


def schedule_to_run(config: Config, source: ScheduleSource | None) -> tuple[Schedule, tuple[DaqWarning, ...]]:
    """The given schedule, checked, or a new one; with only the warnings that bear on the run."""
    problem, schedule, _ = _find(config, None, source, lambda _: None)
    faults = []
    if problem.count * problem.model.size <= _MOST_CHECKED:
        faults = quality.conditioning_warnings(problem.model, problem.model.gram(schedule.ticks), problem.count)
    # Instants made elsewhere are judged in any case: they may be on trial for a real rig.
    if not faults and (schedule.method == "imported" or _may_meet_unknown_tones(config)):
        faults = blindness_warnings(problem, schedule.ticks, _spread_of(config, is_given=source is not None))
    return schedule, (*_notes(problem, schedule, None), *faults)


def _may_meet_unknown_tones(config: Config) -> bool:
    plant = config.plant
    return config.driver.kind != "simulator" or (plant is not None and any([*plant.hum_v, *plant.nonlinearity]))


def _is_undesigned(config: Config) -> bool:
    return driver_for(config).limits().free_running and "method" not in config.design.model_fields_set


def _spread_of(config: Config, *, is_given: bool) -> float | None:
    """None for a schedule on which design.spread has no effect."""
    has_no_effect = is_given or config.design.method in methods.FOR_COMPARISON or _is_undesigned(config)
    return None if has_no_effect else config.design.spread


def _find(
    config: Config, extend: ScheduleSource | None, instants: ScheduleSource | None, progress: Progress
) -> tuple[Problem, Schedule, Density | None]:
    limits, sampling, settings = driver_for(config).limits(), config.sampling, config.design
    if instants is not None:
        schedule = schedule_for(instants, config, limits)
        rules = Constraints.of(sampling, limits, schedule.tick_s)
        return Problem(methods.model_for(config, rules.tick_s), rules, len(schedule)), schedule, None
    if _is_undesigned(config):
        settings = settings.model_copy(update={"method": "random"})  # an even choice would let tones alias
        if sampling.samples is None and settings.target_std is None:
            every = min(Constraints.of(sampling, limits).last_tick + 1, limits.max_samples)
            sampling = sampling.model_copy(update={"samples": every})
    if (sampling.samples is None) == (settings.target_std is None):
        raise InputError("sampling.samples: give either this or design.target_std, which chooses it, and not both.")
    if (settings.method, settings.criterion) == ("greedy", "A"):
        raise InputError('design.criterion: the greedy rule knows only "D". Use the exchange method for "A".')
    rules = Constraints.of(sampling, limits)
    model = methods.model_for(config, rules.tick_s)
    kept = np.empty(0, np.int64)
    if extend is not None:
        earlier = schedule_for(extend, config, limits, to_extend=True)
        if not (multiple := whole_multiple(earlier.tick_s, rules.tick_s)):
            raise InputError(f"sampling.tick_s: the schedule to extend has a tick of {earlier.tick_s:g} s. Use that.")
        kept = earlier.ticks * multiple
    problem = methods.checked_problem(model, rules, sampling.samples or max(model.size, len(kept) + 1), kept)
    methods.check_distinguishable(model, problem.region)
    if sampling.samples:
        ticks, density = methods.solve(problem, settings, progress)
    else:
        problem, ticks, density = methods.solve_for_target(model, rules, kept, settings, progress)
    assert rules.violation(ticks) is None, rules.violation(ticks)
    asked = {name: value for name, value in config.to_dict().items() if name in ("sampling", "design", "nuisance")}
    return problem, Schedule(ticks, rules.tick_s, sampling.window_s, model.tones_hz, settings.method, asked), density


def _notes(problem: Problem, schedule: Schedule, density: Density | None) -> list[DaqWarning]:
    notes = []
    if rounded_by_s := schedule.design.get("rounded_by_s"):
        message = f"The listed instants were moved by up to {rounded_by_s:.3g} s, onto ticks of {schedule.tick_s:g} s."
        notes.append(DaqWarning("rounded-instants", message, "The estimate uses the times that are really sampled."))
    if problem.is_cut:
        region = problem.region
        span = f"{region.firsts[0] * schedule.tick_s:g} to {region.lasts[-1] * schedule.tick_s:g} s"
        message = f"A blackout is longer than sampling.max_gap_s, so only {span} of the window is used."
        notes.append(DaqWarning("window-cut", message, "Raise max_gap_s to use all of it."))
    if density and density.gap >= CERTIFIED_GAP:
        message = f"The density is proved to be within {density.gap:.2g} of the optimum, not {CERTIFIED_GAP:g}."
        notes.append(DaqWarning("not-certified", message, "Raise design.effort."))
    return notes
