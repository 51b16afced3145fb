"""The tones' regressors, many times faster than a sine and a cosine for each."""

import math
from collections.abc import Iterator

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.regressors import regressors

_STEPS_PER_CYCLE = 16
_TAYLOR_TERMS = 11  # (pi / 16)^11 / 11! is 4e-16
_CACHED_ELEMENTS = 1 << 13
_LOOK_UP_COST = 0.03  # of a sine and a cosine
_FEWEST_FOR_TABLES = 1 << 13


def rotations(times_s: Floats, frequencies_hz: Floats, out: Complexes | None = None) -> Complexes:
    """exp(-j 2 pi f t), a row for each time. Seen as real columns, its coefficients are (re, im) of each phasor."""
    if out is None:
        out = np.empty((len(times_s), len(frequencies_hz)), np.complex128)
    if out.size < _FEWEST_FOR_TABLES or not frequencies_hz.any():
        out[:] = _direct(times_s, frequencies_hz)
        return out
    step_s = 2.0 ** math.floor(-math.log2(_STEPS_PER_CYCLE * np.abs(frequencies_hz).max()))
    steps = np.rint(times_s / step_s)
    first, reach = steps.min(), np.ptp(steps) + 1
    # Each time is a few digits, which index small tables, and a remainder, which a Taylor series covers.
    costs = {count: count * (reach ** (1 / count) + _LOOK_UP_COST * len(times_s)) for count in range(1, 7)}
    digits = min(costs, key=costs.__getitem__)
    if costs[digits] > len(times_s) / 2:
        out[:] = _direct(times_s, frequencies_hz)
        return out
    base = int(reach ** (1 / digits)) + 1
    indices = np.unravel_index((steps - first).astype(np.intp), (base,) * digits)[::-1]
    tables = [
        _direct((np.arange(base) * base**place + (0 if place else first)) * step_s, frequencies_hz)
        for place in range(digits)
    ]
    powers, series = _taylor(times_s / step_s - steps, frequencies_hz * step_s)
    for rows in slices(len(times_s), max(16, _CACHED_ELEMENTS // len(frequencies_hz))):
        product = (powers[:, rows].T @ series).view(np.complex128)
        for table, index in zip(tables, indices, strict=True):
            product *= table.take(index[rows], axis=0)
        out[rows] = product
    return out


def tone_table(times_s: Floats, frequencies_hz: Floats, further_columns: int = 0) -> Floats:
    """A column of ones, two columns for each tone, and room for the caller's own."""
    width = 2 * len(frequencies_hz) + 2 + further_columns
    table = np.empty((len(times_s), width + width % 2))
    rotations(times_s, frequencies_hz, table.view(np.complex128)[:, 1 : len(frequencies_hz) + 1])
    table[:, 1] = 1
    return table[:, 1:width]


def by_line(rows: Floats, tones: int) -> Floats:
    """The rows that go with a tone table's columns, as (line, re or im, ...). The offset is line 0, and is real."""
    return np.insert(rows[: 2 * tones + 1], 1, 0.0, axis=0).reshape(tones + 1, 2, *rows.shape[1:])


def as_phasors(coefficients: Floats, tones: int) -> Complexes:
    """The offset and each tone's phasor, from the coefficients of a tone table's columns."""
    pairs = by_line(coefficients, tones)
    phasors: Complexes = pairs[:, 0] + 1j * pairs[:, 1]
    return phasors


def slices(count: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, count, size))


def chunk_rows(columns: int) -> int:
    """Enough rows for fast matrix products, in a few megabytes where that is possible."""
    return min(16_384, max(2 * columns, (1 << 19) // columns))


def _direct(times_s: Floats, frequencies_hz: Floats) -> Complexes:
    columns, tones = regressors(times_s, frequencies_hz), len(frequencies_hz)
    values = np.empty((len(times_s), tones), np.complex128)
    values.real, values.imag = columns[:, 1 : tones + 1] / math.sqrt(2), columns[:, tones + 1 :] / -math.sqrt(2)
    return values


def _taylor(remainders: Floats, cycles_per_step: Floats) -> tuple[Floats, Floats]:
    powers = np.ones((_TAYLOR_TERMS, len(remainders)))
    series = np.ones((_TAYLOR_TERMS, len(cycles_per_step)), np.complex128)
    for order in range(1, _TAYLOR_TERMS):
        np.multiply(powers[order - 1], remainders, out=powers[order])
        series[order] = series[order - 1] * (-2j * np.pi / order) * cycles_per_step
    return powers, series.view(np.float64)
