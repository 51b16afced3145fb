"""Fourier sums over irregular instants, by non-uniform FFT: finufft's, or a slower one where that is missing."""

from functools import cache
from typing import Any

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.numerics.rotations import chunk_rows, rotations, slices

OVERSAMPLING = 3
"""Points of a periodogram to each 1 / span of frequency."""

_BAND_POINTS = 1 << 19
_TERMS_FOR_A_CALL = 50_000  # what a transform costs, in terms of the direct sum
_TERMS_FOR_A_POINT = 20
_TERMS_FOR_A_CYCLE = 30
_MOST_CYCLES = 1 << 19  # in one transform, whose grid has about four points for each


def fourier_sums(points: Floats, weights: Complexes | Floats, targets: Floats) -> Complexes:
    """sum(weight exp(-j 2 pi point target)) for each target and each column of `weights`, to about 1e-13.

    Points are times and targets frequencies, or the other way round.
    """
    cycles = float(np.ptp(points) * np.ptp(targets))
    each = _TERMS_FOR_A_POINT * (len(points) + len(targets)) + _TERMS_FOR_A_CYCLE * cycles
    cost = _TERMS_FOR_A_CALL + each * (1 + weights.shape[1]) / 2
    if cycles == 0 or len(points) * len(targets) < cost:
        return _direct_sums(points, weights, targets)
    if cycles > _MOST_CYCLES and len(points) >= len(targets):
        low = points < (points.min() + points.max()) / 2
        return fourier_sums(points[low], weights[low], targets) + fourier_sums(points[~low], weights[~low], targets)
    if cycles > _MOST_CYCLES:
        low = targets < targets.min() + np.ptp(targets) / 2
        sums = np.empty((len(targets), weights.shape[1]), np.complex128)
        for half in (low, ~low):
            sums[half] = fourier_sums(points, weights, targets[half])
        return sums
    # finufft refuses a tolerance that the rounding of the phases would not let it keep.
    tolerance = max(1e-13, 1e-15 * cycles)
    if not (finufft := _finufft()):
        from daq_sampler.estimation.numerics.gridding import uneven_sums  # brings in scipy

        return uneven_sums(points, weights, targets, tolerance)
    strengths = np.ascontiguousarray(weights.T, np.complex128)
    transformed = finufft.nufft1d3(
        np.ascontiguousarray(points, np.float64),
        strengths,
        2 * np.pi * targets,
        eps=tolerance,
        isign=-1,
        nthreads=1,
        upsampfac=2.0,
    )
    return np.asarray(transformed).reshape(len(strengths), -1).T


@cache
def _finufft() -> Any:
    try:
        import finufft
    except (ImportError, OSError):
        return None
    return finufft


def _direct_sums(points: Floats, weights: Complexes | Floats, targets: Floats) -> Complexes:
    """In pieces along the longer of the two."""
    sums = np.zeros((len(targets), weights.shape[1]), np.complex128)
    if len(points) >= len(targets):
        for rows in slices(len(points), chunk_rows(2 * len(targets))):
            sums += rotations(points[rows], targets).T @ weights[rows]
    else:
        for rows in slices(len(targets), chunk_rows(2 * len(points))):
            sums[rows] = rotations(targets[rows], points) @ weights
    return sums


def periodogram(times_s: Floats, weights: Floats, first_hz: float, step_hz: float, count: int) -> Floats:
    """|sum(weights exp(-j 2 pi f t))|^2 at `count` even steps of f, within about 0.1% of the peak amplitude."""
    powers, turns = np.empty(count, np.float32), times_s * step_hz % 1
    for band in slices(count, _BAND_POINTS):
        width = len(powers[band])
        centre_hz = first_hz + step_hz * (band.start + width // 2)
        shifted = weights * np.exp(-2j * np.pi * (centre_hz * times_s % 1))
        if finufft := _finufft():
            sums = finufft.nufft1d1(2 * np.pi * turns, shifted, width, eps=1e-3, isign=-1, nthreads=1)
        else:
            from daq_sampler.estimation.numerics.gridding import even_sums  # brings in scipy

            sums = even_sums(turns, shifted, width, 1e-3)
        powers[band] = sums.real**2 + sums.imag**2
    return powers


def highest_peaks(values: Floats, most: int) -> Ints:
    """Where the highest local maxima are, highest first."""
    found = np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])) + 1
    if len(found) > most:
        found = found[np.argpartition(-values[found], most)[:most]]
    return found[np.argsort(-values[found])]


def interpolated_peaks(powers: Floats, at: Ints) -> Floats:
    """The peaks' positions between the points, by a parabola."""
    left, middle, right = (np.sqrt(powers[at + shift].astype(np.float64)) for shift in (-1, 0, 1))
    bend = 2 * middle - left - right
    return np.asarray(at + np.clip(np.divide(right - left, 2 * bend, out=np.zeros(len(at)), where=bend > 0), -0.5, 0.5))
