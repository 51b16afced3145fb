"""Recognising the input of a record whose tones are not given: its kind, and its tones if it has any."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Excitation, Recording
from daq_sampler.errors import InputError
from daq_sampler.estimation.even_record import EvenRecord
from daq_sampler.estimation.numerics.fourier import OVERSAMPLING, fourier_sums, highest_peaks, periodogram
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.sources import driving_channels
from daq_sampler.estimation.spectral import shapes
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.record import find_periodic
from daq_sampler.estimation.tone_detection import RATES_SEARCHED, find_tones

_FEW_ROWS = 512  # a search for tones in so few costs nothing, and their spectrum says little
_IN_PEAKS = 0.8  # of the power
_MOST_DOUBTFUL_ROWS = 8192
_CLEAR_PEAK = 30.0  # times the mean of a periodogram
_LASTING, _SURELY_LASTING = 0.05, 0.3  # of a peak's power in one half of a record, what a tone has in the other
_MANY_LOST = 0.02  # of the rows; bridging so many smears tones into noise
_MOST_HITS = 10
_SMALL_SHARE = 0.02  # of the power


class Input(NamedTuple):
    excitation: Excitation
    tones_hz: tuple[float, ...] = ()
    tolerance_hz: float = 0.0
    """Within which another record's tones count as the same."""


def recognise(recording: Recording) -> Input:
    """Raises if the record is neither evenly sampled nor made of tones."""
    even, channel = EvenRecord.of(recording), driving_channels(recording)[0]
    if even is None or not np.ptp(even.values[channel]):
        _check_may_be_tones(*Excerpt(recording).channel(channel))
        return tones_in(recording)
    values = even.values[channel]
    if shapes.is_step(values):
        return Input("step")
    if shapes.is_impact(values):
        heights = shapes.hits(values, 0.5)[1]
        kind: Excitation | None = "impact"
        may_repeat = len(heights) > 1 and np.ptp(heights) < 0.02 * heights.max()  # no hand strikes so evenly
    else:
        changes = shapes.level_changes(values)
        kind, may_repeat = (None, True) if changes is None else ("binary", len(changes) > 2)
    if may_repeat and _repeats(recording, even, channel):
        return tones_in(recording)._replace(excitation="periodic")
    if kind:
        return Input(kind)
    powers = shapes.windowed_power(values)
    if shapes.share_in_peaks(powers) > _IN_PEAKS and shapes.is_steady(values):
        return tones_in(recording)
    if kind := shapes.moving_sine(values):
        return Input(kind)
    if even.doubt_s and (len(values) <= _FEW_ROWS or _is_clearer_as_stamped(recording, even, channel)):
        return tones_in(recording)
    is_gappy = even.is_lost[channel].mean() > _MANY_LOST
    is_doubtful = (even.doubt_s > 0.1 * even.step_s or is_gappy) and len(values) <= _MOST_DOUBTFUL_ROWS
    if is_doubtful or len(values) <= _FEW_ROWS or shapes.may_be_close_tones(powers):
        with suppress(InputError):
            return Input("tones", *find_tones(recording, may_be_noise=True))
    return Input("noise")


def tones_in(recording: Recording) -> Input:
    return Input("tones", *find_tones(recording))


def _repeats(recording: Recording, even: EvenRecord, channel: int) -> bool:
    """Whether the channel holds a whole period. A lone burst has one only in name."""
    values = even.values[channel]
    samples = Samples.of(np.arange(len(values)) * even.step_s, values[:, None])
    alone = replace(recording.of_channels([channel]), count=len(values), blocks=lambda: iter([samples]))
    if not (periodic := find_periodic(alone)):
        return False
    end = max(8, len(values) // 50)
    is_burst = min(values[:end].std(), values[-end:].std()) < 0.01 * values.std() and len(periodic.bins.lines) > end
    return periodic.bins.periods > 1 or not is_burst


def _is_clearer_as_stamped(recording: Recording, even: EvenRecord, channel: int) -> bool:
    """Uneven stamps may be right, as for a schedule. Then its tones show at them, and are smeared on the grid."""
    times_s, values = Excerpt(recording).channel(channel)
    on_grid_s = np.rint(times_s / even.step_s) * even.step_s
    stamped, on_grid = (_periodogram(each_s, values)[0].max() for each_s in (times_s, on_grid_s))
    return bool(stamped > max(_CLEAR_PEAK, 1.3 * on_grid))


def _periodogram(times_s: Floats, values: Floats) -> tuple[Floats, float]:
    """With a mean of 1, as far up as tones are searched for; and its step in hertz."""
    step_hz, values = 1 / (OVERSAMPLING * float(np.ptp(times_s))), values - values.mean()
    count = min(OVERSAMPLING * RATES_SEARCHED * len(values), 1 << 21)
    powers = periodogram(times_s - times_s.min(), values / np.linalg.norm(values), 0, step_hz, count)
    return powers / powers.mean(), step_hz


def _check_may_be_tones(times_s: Floats, values: Floats) -> None:
    """Saves a long search that is bound to fail."""
    if len(values) <= _FEW_ROWS or not np.ptp(values) or not np.ptp(times_s):
        return
    is_struck = shapes.is_impact(values) and len(shapes.hits(values, 0.5)[0]) <= _MOST_HITS
    if not is_struck and _has_lasting_peaks(times_s, values):
        return
    raise InputError(
        "The samples are not evenly spaced, and the input is not made of steady tones. It may be a sweep, noise "
        "or a step. Only tones can be measured at irregular instants. If the samples were taken evenly and their "
        "stamps are poor, give --sample-rate-hz; if there are tones, give them with --frequencies-hz or --config."
    )


def _has_lasting_peaks(times_s: Floats, values: Floats) -> bool:
    """Whether the strongest frequencies of either half of the energy are there in the other half."""
    values = values - values.mean()
    energy = np.cumsum(values**2)
    is_early = energy < energy[-1] / 2
    for own in (is_early, ~is_early):
        if own.sum() < 2 or not np.ptp(times_s[own]) or not np.ptp(values[own]):
            return False
        powers, step_hz = _periodogram(times_s[own], values[own])
        peaks = highest_peaks(powers, 10)
        here, there = (
            power(fourier_sums(times_s[rows], values[rows, None], peaks * step_hz)).sum() for rows in (own, ~own)
        )
        # Tones that each hold so little of the power are many, and the search for them is long.
        is_long = (
            here / 10 < _SMALL_SHARE * np.sum(values[own] ** 2) * own.sum() / 2 and len(values) > _MOST_DOUBTFUL_ROWS
        )
        if there > (_SURELY_LASTING if is_long else _LASTING) * here:
            return True
    return False
