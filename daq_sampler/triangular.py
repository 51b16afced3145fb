"""Triangular matrices, without scipy."""

import numpy as np

from daq_sampler.arrays import Floats


def triangular_inverse(upper: Floats) -> Floats:
    """By halves. numpy has no routine for it, and importing scipy takes longer than most fits."""
    if len(upper) <= 64:
        return np.linalg.inv(upper)
    half = len(upper) // 2
    inverse = np.zeros_like(upper)
    inverse[:half, :half] = triangular_inverse(upper[:half, :half])
    inverse[half:, half:] = triangular_inverse(upper[half:, half:])
    inverse[:half, half:] = -inverse[:half, :half] @ upper[:half, half:] @ inverse[half:, half:]
    return inverse
