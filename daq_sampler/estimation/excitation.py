"""Recognising the input of a record whose tones are not given: its kind, and its tones if it has any."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Excitation, Recording
from daq_sampler.errors import InputError
from daq_sampler.estimation import shapes
from daq_sampler.estimation.even_record import EvenRecord
from daq_sampler.estimation.numerics.fourier import OVERSAMPLING, fourier_sums, highest_peaks, periodogram
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.sources import driving_channels
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.record import find_periodic
from daq_sampler.estimation.tone_detection import RATES_SEARCHED, find_tones

_FEW_ROWS = 512  # a search for tones in so few costs nothing, and their spectrum says little
_MOST_BINS_SEARCHED = 600
_MOST_DOUBTFUL_ROWS = 8192
_CLEAR_PEAK = 30.0  # times the mean of a periodogram
_LASTING = 0.05  # of a peak's power in one half of a record, what a tone has at least in the other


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
    kind: Excitation | None = "impact" if shapes.is_impact(values) else None
    kind = kind or ("binary" if shapes.level_changes(values) is not None else None)
    if _repeats(recording, even, channel, times=2 if kind == "impact" else 1):
        return tones_in(recording)._replace(excitation="periodic")
    if kind:
        return Input(kind)
    powers = shapes.windowed_power(values)
    if shapes.has_clear_tones(powers) and shapes.is_steady(values):
        return tones_in(recording)
    if kind := shapes.moving_sine(values):
        return Input(kind)
    if even.doubt_s and (len(values) <= _FEW_ROWS or _is_clearer_as_stamped(recording, even, channel)):
        return tones_in(recording)
    is_doubtful = even.doubt_s > 0.1 * even.step_s and len(values) <= _MOST_DOUBTFUL_ROWS
    if is_doubtful or len(values) <= _FEW_ROWS or shapes.occupied_bins(powers) <= _MOST_BINS_SEARCHED:
        with suppress(InputError):
            return Input("tones", *find_tones(recording, may_be_noise=True))
    return Input("noise")


def tones_in(recording: Recording) -> Input:
    return Input("tones", *find_tones(recording))


def _repeats(recording: Recording, even: EvenRecord, channel: int, times: int) -> bool:
    """Whether the channel holds so many whole periods."""
    values = even.values[channel]
    samples = Samples.of(np.arange(len(values)) * even.step_s, values[:, None])
    alone = replace(recording.of_channels([channel]), count=len(values), blocks=lambda: iter([samples]))
    periodic = find_periodic(alone)
    return periodic is not None and periodic.bins.periods * periodic.stretches >= times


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
    if shapes.is_step(values) or (shapes.is_impact(values) and not _has_lasting_peaks(times_s, values)):
        what = "a step or pulses"
    elif _has_lasting_peaks(times_s, values):
        return
    else:
        what = "a signal whose frequencies change, such as a sweep, or noise"
    raise InputError(
        f"The samples are not evenly spaced, and the input is not made of steady tones: it looks like {what}. Only "
        "tones can be measured at irregular instants. If the samples were taken evenly and their stamps are poor, "
        "give --sample-rate-hz; if there are tones after all, give them with --frequencies-hz or --config."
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
        if there > _LASTING * here:
            return True
    return False
