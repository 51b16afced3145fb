"""The matrix X of an offset, tones and any further columns: written out, or applied by non-uniform FFT."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.estimation.numerics.fourier import fourier_sums
from daq_sampler.estimation.numerics.rotations import as_phasors, chunk_rows, slices, tone_table

_MOST_FURTHER_ELEMENTS = 1 << 22


@dataclass(frozen=True, eq=False)
class TabledRegressors:
    table: Floats

    def __getitem__(self, rows: slice | Bools) -> Self:
        return type(self)(self.table[rows])

    def gram(self) -> Floats:
        """X'X."""
        return self.table.T @ self.table

    def correlate(self, values: Floats) -> Floats:
        """X' values."""
        return self.table.T @ values

    def predict(self, coefficients: Floats) -> Floats:
        """X coefficients."""
        return self.table @ coefficients


@dataclass(frozen=True, eq=False)
class FourierRegressors:
    """The same products in a time that grows as rows + tones^2, not as rows * tones^2."""

    times_s: Floats
    tones_hz: Floats
    further: Floats

    def __getitem__(self, rows: slice | Bools) -> Self:
        return type(self)(self.times_s[rows], self.tones_hz, self.further[rows])

    def gram(self) -> Floats:
        """The product of two tones is a tone at the sum and one at the difference of their frequencies."""
        lines_hz = np.append(0.0, self.tones_hz)
        rows, columns = np.tril_indices(len(lines_hz))
        pairs_hz = np.concatenate([lines_hz[rows] + lines_hz[columns], lines_hz[rows] - lines_hz[columns]])
        at_sum, at_difference = fourier_sums(self.times_s, np.ones((len(self.times_s), 1)), pairs_hz).reshape(2, -1) / 2
        gram = np.empty((len(lines_hz), 2, len(lines_hz), 2))
        for first, second, products in (
            (0, 0, (at_difference + at_sum).real),
            (1, 1, (at_difference - at_sum).real),
            (1, 0, (at_sum + at_difference).imag),
            (0, 1, (at_sum - at_difference).imag),
        ):
            gram[rows, first, columns, second] = gram[columns, second, rows, first] = products
        # The offset has no sine, so its cosine moves into that place.
        square = gram.reshape(2 * len(lines_hz), -1)
        square[1], square[:, 1] = square[0], square[:, 0]
        square[1, 1] = len(self.times_s)
        if not self.further.size:
            return square[1:, 1:]
        crossed = self.correlate(self.further)
        return np.block([[square[1:, 1:], crossed[: len(square) - 1]], [crossed.T]])

    def correlate(self, values: Floats) -> Floats:
        sums = fourier_sums(self.times_s, values, self.tones_hz)
        interleaved = np.stack([sums.real, sums.imag], axis=1).reshape(-1, values.shape[1])
        return np.vstack([values.sum(axis=0), interleaved, self.further.T @ values])

    def predict(self, coefficients: Floats) -> Floats:
        phasors = as_phasors(coefficients, len(self.tones_hz))
        tones = fourier_sums(self.tones_hz, phasors[1:].conj(), self.times_s).real
        predicted: Floats = coefficients[0] + tones + self.further @ coefficients[2 * len(self.tones_hz) + 1 :]
        return predicted


Regressors: TypeAlias = TabledRegressors | FourierRegressors


def regressor_chunks(
    times_s: Floats,
    tones_hz: Floats,
    *,
    tabled: bool = False,
    further: Callable[[slice], Floats] | None = None,
    further_width: int = 0,
) -> Iterator[tuple[slice, Regressors]]:
    """X in pieces of bounded size, in whichever form is faster. `further` gives its last columns for some rows."""
    lines_width = 2 * len(tones_hz) + 1
    tabled = tabled or not _transform_is_faster(times_s, tones_hz, further_width)
    size = chunk_rows(lines_width + further_width) if tabled else _MOST_FURTHER_ELEMENTS // max(further_width, 1)
    for rows in slices(len(times_s), size):
        last = further(rows) if further and further_width else np.empty((len(times_s[rows]), 0))
        if tabled:
            table = tone_table(times_s[rows], tones_hz, further_width)
            table[:, lines_width:] = last
            yield rows, TabledRegressors(table)
        else:
            yield rows, FourierRegressors(times_s[rows], tones_hz, last)


def _transform_is_faster(times_s: Floats, tones_hz: Floats, further_width: int) -> bool:
    """By rough costs in nanoseconds. A table is exact to rounding, so small problems keep it."""
    rows, tones, transforms = len(times_s), len(tones_hz), 5 + further_width
    if not rows or not tones:
        return False
    cycles = float(np.ptp(times_s) * tones_hz.max())
    by_transform = 3e6 + 250 * tones**2 + transforms * (50 * rows + 150 * cycles)
    return by_transform < rows * tones * (12 + 0.1 * (tones + further_width))
