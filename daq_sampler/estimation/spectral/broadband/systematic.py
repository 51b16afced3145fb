"""Errors of broadband lines that the level of the residual does not show."""

import numpy as np
from scipy import fft

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import power, spectrum_of
from daq_sampler.estimation.spectral.broadband.bands import sums
from daq_sampler.estimation.spectral.levels import TINY, robust_level, window_sums

_SEGMENTS = 8
_ABOVE_NOISE = 12.0  # in power
_LEAST_RINGING = 1e-6
_SEGMENTS_FOR_LOSS = 32
_WINDOWS, _STANDARD_ERRORS = (32, 256, 2048), 2.8


def _short_time_power(values: Floats, length: int) -> tuple[Floats, Ints, Floats]:
    """In half-overlapping segments, the last of which ends with the record. Also their first rows, and the window."""
    padded = np.append(np.full(length, values[0]), values)
    starts = np.arange(len(values) - length, -length, -length // 2)[::-1]
    window = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    segments = np.lib.stride_tricks.sliding_window_view(padded, length)[starts + length]
    return power(fft.rfft((segments - (segments @ window / window.sum())[:, None]) * window)), starts, window


def _with_neighbours(shares: Floats) -> Floats:
    """The largest of each and those on either side."""
    return np.asarray(np.maximum.reduce([shares, np.append(shares[1:], 0), np.append(0, shares[:-1])]))


def ringing_at_end(values: Floats) -> Floats:
    """The amplitude at the end of a record over that at its height, at even steps from 0 to half the rate.

    A mode that is cut off when it has fallen to this share has its peak lowered by as much.
    """
    powers = _short_time_power(values, max(8, len(values) // _SEGMENTS))[0]
    noise = robust_level(powers[-1]) if powers.shape[1] > 8 else np.median(powers[-1])
    # Hum is as strong at the start as at the end, and does not fall.
    has_fallen = powers[-1] < 0.9 * powers.max(0)
    shares = np.sqrt(powers[-1] / (powers.max(0) + TINY)) * (powers[-1] > _ABOVE_NOISE * noise)
    shares[2:] *= has_fallen[2:]
    shares = _with_neighbours(shares)
    return np.asarray(shares * (shares > _LEAST_RINGING))


def lost_shares(values: Floats, is_lost: Bools) -> Floats:
    """What share of a channel's signal fell on lost readings, at even steps from 0 to half the rate."""
    if not is_lost.any():
        return np.zeros(2)
    length = max(8, len(values) // _SEGMENTS_FOR_LOSS)
    powers, starts, window = _short_time_power(values, length)
    squares = (values - np.median(values)) ** 2
    lost, lost_energy, energy = (
        np.lib.stride_tricks.sliding_window_view(np.append(np.zeros(length), each), length)[starts + length] @ window
        for each in (1.0 * is_lost, squares * is_lost, squares)
    )
    # What a gap held is unknown, so the segments on either side stand in for it.
    shares = np.maximum(lost / window.sum(), lost_energy / (energy + TINY))
    if lost.max() > window.sum() / 4:
        shares = _with_neighbours(shares)
    return np.asarray(shares @ powers / (powers.sum(0) + TINY))


def bridging_errors(values: Floats, is_lost: Bools) -> Floats:
    """The rms error in a bin from bridging lost readings, at even steps from 0 to half the rate.

    It is what the same gaps would leave, a little later, among readings that are known.
    """
    if not is_lost.any():
        return np.zeros(2)
    longest = np.diff(np.flatnonzero(np.r_[True, ~is_lost, True])).max()
    is_hidden, rows = np.roll(is_lost, longest + 1), np.arange(len(values))
    powers = power(spectrum_of(values - np.interp(rows, rows[~is_hidden], values[~is_hidden])))
    parts = np.array_split(powers, min(_SEGMENTS_FOR_LOSS, len(powers)))
    return np.sqrt([part.mean() for part in parts])


def unresolved_variance(residuals: Complexes, source: Complexes, edges: Ints) -> Floats:
    """Of G in each band, from detail that the model misses. Unlike noise, it changes little from bin to bin."""
    aligned = residuals * source.conj()
    products, weights = np.append((aligned[1:] * aligned[:-1].conj()).real, 0), power(source)
    terms, variance = (products, products**2, np.append(weights[1:] * weights[:-1], 0)), np.zeros(len(edges) - 1)
    for width in _WINDOWS:
        centres, is_wide = (edges[1:] + edges[:-1]) // 2, np.diff(edges) >= width
        total, squares, weight = (
            np.where(is_wide, sums(each, edges), window_sums(each, centres, width).real) for each in terms
        )
        is_clear = total > _STANDARD_ERRORS * np.sqrt(squares)
        variance = np.maximum(variance, is_clear * total / (weight + 1e-300))
    return variance


def input_noise_bound(input_powers: Floats, gains: Floats, noise: Floats, freedom: Floats) -> float:
    """The most white noise that a measured input can hold, from its powers, |G|^2 and the noise at each line.

    It is no more than the input's lowest power, or than what would leave all the noise of an output. An input with
    no floor to show may be clean, so then only that part of the output's noise counts that rises with the gain.
    """
    bound = min(float(input_powers.min()), float(np.min(noise / (gains + TINY))))
    if input_powers.min() < 0.01 * input_powers.max():
        return bound
    high, low = gains >= 0.5 * gains.max(), gains <= np.quantile(gains, 0.25)
    rise = np.median(noise[high]) * (1 - 2 * np.sqrt(2 / np.median(freedom[high]))) - np.median(noise[low])
    span = np.median(gains[high]) - np.median(gains[low])
    return float(np.clip(rise / span, 0, bound)) if span > 0.5 * np.median(gains[high]) else 0.0
