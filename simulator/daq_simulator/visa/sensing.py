"""What a digitiser finds on the bench."""

import numpy as np

from daq_sampler.arrays import Floats
from daq_simulator.bench import Bench

_OUTER_NODE = 0.15**0.5  # of three-point Gauss-Legendre quadrature, as a part of the aperture
_OUTER_WEIGHT = 5 / 18


def mean_over(bench: Bench, channel: int | None, middles_s: Floats, aperture_s: float) -> Floats:
    """The signal's mean over each aperture, plus one reading's worth of disturbance. None is an open input."""
    if channel is None:
        return np.zeros(len(middles_s))
    volts = bench.read(channel, middles_s)
    if aperture_s:
        early, middle, late = (bench.clean(channel, middles_s + k * _OUTER_NODE * aperture_s) for k in (-1, 0, 1))
        volts = volts + bench.gain(channel) * _OUTER_WEIGHT * (early - 2 * middle + late)
    return volts


def first_trigger_s(bench: Bench, armed_s: float) -> float | None:
    """The first pulse on the trigger line that an instrument armed at that time would catch."""
    return next((time_s for time_s in bench.triggers_s if time_s >= armed_s), None)
