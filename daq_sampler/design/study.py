"""The paper's Monte Carlo study: least squares on noisy steady-state samples, beside what theory predicts."""

import math
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.design.criterion import DesignModel, is_singular


@dataclass(frozen=True)
class StudyPoint:
    """One method at one size. FIM is the paper's Phi^H Phi; simulation gets it from the spread of the estimates."""

    method: str
    samples: int
    total_variance: float
    simulated_total_variance: float
    log10_det_fim: float
    """Of det(FIM / N)."""
    simulated_log10_det_fim: float


def study_point(
    method: str,
    model: DesignModel,
    schedules: list[Ints],
    truth: Floats,
    noise_std: float,
    runs: int,
    rng: np.random.Generator,
) -> StudyPoint:
    """Share `runs` among the `schedules`. `truth` holds the noise-free output's coefficients."""
    count, reported = len(schedules[0]), model.weights > 0
    scale = np.sqrt(model.weights[reported])
    errors, expected = [], np.zeros((len(scale), len(scale)))
    for ticks in schedules:
        rows = model.rows(ticks)
        if is_singular(rows.T @ rows):
            return StudyPoint(method, count, math.inf, math.inf, -math.inf, -math.inf)
        solver = np.linalg.pinv(rows)[reported] * scale[:, None]
        expected += solver @ solver.T / len(schedules)
        for _ in range(runs // len(schedules)):
            errors.append(solver @ (rows @ truth + rng.normal(0, noise_std, count)) - truth[reported] * scale)
    seen = np.transpose(errors) @ np.array(errors) / (len(errors) * noise_std**2)
    # The determinant of a sample covariance is too small on average, by a known factor.
    bias = _log_det_bias(len(errors), len(scale))
    return StudyPoint(
        method=method,
        samples=count,
        total_variance=noise_std**2 * float(np.trace(expected)),
        simulated_total_variance=noise_std**2 * float(np.trace(seen)),
        log10_det_fim=-float(np.linalg.slogdet(count * expected)[1]) / math.log(10),
        simulated_log10_det_fim=-(float(np.linalg.slogdet(count * seen)[1]) - bias) / math.log(10),
    )


def _log_det_bias(runs: int, terms: int) -> float:
    from scipy.special import digamma

    return float(np.sum(digamma((runs - np.arange(terms)) / 2) + math.log(2 / runs))) if runs >= terms else math.nan
