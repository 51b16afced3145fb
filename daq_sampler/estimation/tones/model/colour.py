"""Noise that is white in part and has a memory in part, and the filter that makes it white."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from daq_sampler.arrays import Floats

_WIDE = 32
_STRIDE = 64


@dataclass(frozen=True)
class Colour:
    """Noise of variance 1, of which `share` has the autocorrelation exp(-|lag| / time_s)."""

    time_s: float
    share: float


@dataclass(frozen=True)
class _Row:
    time_s: float
    values: Floats
    innovation: Floats
    variance: float


class Whitening:
    """Turns columns at `times_s` into their innovations, each scaled to variance 1.

    Taking the remembered part of each sample from the next leaves a tridiagonal covariance, so the cost is linear.
    """

    def __init__(self, colour: Colour, times_s: Floats, first_variance: float = 1.0) -> None:
        self._kept = np.exp(-np.minimum(np.abs(np.diff(times_s)) / colour.time_s, 100))
        white, squared = 1 - colour.share, self._kept**2
        diagonal = np.append(first_variance, colour.share * (1 - squared) + white * (1 + squared))
        self.variances, below = diagonal, np.empty(0)
        if len(times_s) > 1:
            self.variances, below, _ = lapack.dpttrf(diagonal, -white * self._kept)
        self._band = np.asfortranarray([np.ones(len(times_s)), np.append(below, 0)])

    def __call__(self, columns: Floats) -> Floats:
        innovations = self.innovations(columns, columns[0])
        innovations /= np.sqrt(self.variances)[:, None]
        return innovations

    def innovations(self, columns: Floats, first: Floats) -> Floats:
        steps = np.empty_like(columns)
        np.multiply(columns[:-1], -self._kept[:, None], out=steps[1:])
        steps[1:] += columns[1:]
        steps[0] = first
        if steps.shape[1] >= _WIDE and steps.flags.c_contiguous:
            return _recursion(-np.roll(self._band[1], 1), steps)
        solved: Floats = lapack.dtbtrs(self._band, steps, uplo="L", diag="U", overwrite_b=True)[0]
        return solved

    def transposed(self, whitened: Floats) -> Floats:
        """w such that w @ column is whitened @ self(column)."""
        scaled = (whitened / np.sqrt(self.variances))[:, None]
        weights: Floats = lapack.dtbtrs(self._band, scaled, uplo="L", trans="T", diag="U")[0][:, 0]
        weights[:-1] -= self._kept * weights[1:]
        return weights


class RunningWhitening:
    """The same filter for columns that come in blocks."""

    def __init__(self, colour: Colour) -> None:
        self._colour = colour
        self._last: _Row | None = None

    def __call__(self, times_s: Floats, columns: Floats) -> Floats:
        last, count = self._last, len(times_s)
        if last:
            times_s, columns = np.append(last.time_s, times_s), np.vstack([last.values, columns])
        whitening = Whitening(self._colour, times_s, last.variance if last else 1.0)
        innovations = whitening.innovations(columns, last.innovation if last else columns[0])
        self._last = _Row(times_s[-1], columns[-1].copy(), innovations[-1].copy(), whitening.variances[-1])
        innovations /= np.sqrt(whitening.variances)[:, None]
        return innovations[-count:]


def _recursion(gains: Floats, rows: Floats) -> Floats:
    """rows[i] += gains[i] * rows[i - 1], in place. LAPACK goes a column at a time, which is slow for wide tables."""
    whole = len(rows) // _STRIDE * _STRIDE
    blocks, factors = rows[:whole].reshape(-1, _STRIDE, rows.shape[1]), gains[:whole].reshape(-1, _STRIDE, 1)
    for row in range(1, _STRIDE):
        blocks[:, row] += factors[:, row] * blocks[:, row - 1]
    carried = np.cumprod(factors, axis=1)
    carried[np.abs(carried) < 1e-30] = 0  # denormal numbers are slow
    for block in range(1, len(blocks)):
        blocks[block] += carried[block] * blocks[block - 1, -1]
    for row in range(max(whole, 1), len(rows)):
        rows[row] += gains[row] * rows[row - 1]
    return rows
