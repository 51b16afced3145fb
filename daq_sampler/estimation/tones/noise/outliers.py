"""Readings far from the fit."""

import numpy as np
from scipy.special import stdtrit

from daq_sampler.arrays import Bools, Floats
from daq_sampler.estimation.numerics.grids import converter_noise
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.thresholds import FEWEST_TO_TEST, NEGLIGIBLE

_HUBER = 2.0
_MOST_STEPS = 200
_MEDIAN_TO_STD = 1.4826
_MEDIAN_EFFICIENCY = 0.37


def rounding_floor(values: Floats) -> float:
    """What a converter's steps, a file's digits or the arithmetic may leave in these values. Spikes do not raise it."""
    low, middle, high = np.quantile(values, (0.16, 0.5, 0.84))
    return max(NEGLIGIBLE * float(high - low) / 2, 1e-9 * abs(float(middle)), converter_noise(values))


def find_spikes(white: Regression, false_alarm_rate: float, floor: float) -> tuple[Bools, float]:
    """Which rows are spikes, and how far from the fit that makes them. Noise gives one at the `false_alarm_rate`.

    They are judged from Huber's fit, since least squares would bend towards them and spread them over the other rows.
    `floor` is the least noise that is believed.
    """
    rows = len(white.values)
    if white.degrees_of_freedom < FEWEST_TO_TEST or white.exact:
        return np.zeros(rows, np.bool_), np.inf
    residual = white.residual
    for _ in range(_MOST_STEPS):
        scale = max(_scale(residual, rows - white.degrees_of_freedom), floor)
        clipped = np.clip(residual, -_HUBER * scale, _HUBER * scale)
        step = clipped - white.project_out(clipped[:, None])[:, 0]
        residual = residual - step
        if np.abs(step).max() < 0.02 * scale:
            break
    # A row that is left out is judged by a fit without it, whose own error adds to the noise.
    standard_errors = -stdtrit(_MEDIAN_EFFICIENCY * white.degrees_of_freedom, false_alarm_rate / rows / 2)
    limit = standard_errors * scale * rows / white.degrees_of_freedom
    return np.abs(residual) > limit, float(limit)


def _scale(residual: Floats, unknowns: int) -> float:
    """From the median, without as many of the smallest as a fit could bring to nothing."""
    return _MEDIAN_TO_STD * float(np.quantile(np.abs(residual), 0.5 + 0.25 * unknowns / len(residual)))
