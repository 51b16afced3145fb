"""Readings that were not taken at their stated times. They leave a residual that follows the signal's slope."""

import math

import numpy as np
from scipy.special import ndtri

from daq_sampler.arrays import Floats
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.thresholds import FEWEST_TO_TEST

_BLOCKS = 32
_SHARE_THAT_MATTERS = 0.1  # of the residual's power


def timing_error_s(white: Regression, false_alarm_rate: float, floor: float) -> float:
    """The rms error of the times, or 0 if none shows above the `floor`.

    The squared residual must rise with the squared slope, and more than with the squared signal, as it would for a
    gain that varies. The tests are on ranks, since both squares have long tails.
    """
    if white.exact or white.degrees_of_freedom < FEWEST_TO_TEST:
        return 0.0
    times_s, squares = white.basis.times_s, white.residual**2 * len(white.residual) / white.degrees_of_freedom
    steepness, level = white.multisine.slope(times_s) ** 2, white.multisine.at(times_s) ** 2
    by_residual, by_steepness, by_level = map(_centred_ranks, (squares, steepness, level))
    if _z_score(by_residual * by_steepness) < -ndtri(false_alarm_rate):
        return 0.0
    if _z_score(by_residual * (by_steepness - by_level)) < -ndtri(math.sqrt(false_alarm_rate)):
        return 0.0
    steep = steepness > np.median(steepness)
    variance_s2 = (squares[steep].mean() - squares[~steep].mean()) / (
        steepness[steep].mean() - steepness[~steep].mean()
    )
    matters = variance_s2 * steepness.mean() > max(_SHARE_THAT_MATTERS * squares.mean(), floor**2)
    return math.sqrt(variance_s2) if matters else 0.0


def _centred_ranks(values: Floats) -> Floats:
    ranks: Floats = np.argsort(np.argsort(values)) / (len(values) - 1) - 0.5
    return ranks


def _z_score(products: Floats) -> float:
    """Of their mean. Neighbours may be alike, so their scatter is measured between blocks as well."""
    centred = products - products.mean()
    block_sums = np.bincount(np.arange(len(products)) * _BLOCKS // len(products), centred)
    return float(products.sum() / math.sqrt(max(centred @ centred, block_sums @ block_sums, 1e-300)))
