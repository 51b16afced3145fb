"""How high, low and steep a waveform gets. These are true bounds, not values seen on a grid."""

import math
from fractions import Fraction

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.waveform import Waveform, tones_on_grid

_POINTS_PER_CYCLE = 16
_CHUNK_POINTS = 1 << 20
_MOST_GRID_WORK = 4e9  # points times (tones + 60): a second or two
_MOST_REFINED = 2e6  # points times tones, in each chunk
_SUBSTEPS = 32


def distinct_span_s(frequencies_hz: Floats, duration_s: float) -> float:
    """The tones' common period if they repeat within `duration_s`, and otherwise that duration."""
    cycles = 1
    for ratio in frequencies_hz / frequencies_hz[0]:
        fraction = Fraction(ratio).limit_denominator(10_000)
        cycles = math.lcm(cycles, fraction.denominator)
        slip_cycles = abs(ratio - fraction) * frequencies_hz[0] * duration_s
        if slip_cycles > 1e-7 or cycles > duration_s * frequencies_hz[0]:
            return duration_s
    return float(cycles / frequencies_hz[0])


def voltage_range(waveform: Waveform) -> tuple[float, float]:
    """The lowest and highest voltage. A ramp, whenever it comes, stays between the idle level and the tones."""
    below_v, above_v = _largest(waveform, -waveform.phasors_v), _largest(waveform, waveform.phasors_v)
    return min(waveform.idle_v, waveform.offset_v - below_v), max(waveform.idle_v, waveform.offset_v + above_v)


def steepest_slope_v_per_s(waveform: Waveform) -> float:
    """The largest |du/dt|, allowing for a ramp down at the worst moment."""
    if waveform.ramp_s == 0:
        return math.inf
    slopes = 2j * np.pi * np.asarray(waveform.frequencies_hz) * waveform.phasors_v
    tones = max(_largest(waveform, slopes), _largest(waveform, -slopes))
    ramp = math.pi / (2 * waveform.ramp_s) * max(abs(level - waveform.idle_v) for level in voltage_range(waveform))
    # The largest value of tones (1 + cos x) / 2 + ramp sin x.
    return tones / 2 + math.hypot(tones / 2, ramp)


def _largest(waveform: Waveform, phasors: Complexes) -> float:
    """An upper bound on Re(sum(X exp(j w t))) over the run. Where the search is too long, the sum of |X|."""
    frequencies_hz, ceiling = np.asarray(waveform.frequencies_hz), float(np.abs(phasors).sum())
    step_s = 1 / (_POINTS_PER_CYCLE * frequencies_hz.max())
    points = math.ceil(distinct_span_s(frequencies_hz, waveform.stop_s - waveform.start_s) / step_s) + 1
    if points * (len(phasors) + 60) > _MOST_GRID_WORK:
        return ceiling
    # A peak is at most half a step from a grid point, and the curvature limits how far it can rise above it.
    margin = float(np.abs(phasors) @ (2 * np.pi * frequencies_hz * step_s) ** 2) / 8
    substeps = np.exp(2j * np.pi * np.outer(frequencies_hz, step_s * np.linspace(-0.5, 0.5, _SUBSTEPS + 1)))
    bound = -math.inf
    for first in range(0, points, _CHUNK_POINTS):
        first_s = waveform.start_s + first * step_s
        values = tones_on_grid(frequencies_hz, phasors, first_s, step_s, min(_CHUNK_POINTS, points - first))
        near_s = first_s + step_s * np.flatnonzero(values + margin > max(bound, float(values.max())))
        if len(near_s) * len(phasors) > _MOST_REFINED:
            bound = max(bound, float(values.max()) + margin)
        elif len(near_s):
            fine = (phasors * np.exp(2j * np.pi * (np.outer(near_s, frequencies_hz) % 1))) @ substeps
            bound = max(bound, float(fine.real.max()) + margin / _SUBSTEPS**2)
    return min(ceiling, float(bound))
