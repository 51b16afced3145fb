"""Evenly spaced samples whose time stamps were rounded, or written a little late."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.numerics.grids import grid_step
from daq_sampler.estimation.numerics.statistics import threshold
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.tones.model.multisine import ToneModel
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.timebase.clock import find_time_base
from daq_sampler.thresholds import FALSE_ALARM_RATE

_FEWEST_ROWS = 16
_FIRST_ROWS = 4096
_MOST_TONES_COMPARED = 300
_MOST_OFF_STEPS = 0.75
_MOST_OFF_DIGITS = 0.6  # rounding moves a stamp by half its last digit, and the fitted line is not quite exact


@dataclass(frozen=True, eq=False)
class EvenInstants:
    recording: Recording
    step_s: float
    most_moved_s: float


@dataclass(frozen=True, eq=False)
class Grid:
    corrections_s: Floats
    step_s: float
    is_rounding: bool
    """Whether the stamps' last digit accounts for all the corrections."""


def even_instants(recording: Recording) -> EvenInstants | None:
    """An imported recording with its stamps moved onto an even grid, if that is where the readings were taken.

    Stamps that are nearly even may be right as they are, as for a schedule on a timer's ticks. So the input decides;
    and if it cannot tell, or its tones are unknown, rounding is assumed where it would explain the stamps.
    """
    if recording.setup.origin != "imported" or recording.count < _FEWEST_ROWS:
        return None
    if nearest_grid(next(recording.blocks()).times_s[:_FIRST_ROWS, 0]) is None:
        return None
    grid = nearest_grid(np.concatenate([block.times_s[:, 0] for block in recording.blocks()]))
    if grid is None or not grid.corrections_s.any():
        return None

    def blocks() -> Iterator[Samples]:
        first = 0
        for block in recording.blocks():
            yield replace(block, times_s=block.times_s + grid.corrections_s[first : first + len(block), None])
            first += len(block)

    even = replace(recording, blocks=blocks)
    needed = threshold(1, FALSE_ALARM_RATE)
    if _evidence_for(even, recording) < (-needed if grid.is_rounding else needed):
        return None
    return EvenInstants(even, grid.step_s, float(np.abs(grid.corrections_s).max()))


def nearest_grid(stamps_s: Floats) -> Grid | None:
    """With a row at every step, or else with some missing."""
    gaps_s = np.diff(stamps_s)
    if not len(gaps_s) or not np.isfinite(gaps_s).all() or not gaps_s.any():
        return None
    stamps_s, noise_s = stamps_s - stamps_s[0], 4 * np.spacing(np.abs(stamps_s).max())
    usual_s = gaps_s[gaps_s <= 1.5 * np.median(gaps_s)].mean() or gaps_s.mean()
    digit_s = grid_step(stamps_s)
    for steps in (np.ones(len(gaps_s)), np.maximum(np.rint(gaps_s / usual_s), 1)):
        places = np.append(0, np.cumsum(steps))
        places -= places.mean()
        step_s = float(places @ stamps_s / (places @ places))
        corrections_s = stamps_s.mean() + step_s * places - stamps_s
        most_s = np.abs(corrections_s).max()
        if most_s <= max(noise_s, 1e-9 * step_s):
            return Grid(np.zeros(len(places)), step_s, True)
        if most_s <= max(_MOST_OFF_STEPS * step_s, _MOST_OFF_DIGITS * digit_s):
            return Grid(corrections_s, step_s, most_s <= _MOST_OFF_DIGITS * digit_s)
    return None


def _evidence_for(even: Recording, stamped: Recording) -> float:
    tones = ToneModel(np.array(even.setup.frequencies_hz))
    if not 0 < len(tones) <= _MOST_TONES_COMPARED:
        return 0.0
    fits = []
    for recording in (even, stamped):
        times_s, values = Excerpt(recording, _FIRST_ROWS).channel(0 if even.setup.input_measured else 1)
        if basis := LineBasis.of(times_s, tones):
            fits.append(find_time_base(Regression(basis, values))[1])
        else:
            return -np.inf if recording is even else np.inf
    if all(fit.exact for fit in fits):
        return 0.0
    return float(fits[0].degrees_of_freedom * (np.log(fits[1].rss) - np.log(fits[0].rss)))
