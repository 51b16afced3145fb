"""A start for the exchange search: instants that follow the best density that the gaps allow."""

import math

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.design.criterion import DesignModel, squared_lengths
from daq_sampler.design.density import weighted_gram
from daq_sampler.design.problem import Problem

_WORK = 3e9
_FEWEST_STEPS, _MOST_STEPS = 20, 200
_MOST_ELEMENTS = 8_000_000
_FEWEST_CELLS, _MOST_COARSE_CELLS = 16, 200


class _FineCells:
    """Cells so short that one tick stands for each."""

    jitter = 0.1

    def __init__(self, problem: Problem, count: int) -> None:
        numbers = (np.arange(count) + 0.5) * (problem.region.count / count)
        self.count, self._rows = count, problem.model.rows(problem.region.ticks(numbers.astype(np.int64)))

    def gram(self, samples: Floats) -> Floats:
        return weighted_gram(self._rows, samples)

    def gains(self, root: Floats) -> Floats:
        return squared_lengths(self._rows @ root)


class _CoarseCells:
    """Cells that span many cycles, so that only the slow beats between close tones shape the density."""

    jitter = 0.5  # even steps within a cell could alias

    def __init__(self, problem: Problem, count: int, rng: np.random.Generator, effort: float) -> None:
        model = problem.model
        wanted = effort * min(200 * model.size, 4 * problem.count + count)
        ticks = problem.region.spread(max(int(wanted), min(4 * count, problem.count)), rng)
        self.count = count
        self._moments = np.array([model.gram(part) / len(part) for part in np.array_split(ticks, count)])

    def gram(self, samples: Floats) -> Floats:
        return np.tensordot(samples, self._moments, 1)

    def gains(self, root: Floats) -> Floats:
        return np.tensordot(self._moments, root @ root.T)


def shaped_ticks(problem: Problem, rng: np.random.Generator, effort: float) -> Ints | None:
    """Sorted ticks at the density's quantiles. None if there are too many tones to work it out quickly.

    `effort`, up to 1, scales the work.
    """
    model, region = problem.model, problem.region
    fine = int(min(region.count, max(2000, 8 * model.top_hz * model.tick_s * region.count)))
    coarse = min(_MOST_COARSE_CELLS, _MOST_ELEMENTS // model.size**2, problem.added // 20)
    cells: _FineCells | _CoarseCells
    if (steps := int(effort * _WORK / (fine * model.size * (model.size + 200)))) >= _FEWEST_STEPS:
        cells = _FineCells(problem, fine)
    elif coarse >= _FEWEST_CELLS:
        cells, steps = _CoarseCells(problem, coarse, rng, effort), math.ceil(effort * 2 * _FEWEST_STEPS)
    else:
        return None
    samples = _best_samples(problem, model, cells, min(steps, _MOST_STEPS))
    shares = np.arange(problem.added) + 0.5 + rng.uniform(-cells.jitter, cells.jitter, problem.added)
    numbers = np.interp(shares, np.append(0, np.cumsum(samples)), np.linspace(0, region.count, cells.count + 1))
    return region.ticks(np.minimum(numbers.astype(np.int64), region.count - 1))


def _best_samples(problem: Problem, model: DesignModel, cells: _FineCells | _CoarseCells, steps: int) -> Floats:
    """How many samples each cell should hold, by multiplicative steps between a floor and a cap."""
    width, even, max_gap = problem.region.count / cells.count, problem.added / cells.count, problem.rules.max_gap_ticks
    anchors = len(problem.anchors) / cells.count
    most = max(even, width / problem.sustained_gap_ticks - anchors)
    least = min(even, width / max_gap) if max_gap else 1e-9 * even
    samples, given = np.full(cells.count, even), model.gram(problem.given)
    for _ in range(steps):
        gains = np.maximum(cells.gains(model.sensitivity_root(given + cells.gram(samples))), 0)
        samples = samples * (gains if model.criterion == "D" else np.sqrt(gains))
        for _ in range(8):
            samples = np.clip(samples * (problem.added / samples.sum()), least, most)
    scaled: Floats = samples * (problem.added / float(samples.sum()))
    return scaled
