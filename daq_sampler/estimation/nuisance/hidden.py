"""Errors that lie on the lines themselves, where no residual shows them. Their size is inferred from what does show."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import bdtrc

from daq_sampler.arrays import Bools, Floats
from daq_sampler.estimation.nuisance.regression import Regression
from daq_sampler.estimation.nuisance.search_space import FEWEST_DEGREES_OF_FREEDOM, SearchSpace
from daq_sampler.estimation.nuisance.terms import Decay, Power, Tone
from daq_sampler.estimation.numerics.fourier import (
    OVERSAMPLING,
    fourier_sums,
    highest_peaks,
    interpolated_peaks,
    periodogram,
)
from daq_sampler.estimation.numerics.least_squares import column_squares
from daq_sampler.estimation.numerics.rotations import as_phasors
from daq_sampler.estimation.timebase.tones import Multisine

_CROWDED_CYCLES = 1.25  # lines this close leave no room between them
_FEWEST_IN_A_CROWD = 6
_ON_THE_LINES = 0.03  # the share of the products' power, beyond that of noise, from which they count as on the lines
_MOST_PRODUCTS = 48
_WEAKEST_PRODUCT = 0.1  # of the power of the strongest
_MOST_POINTS = 1 << 20
_BESIDE_CYCLES = (-2.5, -1.5, 1.5, 2.5)
_STANDS_OUT = 3.0  # times the noise beside it, which noise does one time in ten
_STANDS_OUT_BY_CHANCE = 0.11


@dataclass(frozen=True, eq=False)
class Hidden:
    """The variance that each may add to the phasor of each line."""

    transient: Floats
    distortion: Floats

    @classmethod
    def nothing(cls, lines: int) -> Self:
        return cls(np.zeros(lines), np.zeros(lines))


def hidden_on_lines(white: Regression, source: Multisine | None, space: SearchSpace, floor: float) -> Hidden:
    """For an output's unweighted fit and the plant's input. What is on the input's lines is just input."""
    if source is None or white.exact or white.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM:
        return Hidden.nothing(len(white.basis.tones) + 1)
    return Hidden(_transient(white), _distortion(white, source, space, floor))


def _transient(white: Regression) -> Floats:
    """A crowd of lines absorbs any mode that rings among them. If one transient shows, others as large may hide."""
    basis, decays = white.basis, [term for term in white.terms if isinstance(term, Decay)]
    crowded = _in_a_crowd(np.append(0.0, basis.tones.frequencies_hz) * basis.duration_s)
    if not decays or not crowded.any():
        return np.zeros(len(crowded))
    taken_from_lines = as_phasors(basis.solve(white.part(decays)), len(basis.tones))
    return np.where(crowded, np.max(np.abs(taken_from_lines[crowded]) ** 2) / 4, 0.0)


def _in_a_crowd(rising_cycles: Floats) -> Bools:
    groups = np.append(0, np.cumsum(np.diff(rising_cycles) > _CROWDED_CYCLES))
    return np.asarray(np.bincount(groups)[groups] >= _FEWEST_IN_A_CROWD)


def _distortion(white: Regression, source: Multisine, space: SearchSpace, floor: float) -> Floats:
    """Evenly spaced tones have products on each other. Those between the lines tell how strong all of them are.

    The nonlinearity may come after the plant's dynamics or before them. The one that gives the larger error is taken.
    """
    basis, tones_hz = white.basis, white.basis.tones.frequencies_hz
    gains = np.abs(white.multisine.phasors) / np.maximum(np.abs(source.phasors), 1e-300)
    # Single tones that were fitted may be products, so they count; a fitted static nonlinearity is off the lines too.
    tones = [term for term in white.terms if isinstance(term, Tone) and not term.stated]
    stray = white.residual + basis.project_out(white.part(tones)[:, None])[:, 0]
    variances = np.zeros(len(tones_hz) + 1)
    for signal, after in ((white.multisine, np.ones(len(gains))), (source, gains)):
        columns = Power(signal, (2, 3)).columns(basis.times_s)
        between = basis.project_out(columns)
        share_of_noise = 1 - len(basis.root) / len(columns)
        on_lines = column_squares(between) < (1 - _ON_THE_LINES) * share_of_noise * column_squares(columns)
        for order in np.flatnonzero(on_lines):
            strength = _strength(stray, between[:, order], after, white, space)
            powers = np.abs(as_phasors(basis.solve(columns[:, order]), len(tones_hz))[1:]) ** 2
            # Behind other dynamics the products add up with other phases, so only their mean power is known.
            padded = np.pad(powers, 1, mode="reflect" if len(powers) > 1 else "edge")
            mean_powers = np.maximum(powers, np.convolve(padded, np.ones(3) / 3, "valid"))
            variances[1:] = np.maximum(variances[1:], strength * after**2 * mean_powers)
    return variances if variances.sum() > floor**2 else np.zeros(len(variances))


def _strength(stray: Floats, products: Floats, after: Floats, white: Regression, space: SearchSpace) -> float:
    """The power of `stray` at the strongest of the products, over theirs when passed through the gains `after`."""
    times_s, step_hz = white.basis.times_s, 1 / (OVERSAMPLING * space.duration_s)
    count = min(_MOST_POINTS, int(space.top_hz / step_hz) + 2)
    spectrum = periodogram(times_s, products / math.sqrt(products @ products or 1.0), 0, step_hz, count)
    peaks = highest_peaks(spectrum, _MOST_PRODUCTS)
    products_hz = interpolated_peaks(spectrum, peaks[spectrum[peaks] > _WEAKEST_PRODUCT * spectrum.max()]) * step_hz
    if not len(products_hz):
        return 0.0
    around_hz = products_hz[:, None] + np.array([0, *_BESIDE_CYCLES]) / space.duration_s
    sums = fourier_sums(times_s, np.column_stack([stray, products]), around_hz.ravel()).reshape(*around_hz.shape, 2)
    observed, made = np.abs(sums[:, 0].T) ** 2
    # Half-way between the bins of a periodic record the products leak, so the noise is that of the quietest side.
    noise = min(white.rss, float(np.median(np.abs(sums[:, 1:, 0]) ** 2)) / math.log(2))
    noise = white.rss if not white.basis.colour and noise > white.rss / 2 else noise
    standing_out = int(np.sum(observed > _STANDS_OUT * noise))
    if standing_out < 2 or bdtrc(standing_out - 1, len(observed), _STANDS_OUT_BY_CHANCE) > space.false_alarm_rate:
        return 0.0
    gains = np.interp(products_hz, white.basis.tones.frequencies_hz, after)
    return float(np.median(np.maximum(observed - noise, 0) / np.maximum(made * gains**2, 1e-300)) / math.log(2))
