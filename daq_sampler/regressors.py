"""The one definition of the regressors, shared by the design and the estimator.

Columns are [1, sqrt2 cos(w_1 t) .. sqrt2 cos(w_M t), sqrt2 sin(w_1 t) .. sqrt2 sin(w_M t)]: a unitary change
of the complex exponentials, so determinants are the same and every row has squared length 2M + 1.
"""

import math
from typing import Any

import numpy as np

from daq_sampler.arrays import Floats


def regressors(times_s: Floats, frequencies_hz: Floats, dtype: type[np.floating[Any]] = np.float64) -> Floats:
    """One row for each time, 2M + 1 columns."""
    cycles = np.multiply.outer(times_s, frequencies_hz)
    cycles -= np.rint(cycles)
    angles, tones = cycles.astype(dtype, copy=False) * (2 * math.pi), len(frequencies_hz)
    rows = np.ones((len(times_s), 2 * tones + 1), dtype)
    rows[:, 1 : tones + 1] = math.sqrt(2) * np.cos(angles)
    rows[:, tones + 1 :] = math.sqrt(2) * np.sin(angles)
    return rows


def drift_regressors(times_s: Floats, order: int, span_s: tuple[float, float]) -> Floats:
    """Legendre polynomials of degree 1 to `order` over the span, each with a mean square of 1."""
    position = 2 * (times_s - span_s[0]) / (span_s[1] - span_s[0]) - 1
    scaled: Floats = np.polynomial.legendre.legvander(position, order) * np.sqrt(2 * np.arange(order + 1) + 1)
    return scaled[:, 1:]
