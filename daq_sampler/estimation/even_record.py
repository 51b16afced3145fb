"""All of an evenly sampled record as one array, with its gaps bridged."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.samples import CLIPPED
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.even_stamps import nearest_grid
from daq_sampler.estimation.readings import usable

_FEWEST_ROWS = 32
_MOST_MISSING = 0.1  # of the rows; with more, the instants are a choice from the grid


@dataclass(frozen=True, eq=False)
class EvenRecord:
    values: Floats
    """Shape (channels, rows). A lost reading lies on the line between its neighbours, and a clipped one at its rail."""
    is_lost: Bools
    """Of the same shape, whether a reading is lost or clipped."""
    step_s: float
    lags_s: Floats
    """How long after the first channel each is read."""
    doubt_s: float
    """How far the stamps lie off the grid, unless their last digit accounts for that."""

    @classmethod
    def of(cls, recording: Recording) -> Self | None:
        """None if the stamps fit no even grid."""
        if recording.count < _FEWEST_ROWS:
            return None
        stamps_s = np.concatenate([block.times_s[:, 0] for block in recording.blocks()])
        is_stamped = np.isfinite(stamps_s)
        if is_stamped.sum() < _FEWEST_ROWS or not (grid := nearest_grid(stamps_s[is_stamped])):
            return None
        on_grid_s = stamps_s[is_stamped] + grid.corrections_s
        places = np.zeros(len(stamps_s), np.int64)
        places[is_stamped] = np.rint((on_grid_s - on_grid_s[0]) / grid.step_s)
        if len(on_grid_s) < (1 - _MOST_MISSING) * places.max():
            return None
        shape = (len(recording.setup.channels), places.max() + 1)
        values, is_lost, first = np.full(shape, np.nan), np.ones(shape, np.bool_), 0
        lags_s = np.zeros(len(values))
        for block in recording.blocks():
            rows = slice(first, first := first + len(block))
            good, own = usable(block)[is_stamped[rows]], block[is_stamped[rows]]
            at = places[rows][is_stamped[rows]]
            values[:, at], is_lost[:, at] = np.where(good | (own.flags == CLIPPED), own.values, np.nan).T, ~good.T
            lags_s += np.nansum(own.times_s - own.times_s[:, :1], axis=0) / len(on_grid_s)
        for row in values:
            gaps = ~np.isfinite(row)
            if gaps.any():
                row[gaps] = 0.0 if gaps.all() else np.interp(np.flatnonzero(gaps), np.flatnonzero(~gaps), row[~gaps])
        doubt_s = 0.0 if grid.is_rounding else float(np.abs(grid.corrections_s).max())
        return cls(values, is_lost, grid.step_s, lags_s, doubt_s)
