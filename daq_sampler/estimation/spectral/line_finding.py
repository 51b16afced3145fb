"""Finding the period and the excited lines in the input.

A length is taken for a whole number of periods only if its DFT has lines that stand clear of all other bins, and
those bins show no leakage. The leakage of a signal that does not repeat takes every size, so it leaves no such gap.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import gcd, log

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import Bins, power, spectrum_of
from daq_sampler.estimation.spectral.levels import robust_level
from daq_sampler.estimation.spectral.modulation import common_change, find_modulation
from daq_sampler.thresholds import FALSE_LOSS_RATE, NEGLIGIBLE

_FEWEST_SAMPLES = 16
_NOISE_GAP = 2.0  # in amplitude, from the weakest line to the strongest other bin
_FEWEST_FLOOR_BINS = 10  # chance leaves such a gap over this many bins once in 2 ** 10 times at most
_STRAY_GAP, _STRAY_SHARE = 5.0, 0.1  # what is this far below the rest, and this small, is hum or distortion
_MOST_UNEXPLAINED = 0.25  # of the input's power
_TOO_MANY_FOR_CHANCE = 30  # lines that all lie near one grid
_LEAKING_SHARE, _CHANCE_BINS = 0.2, 12  # of the other bins' power, beyond what the fit explains of white noise
_HIGHEST_CREST = 0.5  # of the largest possible: beyond it the input is a pulse
_SHORTEST_OVERLAP = 8
_LEAST_SKIRT, _SKIRT_OVER_NOISE = 0.02, 10.0  # of the strongest line; times the median bin
_IN_PHASE_RAD = 0.5  # between adjacent bins; one pair of tones in six is so by chance


@dataclass(frozen=True, eq=False)
class FoundLines:
    period: int
    """The fewest whole samples after which the input repeats."""
    harmonics: Ints


@dataclass(frozen=True, eq=False)
class _Trial:
    found: FoundLines
    leakage: float
    """Its share of the signal's amplitude; 0 if none shows."""
    slip: float
    """By how many samples the period is too short, going by the leakage."""
    in_phase_share: float
    """Of its lines, those in phase with one in the next bin, as the skirts of a tone between two bins are."""


def find_lines(values: Floats) -> FoundLines | None:
    """None unless `values` hold a whole period. Of aliases, the lowest is taken."""
    if len(values) < _FEWEST_SAMPLES or not np.ptp(values):
        return None
    values = values - values.mean()
    leaking: list[_Trial] = []
    tried: set[int] = set()
    for period in _candidates(values):
        while period not in tried and 3 <= period <= len(values):
            tried.add(period)
            trial = _try_period(values, period)
            if trial is None:
                break
            if trial.found.period < period and len(values) % period >= trial.found.period:
                period = trial.found.period  # more of the record is whole periods of this
            elif not trial.leakage:
                return trial.found
            else:
                leaking.append(trial)
                period += round(trial.slip)
    # A generator on its own clock leaks a little at every length. But the leakage of a few tones is not many lines.
    many = [t for t in leaking if len(t.found.harmonics) >= _TOO_MANY_FOR_CHANCE and t.in_phase_share < 0.5]
    return min(many, key=lambda trial: trial.leakage).found if many else None


def _candidates(values: Floats) -> Iterator[int]:
    """The whole record, the lags at which it best repeats, and lengths that leave too little over to compare."""
    count = len(values)
    yield count
    size = 1 << (2 * count - 1).bit_length()
    products = np.fft.irfft(power(np.fft.rfft(values, size)), size)[:count]
    energy = np.cumsum(values**2)
    overlap_energy = energy[::-1] + energy[-1] - np.append(0.0, energy[:-1])
    mismatch = 1 - 2 * products / np.maximum(overlap_energy, 1e-12 * energy[-1])
    # Up to the first lag at which it has become unlike itself, a smooth signal only seems to repeat.
    first = max(int(np.argmax(mismatch > 1)), 3)
    for start, stop in ((first, count // 2 + 1), (count // 2 + 1, count - count // 16), (count - count // 16, count)):
        span = mismatch[start : min(stop, count - _SHORTEST_OVERLAP)]
        if len(span) and span.min() < 2 * _MOST_UNEXPLAINED:
            # Of lags that do about as well, the shortest has gathered the least drift.
            good = span <= 1.5 * span.min() + 1e-12
            dip = int(np.argmax(good))
            yield start + dip + int(np.argmin(span[dip : dip + max(1, first // 2)]))
            yield start + int(np.argmin(span))
    yield from range(count - 1, count - _SHORTEST_OVERLAP - 1, -1) if count < 1 << 18 else (count - 1,)


def _try_period(values: Floats, period: int) -> _Trial | None:
    periods = len(values) // period
    length = periods * period
    spectrum = spectrum_of(values[-length:])
    amplitudes = np.abs(spectrum[: (length + 1) // 2])
    amplitudes[0] = 0.0
    lines = _above_noise(amplitudes, periods) if periods > 1 else _above_gap(amplitudes, np.abs(values[-length:]).max())
    if not len(lines):
        return None
    lines = _on_one_grid(lines[_played(amplitudes[lines])], amplitudes)
    if np.sum(amplitudes[lines] ** 2) < (1 - _MOST_UNEXPLAINED) * np.sum(amplitudes**2):
        return None
    repeats = gcd(length, int(np.gcd.reduce(lines)))
    leakage, slip = _leakage(Bins(length, lines), spectrum)
    if not leakage and len(lines) < _TOO_MANY_FOR_CHANCE and _has_skirts(amplitudes, lines):
        return None
    steps_rad = np.angle(spectrum[lines[1:]] * spectrum[lines[:-1]].conj())[np.diff(lines) == 1]
    in_phase_share = np.count_nonzero(np.abs(steps_rad) < _IN_PHASE_RAD) / len(lines)
    return _Trial(FoundLines(length // repeats, lines // repeats), leakage, slip / periods, float(in_phase_share))


def _has_skirts(amplitudes: Floats, lines: Ints) -> bool:
    """As tones have that each lie off the grid by an amount of their own, which no slip explains."""
    beside = np.setdiff1d([lines - 1, lines + 1], [0, *lines, len(amplitudes)])
    floor = max(_LEAST_SKIRT * amplitudes.max(), _SKIRT_OVER_NOISE * float(np.median(amplitudes)))
    return bool(np.any(amplitudes[beside] > floor))


def _above_noise(amplitudes: Floats, periods: int) -> Ints:
    """The harmonics that stand out from the bins between them."""
    bins = np.arange(len(amplitudes))
    harmonics, between = bins[periods::periods], bins[bins % periods > 0]
    if not len(harmonics) or not len(between):
        return harmonics[:0]
    noise = np.interp(harmonics, between, robust_level(amplitudes[between] ** 2))
    # Twice the threshold for a known level, as this one is estimated.
    strong = amplitudes[harmonics] ** 2 > 2 * log(len(harmonics) / FALSE_LOSS_RATE) * noise
    return harmonics[strong]


def _above_gap(amplitudes: Floats, peak: float) -> Ints:
    """The bins above the lowest clear gap in size; or all, if they are as even as those of a binary sequence."""
    order = np.argsort(-amplitudes[1:]) + 1
    falling = np.maximum(amplitudes[order], 1e-12 * amplitudes.max())
    gaps = np.flatnonzero(falling[:-_FEWEST_FLOOR_BINS] > _NOISE_GAP * falling[1 : 1 - _FEWEST_FLOOR_BINS])
    if len(gaps):
        return np.sort(order[: gaps[-1] + 1])
    even = np.flatnonzero(falling > 0.8 * falling[0])
    flat = len(even) >= _TOO_MANY_FOR_CHANCE and np.all(falling[len(even) :] < _STRAY_SHARE * falling[0])
    return np.sort(order[even]) if flat and peak < _HIGHEST_CREST * amplitudes.sum() else order[:0]


def _played(amplitudes: Floats) -> Ints:
    """Which lines were meant. The others lie below a wide gap, and are not a group of one size."""
    falling = np.sort(amplitudes)[::-1]
    below = np.append(falling[1:], 0.0)
    ends = np.flatnonzero((falling > _STRAY_GAP * below) & (below < _STRAY_SHARE * falling[0]))
    last = ends[0] if len(ends) else len(falling) - 1
    for end in ends[1:]:
        if end - last < 4 or falling[last + 1] > 1.5 * falling[end] or falling[end] < NEGLIGIBLE * falling[0]:
            break
        last = end
    return np.flatnonzero(amplitudes >= falling[last])


def _on_one_grid(lines: Ints, amplitudes: Floats) -> Ints:
    """Where the stronger lines are harmonics of a shorter period, a few weak ones between those are hum."""
    is_strong = amplitudes[lines] >= np.median(amplitudes[lines])
    is_harmonic = lines % np.gcd.reduce(lines[is_strong]) == 0
    return lines[is_harmonic] if np.sum(~is_harmonic) * _TOO_MANY_FOR_CHANCE <= len(lines) else lines


def _leakage(bins: Bins, spectrum: Complexes) -> tuple[float, float]:
    """Its share of the signal, and the samples by which the tones overrun the length."""
    phasors, residual = spectrum[bins.lines], spectrum[bins.near]
    if len(residual) < _FEWEST_FLOOR_BINS:
        return 0.0, 0.0
    change = common_change(bins, phasors, residual)
    # The score test needs many bins. The leakage of a few tones fills only some, but is most of what is left.
    if found := find_modulation(bins, phasors, residual):
        share = found.share
    else:
        is_plain = change.explained > _LEAKING_SHARE + _CHANCE_BINS / len(residual)
        share = is_plain * float(np.sqrt(change.explained * power(residual).sum() / power(phasors).sum()))
    return (share, -change.slip_samples) if share > NEGLIGIBLE / 10 else (0.0, 0.0)
