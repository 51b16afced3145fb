"""What kind of signal an evenly sampled input is, from its shape in time and in frequency. It costs a few FFTs."""

from typing import Literal

import numpy as np
from scipy import fft

from daq_sampler.arrays import Floats, Ints
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.levels import robust_level

_IMPACT_TIME, _IMPACT_ENERGY = 0.04, 0.8  # this share of the readings holds that share of the energy
_AT_REST = 0.15  # of the range: how near to its rest, or to a level, a reading must be
_ON_LEVELS, _LEVEL_SCATTER = 0.85, 0.05  # of the readings; and their typical distance, of the range
_MOST_STEPS, _MOST_STAIRS = 3, 20
_PEAK = 15.0  # times the level around it, which noise reaches in one bin of three million
_LOWEST_PEAK_BIN = 6  # drift peaks below it
_SOME_IN_PEAKS, _FEW_BINS = 0.15, 60
_OCCUPIED = 0.95  # of the power
_SHARED_BY_HALVES = 0.5  # of the power, for a steady signal
_BLOCKS, _SHORTEST_BLOCK = 128, 16


def is_impact(values: Floats) -> bool:
    """Short pulses, from rest."""
    squares = (values - np.median(values)) ** 2
    few = max(1, int(_IMPACT_TIME * len(values)))
    return bool(np.partition(squares, -few)[-few:].sum() > _IMPACT_ENERGY * squares.sum())


def hits(values: Floats, share: float) -> tuple[Ints, Floats]:
    """The row and height of each pulse over this `share` of the highest. Ringing is of the other sign, or falls."""
    from scipy.signal import find_peaks

    heights = values - np.median(values)
    heights = np.pad(heights * np.sign(heights[np.abs(heights).argmax()]), 1)
    rows = find_peaks(heights, share * heights.max(), prominence=share * heights.max())[0]
    return rows - 1, heights[rows]


def level_changes(values: Floats) -> Ints | None:
    """The rows at which a signal of two levels goes over to the other. None for any other signal."""
    is_high = values > (values.max() + values.min()) / 2
    low, high = np.median(values[~is_high]), np.median(values[is_high])
    distances = np.abs(values - np.where(is_high, high, low)) / (high - low)
    if np.mean(distances < _AT_REST) < _ON_LEVELS or np.median(distances) > _LEVEL_SCATTER:
        return None
    settled = np.flatnonzero(distances < 0.25)
    return np.asarray(settled[1:][np.diff(is_high[settled])])


def is_step(values: Floats) -> bool:
    """One change of level or a few, with no return to the first."""
    if (changes := level_changes(values)) is not None:
        return len(changes) <= _MOST_STEPS and len(changes) % 2 == 1
    moves = np.abs(np.diff(values))
    jumps = moves[moves > 0.2 * moves.max()]
    rise = abs(values[-1] - values[0])
    return bool(len(jumps) < min(_MOST_STAIRS, len(values) / 20) and 0.8 * np.ptp(values) < min(rise, jumps.sum()))


def windowed_power(values: Floats) -> Floats:
    window = np.sin(np.pi * np.arange(len(values)) / len(values)) ** 2
    return power(fft.rfft((values - np.average(values, weights=window)) * window))


def share_in_peaks(powers: Floats) -> float:
    is_peak = powers > _PEAK * robust_level(powers)
    return float(powers[_LOWEST_PEAK_BIN:][is_peak[_LOWEST_PEAK_BIN:]].sum() / powers.sum())


def may_be_close_tones(powers: Floats) -> bool:
    """Whether the power lies in so few bins, or in peaks so even, that only a search can tell it from noise."""
    falling = np.sort(powers[powers > _PEAK * np.median(powers)])[::-1]
    if falling.sum() < 0.5 * powers.sum():
        return False
    occupied = int(np.searchsorted(np.cumsum(falling), _OCCUPIED * falling.sum()))
    inner = powers[1:-1]
    peaks = inner[(inner >= powers[:-2]) & (inner >= powers[2:]) & (inner >= falling[occupied])]
    return occupied <= _FEW_BINS or share_in_peaks(powers) > _SOME_IN_PEAKS or peaks.std() < 0.4 * peaks.mean()


def moving_sine(values: Floats) -> Literal["sweep", "stepped sine"] | None:
    """If it is one sine at a time, whose frequency moves."""
    from scipy.signal import hilbert

    length = max(_SHORTEST_BLOCK, len(values) // _BLOCKS)
    analytic = hilbert(values - values.mean(), fft.next_fast_len(len(values)))
    blocks = analytic[: len(values) // length * length].reshape(-1, length)
    turns, sizes = (blocks[:, 1:] * blocks[:, :-1].conj()).sum(1), np.abs(blocks)
    is_playing = sizes.mean(1) > 0.1 * sizes.mean(1).max()
    speeds = np.abs(np.angle(turns[is_playing])) + 1e-9
    if len(speeds) < 8 or np.median(sizes[is_playing].std(1) / sizes[is_playing].mean(1)) > 0.2:
        return None
    moves = np.diff(np.log(speeds))
    low, high = np.quantile(np.log(speeds), [0.05, 0.95])
    # Beating tones and narrow noise wander to and fro. A sweep may start again, or come back.
    if high - low < 0.1 or np.abs(moves).sum() > 16 * (high - low):
        return None
    if np.median(np.abs(moves)) < 0.1 * (high - low) / len(moves):
        return "stepped sine"
    return "sweep" if np.mean(moves[1:] * moves[:-1] > 0) > 0.7 else None


def is_steady(values: Floats) -> bool:
    """Whether both halves of the part that plays have their power at the same frequencies."""
    energy = np.cumsum((values - values.mean()) ** 2)
    first, end = np.searchsorted(energy, [0.005 * energy[-1], 0.995 * energy[-1]])
    half = (end - first) // 2
    if half < _SHORTEST_BLOCK:
        return False
    early, late = (windowed_power(values[start : start + half]) + 1e-300 for start in (first, first + half))
    return bool(np.minimum(early / early.sum(), late / late.sum()).sum() > _SHARED_BY_HALVES)
