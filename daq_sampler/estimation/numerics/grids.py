"""Grids that instants or readings lie on, and the aliases that they make."""

import numpy as np

from daq_sampler.arrays import Floats


def grid_step(values: Floats) -> float:
    """The step of the grid that the values lie on, such as a timer's tick or a converter's code. 0 if there is none."""
    rounding = 16 * np.spacing(np.abs(values).max(initial=0))
    gaps = np.sort(np.diff(np.sort(values)))
    gaps = gaps[gaps > rounding]
    step = gaps[0] if len(gaps) else 0.0
    while step > 100 * rounding:
        multiples = np.rint(gaps / step)
        remainders = np.abs(gaps - step * multiples)
        off = remainders > 0.02 * step
        if not off.any():
            return float(gaps.sum() / multiples.sum())
        step = remainders[off][0]
    return 0.0


def converter_noise(values: Floats) -> float:
    """A little more than the rms error of rounding to the step that the values lie on, which is 0.29 steps."""
    return 0.4 * grid_step(values)


def folded(frequencies_hz: Floats, grid_s: float) -> Floats:
    """The lowest aliases on a grid of instants."""
    return np.abs(frequencies_hz - np.rint(frequencies_hz * grid_s) / grid_s) if grid_s else frequencies_hz
