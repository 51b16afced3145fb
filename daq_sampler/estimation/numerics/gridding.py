"""The two non-uniform FFTs that the estimator needs, in numpy and scipy, for computers that finufft has no wheel for.

Points are spread on a grid twice as fine as the band needs, with a Kaiser-Bessel kernel whose transform is divided
out afterwards (Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41, 2019, section 3).
"""

import math

import numpy as np
from scipy import fft, sparse, special

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.estimation.numerics.rotations import slices

_SHAPE = 0.75 * math.pi  # for each grid point of the kernel's width; its transform then ends where the aliases begin
_POINTS_AT_ONCE = 1 << 16


def even_sums(turns: Floats, weights: Complexes, count: int, tolerance: float) -> Complexes:
    """sum(weight exp(-j 2 pi k turn)) for `count` whole numbers k from -(count // 2) on."""
    width, size, harmonics = _width(tolerance), fft.next_fast_len(2 * count), np.arange(count) - count // 2
    spectrum = fft.fft(_spread(turns * size, weights[:, None], size, width)[:, 0])
    return np.asarray(spectrum[harmonics] / _kernel_transform(harmonics / size, width))


def uneven_sums(points: Floats, weights: Complexes | Floats, targets: Floats, tolerance: float) -> Complexes:
    """sum(weight exp(-j 2 pi point target)) for each target and each column of `weights`."""
    middle, centre, width = (points.min() + points.max()) / 2, (targets.min() + targets.max()) / 2, _width(tolerance)
    step = 1 / (2 * np.ptp(targets))
    size = fft.next_fast_len(2 * math.ceil(np.ptp(points) / step + width + 2))
    shifted = weights * np.exp(-2j * np.pi * (centre * (points - middle) % 1))[:, None]
    grid = _spread((points - middle) / step, shifted, size, width)
    # The grid's own spectrum is wanted between its bins, which is the same trick the other way round.
    grid /= _kernel_transform(np.clip(fft.fftfreq(size), -0.25, 0.25), width)[:, None]
    spectrum, cycles = fft.fft(grid, axis=0, overwrite_x=True), (targets - centre) * step
    sums = np.vstack(
        [_kernels(cycles[rows] * size, size, width) @ spectrum for rows in slices(len(cycles), _POINTS_AT_ONCE)]
    )
    return np.asarray(sums * (np.exp(-2j * np.pi * (targets * middle % 1)) / _kernel_transform(cycles, width))[:, None])


def _width(tolerance: float) -> int:
    """Each grid point gives about a digit."""
    return 2 + math.ceil(-math.log10(tolerance))


def _spread(places: Floats, weights: Complexes, size: int, width: int) -> Complexes:
    grid = np.zeros((size, weights.shape[1]), np.complex128)
    for rows in slices(len(places), _POINTS_AT_ONCE):
        grid += _kernels(places[rows], size, width).T @ weights[rows]
    return grid


def _kernels(places: Floats, size: int, width: int) -> sparse.csr_array:
    """A row for each place, on a grid that wraps round."""
    columns = np.ceil(places - width / 2)[:, None] + np.arange(width)
    values = special.i0(_SHAPE * np.sqrt(np.maximum(width**2 - 4 * (columns - places[:, None]) ** 2, 0)))
    starts = np.arange(0, values.size + 1, width)
    return sparse.csr_array((values.ravel(), columns.astype(np.intp).ravel() % size, starts), (len(places), size))


def _kernel_transform(cycles: Floats, width: int) -> Floats:
    """At so many cycles for each grid point."""
    root = np.sqrt(_SHAPE**2 - (np.pi * cycles) ** 2)
    return np.asarray(np.sinh(width * root) / root)
