"""Comparing the design methods on a config, as the paper does."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.schema import Config, ConfigSource, load_run_config
from daq_sampler.constraints import Constraints
from daq_sampler.design import concentration, methods
from daq_sampler.design.criterion import DesignModel
from daq_sampler.design.density import FULL_BUDGET, solve_density
from daq_sampler.design.feasible import Feasible, capacity
from daq_sampler.design.region import Region
from daq_sampler.design.study import StudyPoint, study_point
from daq_sampler.errors import InputError
from daq_sampler.excitation.building import amplitudes_v
from daq_sampler.jobs.devices import driver_for, true_response

METHODS = ("uniform", "random", "greedy", "exchange")
RISK = 0.05
_SIZES = 12
_MOST_RUNS = 100_000
_MOST_WORK = 3e11  # runs times samples times terms squared
_BOUNDS = {"lemma-3": concentration.bernstein_bound, "chernoff": concentration.chernoff_bound}


@dataclass(frozen=True)
class RandomBound:
    """For instants drawn independently from the optimal density, with a risk of 5%."""

    name: str
    fewest_samples: int
    """Below this the bound says nothing."""
    samples: int
    total_variance: float
    """The bound at `samples`; infinite where it says nothing."""


@dataclass(frozen=True)
class Comparison:
    runs: int
    noise_std: float
    points: tuple[StudyPoint, ...]
    bounds: tuple[RandomBound, ...]

    def to_json(self) -> dict[str, Any]:
        """What `compare --json` prints."""
        return asdict(self)


def compare_designs(
    config: ConfigSource,
    *,
    samples: Sequence[int] | None = None,
    runs: int = 500,
    on_progress: Callable[[float], object] | None = None,
) -> Comparison:
    """Simulate uniform, random, greedy and exchange schedules of several sizes.

    Args:
        config: A config, or what `load_config` takes. The noise is design.noise_std, plant.noise_std or else 1.
        samples: The sizes. By default, twelve from the fewest possible to twice `sampling.samples`.
        runs: Monte Carlo runs for each method and size.
        on_progress: Called now and then with the share of the work that is done.
    """
    config = load_run_config(config)
    rules = Constraints.of(config.sampling, driver_for(config).limits())
    model = methods.model_for(config, rules.tick_s)
    sizes = np.unique(_default_sizes(config, model, rules) if samples is None else samples).tolist()
    if not sizes or not all(isinstance(size, int) for size in sizes):
        raise InputError(f"samples: {samples!r} is not a list of whole numbers. Give one like [9, 20, 50].")
    if not 2 <= runs <= _MOST_RUNS or runs * sum(sizes) * (model.size + 30) ** 2 > _MOST_WORK:
        raise InputError(
            f"--runs: {runs:,} runs at up to {sizes[-1]:,} samples are too few or too many. "
            f"Use 2 to {_MOST_RUNS:,} runs, and fewer of them or smaller --samples for a large design."
        )
    problems = [methods.checked_problem(model, rules, size, np.empty(0, np.int64), "--samples") for size in sizes]
    methods.check_distinguishable(model, problems[0].region)
    noise_std = config.design.noise_std or (config.plant and config.plant.noise_std) or 1.0
    rng, truth, points = np.random.default_rng(config.design.seed), _true_coefficients(config, model), []
    for problem in problems:
        for method in METHODS:
            if method == "random":
                schedules = [problem.random(rng) for _ in range(runs)]
            else:
                settings = config.design.model_copy(update={"method": method, "effort": config.design.effort / 3})
                schedules = [methods.solve(problem, settings, lambda _: None)[0]]
            points.append(study_point(method, model, schedules, truth, noise_std, runs, rng))
            if on_progress:
                on_progress(len(points) / (len(METHODS) * len(problems)))
    return Comparison(runs, noise_std, tuple(points), _random_bounds(model, problems[0].region, sizes[-1], noise_std))


def _default_sizes(config: Config, model: DesignModel, rules: Constraints) -> list[int]:
    wanted = max(2 * model.size, 2 * (config.sampling.samples or 5 * model.size))
    largest = max(model.size, capacity(Feasible(rules).fits, wanted))
    return [round(size) for size in np.geomspace(model.size, largest, _SIZES)]


def _true_coefficients(config: Config, model: DesignModel) -> Floats:
    lines_hz = np.array([0.0, *model.tones_hz])
    response = true_response(config, lines_hz)[0] if config.plant else np.ones(len(lines_hz), complex)
    phasors = np.pad(response[1:] * amplitudes_v(config) / np.sqrt(2), (0, len(model.nuisance_hz)))
    return np.concatenate(
        [[response[0].real * model.offset_v], phasors.real, -phasors.imag, np.zeros(model.drift_order)]
    )


def _random_bounds(model: DesignModel, region: Region, samples: int, noise_std: float) -> tuple[RandomBound, ...]:
    # Both bounds need rows of a fixed length, which drift terms do not have.
    model = replace(model, drift_order=0, criterion="D")
    weakest = float(np.linalg.eigvalsh(solve_density(model, region, FULL_BUDGET / 50).moments)[0])
    return tuple(
        RandomBound(
            name,
            concentration.fewest_samples(bound, model.size, weakest, RISK),
            samples,
            noise_std**2 * float(model.weights.sum()) * bound(samples, model.size, weakest, RISK),
        )
        for name, bound in _BOUNDS.items()
    )
