"""Placing stated tones on a grid of harmonics."""

from decimal import Decimal

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.estimation.spectral.instants import SampleGrid

LONGEST_PERIOD = 1 << 22  # samples

_SLIP_CYCLES = 1e-6  # over the record: a tone this far from its bin leaks as much into the next
_CHUNK = 1 << 16
_MOST_TYPING_ERROR = 0.03
_EXACT_DIGITS = 12


def exact_period(tones_hz: Floats, instants: SampleGrid) -> int | None:
    """The fewest samples that hold whole cycles of every tone, if the record has that many."""
    per_sample = tones_hz * instants.step_s
    tolerance = (_SLIP_CYCLES + 2 * tones_hz * instants.rounding_s) / instants.count
    longest = min(instants.count, LONGEST_PERIOD)
    for first in range(1, longest + 1, _CHUNK):
        periods = np.arange(first, min(first + _CHUNK, longest + 1))
        while len(periods):
            missed = np.flatnonzero(_off_whole(periods[0] * per_sample) > periods[0] * tolerance)
            if not len(missed):
                return int(periods[0])
            periods = periods[_off_whole(periods * per_sample[missed[0]]) <= periods * tolerance[missed[0]]]
    return None


def typing_error_hz(tones_hz: Floats) -> Floats | None:
    """Half a unit of the last digit, whether the list has fixed decimals or fixed digits. None if it is not rounded."""
    typed = [Decimal(repr(tone)).normalize().as_tuple() for tone in tones_hz.tolist()]
    digits, last_place = max(len(each.digits) for each in typed), min(int(each.exponent) for each in typed)
    if digits > _EXACT_DIGITS:
        return 1e-7 * tones_hz if np.array_equal(tones_hz, tones_hz.astype(np.float32)) else None
    unit_hz = np.maximum(10.0**last_place, 10.0 ** (np.floor(np.log10(tones_hz)) - digits + 1))
    error_hz: Floats = np.minimum(0.501 * unit_hz, _MOST_TYPING_ERROR * tones_hz)
    return error_hz


def rounded_harmonics(tones_hz: Floats, error_hz: Floats, found: Ints, period_s: float) -> Ints | None:
    """The harmonics that the tones are roundings of, given those `found` in the input. None if there are none."""
    nearest = np.rint(tones_hz * period_s).astype(np.int64)
    for harmonics in (found, nearest):
        if len(harmonics) == len(tones_hz) and np.all(np.abs(harmonics / period_s - tones_hz) <= error_hz):
            return harmonics if np.isin(harmonics, found).mean() > 0.5 else None
    return None


def _off_whole(cycles: Floats) -> Floats:
    distance: Floats = np.abs(cycles - np.rint(cycles))
    return distance
