"""Readings that repeat: a converter or a sensor that is slower than its reader hands over the last value again.

A signal that moves by less than a converter's step also repeats, but then goes on to the next level. So the sign is
that, over equally short times, the readings often stay and often skip levels, and seldom move by one. Levels are
counted among the values that occur, which needs neither the size of a step nor that all steps are alike.
"""

from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.samples import Samples, input_count
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.estimation.findings.base import Cause, Unreliable
from daq_sampler.estimation.readings import batch_rows, usable

_MOST_RUNS = 50_000  # of equal readings, kept of each channel
_FEWEST_RUNS = 8  # beyond those that chance explains
_FEW_RUNS = 24  # too few to fill the levels between them
_CHANCE = 2.0  # times the moves by one level; noise stays about half as often as it makes those
_OCCASIONAL = 0.1  # of the readings; fewer, at no steady pace, are outliers
_QUARTILES = (25, 50, 75)
_UNTOLD_STEP_S = 0.3e-3  # of a DAC on another clock: the slowest make 5,000 a second


class Repetition:
    """Gathers the runs of equal readings from the `batches` of a recording."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._kept = max(64, _MOST_RUNS // (1 + recording.count // batch_rows(recording.setup)))
        self._runs: list[list[Floats]] = [[np.empty((4, 0))] for _ in recording.setup.channels]

    def add(self, samples: Samples) -> None:
        for column, good in enumerate(usable(samples).T):
            values = samples.values[good, column]
            if np.any(values[1:] == values[:-1]):
                times_s = samples.times_s[good, column]
                runs = _joined(np.array([values, times_s, times_s, np.ones(len(values))]))
                self._runs[column].append(runs[:, : self._kept].copy())

    def findings(self, *, of_inputs: bool) -> list[Unreliable]:
        """Each has the time between two fresh readings. Steps in an input may also be those that the plant got."""
        setup, found = self._recording.setup, []
        for column, (channel, parts) in enumerate(zip(setup.channels, self._runs, strict=True)):
            runs = _joined(np.hstack(parts))
            is_input = column < input_count(setup.channels) or channel.role == "reference"
            if is_input and (not of_inputs or not (column or setup.input_measured) or self._is_made_of_steps(runs[0])):
                continue
            if interval_s := _interval_s(runs, _dac_step_s(setup)):
                found.append(Unreliable(channel, Cause.STEPPED_INPUT if is_input else Cause.REPEATS, time_s=interval_s))
        return found

    def _is_made_of_steps(self, levels: Floats) -> bool:
        """Noise that is held has unrelated levels, unlike a smooth signal that is read too seldom."""
        if self._recording.excitation == "noise" and len(levels):
            return bool(np.sum(np.diff(levels) ** 2) > len(levels) * np.var(levels))
        return self._recording.excitation in ("binary", "step", "impact")


def with_unknown_ages(recording: Recording, found: list[Unreliable]) -> Recording:
    """A reading that is held for so long is half that old on average, and its conversion may take as long again."""
    ages_s = {each.channel: each.time_s for each in found}
    channels = tuple(
        replace(each, delay_std_s=float(np.hypot(each.delay_std_s, ages_s.get(each, 0.0))))
        for each in recording.setup.channels
    )
    return replace(recording, setup=replace(recording.setup, channels=channels)) if found else recording


def gain_errors(interval_s: float, frequencies_hz: Floats) -> Floats:
    """By what share of itself a line may be too small, if readings are averaged and then held for this long."""
    return np.asarray(np.sinc(np.minimum(frequencies_hz * interval_s, 0.95)) ** -2 - 1)


def _dac_step_s(setup: Setup) -> float:
    """For how long the signal itself may rest."""
    if setup.hold:
        return setup.hold.period_s
    return 0.0 if setup.origin == "imported" or setup.shared_clock else _UNTOLD_STEP_S


def _joined(runs: Floats) -> Floats:
    """Neighbours of one value become one. The rows are the value, the first and last time, and the count."""
    values, first_s, last_s, counts = runs
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    ends = np.append(starts[1:], len(values))[: len(starts)] - 1
    return np.array([values[starts], first_s[starts], last_s[ends], np.add.reduceat(counts, starts)])


def _interval_s(runs: Floats, dac_step_s: float) -> float | None:
    """The time between fresh readings, or None if all are fresh."""
    values, first_s, last_s, counts = runs
    spans_s, gaps_s = last_s - first_s, first_s[1:] - last_s[:-1]
    if len(values) < 3 or not (held := spans_s > dac_step_s).any():
        return None
    is_short = gaps_s <= 1.01 * np.quantile(spans_s[held] / (counts[held] - 1), 0.9)
    if len(values) < _FEW_RUNS:
        held &= np.median(counts) >= 4 and held.mean() > 0.5 and _jumps_about(values)
    else:
        held = _unexplained(runs, held, is_short)
    if not held.any():
        return None
    repeats = np.sum(counts[held] - 1)
    shorter_s, usual_s, longer_s = np.percentile(np.diff(first_s[held]), _QUARTILES)
    if repeats < _OCCASIONAL * (repeats + is_short.sum()) and longer_s - shorter_s > usual_s / 4:
        return None
    # With a fresh value every T, a pair of readings d apart differs with the chance min(d / T, 1). This is the T that
    # expects as many changes as there are.
    interval_s = float(np.min((spans_s[held].sum() + np.cumsum(np.sort(gaps_s))) / np.arange(1, len(values))))
    # What rests for far longer now and then, as a stage that sticks, does so of itself.
    return interval_s if np.median(spans_s[held]) < 2 * interval_s else None


def _jumps_about(values: Floats) -> bool:
    """A signal that creeps through a converter's levels takes equal steps, and turns only by way of old levels."""
    steps = np.diff(values)
    return len(np.unique(values)) == len(values) and bool(np.ptp(steps) > 1.5 * np.abs(steps).min())


def _unexplained(runs: Floats, held: Bools, is_short: Bools) -> Bools:
    """Which runs repeat an old reading: none, if the converter's steps and chance explain those that are `held`."""
    values, first_s, last_s, _ = runs
    levels, ranks, visits = np.unique(values, return_inverse=True, return_counts=True)
    # A signal may rest at either end of its range, and at one level more.
    held = held & ~np.isin(ranks, [0, len(levels) - 1, int(np.bincount(ranks[held]).argmax())])
    if len(rests := np.unique(values[held])) < _FEWEST_RUNS:
        return np.zeros_like(held)
    # Written with few digits, a converter's step is largest among the large values.
    is_large = np.abs(levels[1:]) >= np.median(np.abs(levels[1:]))
    sizes, rest_step = np.abs(np.diff(values)), np.diff(rests).min()
    few_steps = 3 * max(np.diff(levels)[is_large].min(), rest_step)
    # A mean of several conversions has levels between those at which it rests.
    moves = np.where(sizes < 1.01 * rest_step, 1, np.abs(np.diff(ranks)))
    creeps = is_short & (moves == 1) & ((sizes <= few_steps) | (visits[ranks[1:]] > 1))
    # Where instants come in bursts, few changes fall within one. The slope between them shows what was missed.
    slope = np.median(sizes / np.maximum(first_s[1:] - last_s[:-1], 1e-12))
    skips = np.sum(is_short & (moves > 1)) + np.sum(slope * (last_s - first_s)[held] > few_steps)
    return held & bool(min(held.sum(), skips) >= _CHANCE * creeps.sum() + _FEWEST_RUNS)
