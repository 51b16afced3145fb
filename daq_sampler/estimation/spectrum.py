"""Fourier sums over irregular instants, accurate enough to find peaks."""

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.estimation.rotations import slices

OVERSAMPLING = 3
"""Points to each 1 / span of frequency."""
_BAND_POINTS = 1 << 18


def power(times_s: Floats, weights: Floats, first_hz: float, step_hz: float, count: int) -> Floats:
    """|sum(weights exp(-j 2 pi f t))|^2 at `count` even steps of f, within about 1% of the peak amplitude."""
    powers = np.empty(count, np.float32)
    size = 2 << (min(count, _BAND_POINTS) - 1).bit_length()
    position = times_s * step_hz % 1 * size
    cell, x = position.astype(np.intp), position % 1
    # Spread onto an even grid with a cubic B-spline, transform, and divide the spline out again.
    spline = np.array([(1 - x) ** 3, 4 - 3 * x * x * (2 - x), 1 + 3 * x * (1 + x - x * x), x**3]) / 6
    cells = ((cell + np.arange(-1, 3)[:, None]) % size).ravel()
    for band in slices(count, _BAND_POINTS):
        width = len(powers[band])
        offsets = np.arange(width) - width // 2
        centre_hz = first_hz + step_hz * (band.start + width // 2)
        spread = (spline * (weights * np.exp(-2j * np.pi * (centre_hz * times_s % 1)))).ravel()
        grid = np.bincount(cells, spread.real, size) + 1j * np.bincount(cells, spread.imag, size)
        powers[band] = (np.abs(np.fft.fft(grid)[offsets]) / np.square(np.square(np.sinc(offsets / size)))) ** 2
    return powers


def peaks(values: Floats, most: int) -> Ints:
    """Where the highest local maxima are, highest first."""
    found = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])) + 1
    if len(found) > most:
        found = found[np.argpartition(-values[found], most)[:most]]
    return found[np.argsort(-values[found])]


def interpolated(powers: Floats, at: Ints) -> Floats:
    """The peaks' positions between the points, by a parabola."""
    left, middle, right = (np.sqrt(powers[at + shift].astype(np.float64)) for shift in (-1, 0, 1))
    bend = 2 * middle - left - right
    return np.asarray(at + np.clip(np.divide(right - left, 2 * bend, out=np.zeros(len(at)), where=bend > 0), -0.5, 0.5))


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


def folded(frequencies_hz: Floats, grid_s: float) -> Floats:
    """The lowest aliases on a grid of instants."""
    return np.abs(frequencies_hz - np.rint(frequencies_hz * grid_s) / grid_s) if grid_s else frequencies_hz


def nearest(rising: Floats, values: Floats) -> Ints:
    """The index of the entry that is closest to each value."""
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, values)
