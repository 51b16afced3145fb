"""Likelihood-ratio tests of further regressors.

Evidence is twice the logarithm of a likelihood ratio, so under noise alone it follows chi-square.
"""

import numpy as np
from scipy.special import chdtri

from daq_sampler.arrays import Bools, Floats


def threshold(columns: int, false_alarm_rate: float) -> float:
    """The evidence that noise alone gives for this many more columns, at this rate."""
    return float(chdtri(columns, false_alarm_rate))


def evidence(share_explained: Floats | float, columns: int, degrees_of_freedom: int) -> Floats:
    """The F test of more columns that explain a share of the residual, on chi-square's scale (Bartlett)."""
    return -(degrees_of_freedom - columns / 2 - 1) * np.log1p(-np.minimum(share_explained, 1 - 1e-15))


def peak_threshold(cycles: float, false_alarm_rate: float) -> float:
    """For the highest peak of a periodogram, which has about 4 chances for each of its independent points."""
    return threshold(2, false_alarm_rate / (4 * max(cycles, 1)))


def discoveries(p_values: Floats, false_discovery_rate: float) -> Bools:
    """Which of many tests to believe (Benjamini and Hochberg)."""
    rising = np.sort(p_values)
    passed = rising[rising <= false_discovery_rate * np.arange(1, len(rising) + 1) / max(len(rising), 1)]
    return np.asarray(p_values <= passed.max(initial=-1.0))
