"""The one test of whether repeats of a line differ by more than their errors."""

import numpy as np

from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.thresholds import FALSE_ALARM_RATE, VARIANCE_MARGIN


def disagree(squares: Floats, surplus: Ints, degrees_of_freedom: Floats, rate: float = FALSE_ALARM_RATE) -> Bools:
    """For each row, whether its worst line or all its lines together scatter beyond chance.

    At each line, `squares` is the sum of |repeat - fitted value|^2 over each repeat's unwidened variance, and `surplus`
    is the number of repeats less that of the values fitted. Their ratio (Birge's, squared) follows
    F(2 surplus, degrees_of_freedom).
    """
    from scipy.special import fdtrc

    tested = (surplus > 0) & np.isfinite(squares) & (degrees_of_freedom > 0)
    found = np.zeros(len(squares), np.bool_)
    for row in np.flatnonzero(tested.any(1)):
        sums, counts, freedom = (each[row, tested[row]] for each in (squares, surplus, degrees_of_freedom))
        of_worst = fdtrc(2 * counts, freedom, sums / counts / VARIANCE_MARGIN).min() * len(sums)
        of_all = fdtrc(2 * counts.sum(), np.median(freedom), sums.sum() / counts.sum() / VARIANCE_MARGIN)
        found[row] = min(of_worst, of_all) * len(squares) < rate
    return found


def excess_variance(squares: Floats, surplus: Ints, degrees_of_freedom: Floats) -> Floats:
    """The factor on each line's variance. Where a row's repeats disagree, it is that line's scatter or the typical."""
    factors = np.ones(squares.shape)
    for row in np.flatnonzero(disagree(squares, surplus, degrees_of_freedom)):
        scatter = np.where(surplus[row] > 0, squares[row] / np.maximum(surplus[row], 1), np.nan)
        factors[row] = np.fmax(scatter, max(1.0, np.nanmedian(scatter)))
    return factors
