"""Errors that lie on the lines themselves, where no residual shows them. Their size is inferred from what does show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import bdtrc

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.estimation.findings.base import Cause
from daq_sampler.estimation.mains import is_mains
from daq_sampler.estimation.numerics.fourier import (
    OVERSAMPLING,
    fourier_sums,
    highest_peaks,
    interpolated_peaks,
    periodogram,
)
from daq_sampler.estimation.numerics.least_squares import column_squares
from daq_sampler.estimation.numerics.rotations import as_phasors
from daq_sampler.estimation.tones.model.multisine import Multisine
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.model.terms import Decay, Drift, Power, Term, Tone
from daq_sampler.estimation.tones.nuisance.search_space import SearchSpace
from daq_sampler.regressors import drift_regressors
from daq_sampler.response.lines import nearest
from daq_sampler.thresholds import FEWEST_TO_SELECT

ON_THE_LINES = 0.03
"""The `share_on_lines` from which a nonlinearity's products count as falling on the lines."""

_SIDEBAND_CYCLES = (16, 0.15)  # the farthest from the line, and the most that a pair is off centre
_RESOLUTION_CYCLES = 1.25  # lines this close leave no room between them
_FEWEST_UNRESOLVED = 6
_UNRESOLVED_NOISE = 2.0  # times the variance that the residual's mean level gives a line
_SLOW_WINDOWS = 0.25
_NEIGHBOURS = 7
_MOST_PRODUCTS = 48
_WEAKEST_PRODUCT = 0.1  # of the power of the strongest
_MOST_POINTS = 1 << 20
_BESIDE_CYCLES = (-2.5, -1.5, 1.5, 2.5)
_STANDS_OUT = 3.0  # times the noise beside it, which noise does one time in ten
_STANDS_OUT_RATE = 0.11


@dataclass(frozen=True, eq=False)
class Hidden:
    """An error that some lines of an output may have."""

    variances: Floats
    """Of the phasor of each line."""
    cause: Cause


@dataclass(frozen=True, eq=False)
class Drive:
    """What was found in the input."""

    signal: Multisine
    """Against the output's origin."""
    level_change: Floats
    """As in `Selected.modulation`."""
    is_distorted: bool
    is_steady: bool
    """Whether it holds no more than steady tones and white noise."""


def hidden_errors(white: Regression, drive: Drive, space: SearchSpace, floor: float, *, is_noise: bool) -> list[Hidden]:
    """From an output's unweighted fit. `is_noise` says whether its residual looks like steady white noise."""
    if white.exact or white.degrees_of_freedom < FEWEST_TO_SELECT or not drive.signal.phasors.all():
        return []
    found = [
        Hidden(_among_unresolved_lines(white, is_noise and drive.is_steady), Cause.UNRESOLVED_LINES),
        Hidden(_under_slow_transients(white, is_noise), Cause.SLOW_TRANSIENT),
        Hidden(_between_sidebands(white), Cause.SIDEBANDS),
        Hidden(_from_level_drift(white, drive.signal, drive.level_change), Cause.LEVEL_DRIFT),
    ]
    if not drive.is_distorted:  # products in the input are on its lines too, and so do no harm
        found.append(Hidden(_products_on_lines(white, drive.signal, space), Cause.PRODUCTS_ON_LINES))
    return [each for each in found if each.variances.sum() > floor**2]


def share_on_lines(basis: LineBasis, columns: Floats) -> Floats:
    """Of each column's power, beyond what the lines would take of noise."""
    whitened, share_of_noise = basis.whitened(columns), 1 - len(basis.root) / len(columns)
    left = column_squares(basis.project_out(whitened)) / np.maximum(column_squares(whitened), 1e-300)
    return 1 - left / share_of_noise


def _among_unresolved_lines(white: Regression, is_noise: bool) -> Floats:
    """Adjacent lines absorb whatever lies among them. If something shows beside them, as much again may hide."""
    basis, decays = white.basis, [term for term in white.terms if isinstance(term, Decay | Drift)]
    unresolved = _are_unresolved(np.append(0.0, basis.tones.frequencies_hz) * basis.duration_s)
    if not unresolved.any() or (is_noise and not decays):
        return np.zeros(len(unresolved))
    of_decays = np.max(np.abs(_taken_from_lines(white, decays)[unresolved]) ** 2) / 4
    of_noise = 0.0 if is_noise else _UNRESOLVED_NOISE * 4 * white.variance / len(white.values)
    return np.where(unresolved, of_decays + of_noise, 0.0)


def _under_slow_transients(white: Regression, is_noise: bool) -> Floats:
    """Ringing on a line cannot be told from a line that changes, unless it is short and explains all there is."""
    basis = white.basis
    shortest_s = _SLOW_WINDOWS * basis.duration_s if is_noise else _SLOW_WINDOWS / 4 * basis.duration_s
    rings = [
        term
        for term in white.terms
        if isinstance(term, Decay) and term.f_hz and term.time_constant_s > shortest_s
        if np.abs(basis.tones.frequencies_hz - term.f_hz).min() * basis.duration_s < _RESOLUTION_CYCLES
    ]
    return np.asarray(np.abs(_taken_from_lines(white, rings)) ** 2 / 4)


def _between_sidebands(white: Regression) -> Floats:
    """Over part of a period such a gain has a mean of its own, which fitting the sidebands takes out of G."""
    tones = [term for term in white.terms if isinstance(term, Tone) and not term.stated and not term.pinned]
    found_hz, lines_hz = np.array([tone.f_hz for tone in tones]), white.basis.tones.frequencies_hz
    first, second = np.triu_indices(len(tones), 1)
    centres_hz = (found_hz[first] + found_hz[second]) / 2
    farthest_hz, off_centre_hz = np.divide(_SIDEBAND_CYCLES, white.basis.duration_s)
    lines = nearest(lines_hz, centres_hz)
    paired = np.abs(centres_hz - lines_hz[lines]) < off_centre_hz
    paired &= np.abs(found_hz[first] - centres_hz) < farthest_hz
    sidebands = [tones[k] for k in np.union1d(first[paired], second[paired])]
    return np.where(
        np.isin(np.arange(len(lines_hz) + 1), lines[paired] + 1), np.abs(_taken_from_lines(white, sidebands)) ** 2, 0
    )


def _taken_from_lines(white: Regression, terms: Sequence[Term]) -> Complexes:
    return as_phasors(white.basis.solve(white.part(terms)), len(white.basis.tones))


def _from_level_drift(white: Regression, source: Multisine, level_change: Floats) -> Floats:
    """An input that grows at a relative rate a gives G at jw + a, not at jw. The lines around tell G's slope."""
    tones_hz, span_s = white.basis.tones.frequencies_hz, white.basis.span_s
    growth = float(np.diff(drift_regressors(np.array(span_s), len(level_change), span_s) @ level_change)[0])
    if not growth:
        return np.zeros(len(tones_hz) + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        response = white.multisine.phasors / source.phasors
        between_s = np.nan_to_num(np.abs(np.log(response[1:] / response[:-1])) / (2 * np.pi * np.diff(tones_hz)))
    # A resonance between the lines makes it steeper than they show.
    lags_s = 2 * np.maximum(np.append(between_s, 0), np.append(0, between_s)) + 1 / (2 * np.pi * tones_hz)
    return np.append(0.0, np.abs(white.multisine.phasors * lags_s * growth / white.basis.duration_s) ** 2)


def _are_unresolved(rising_cycles: Floats) -> Bools:
    groups = np.append(0, np.cumsum(np.diff(rising_cycles) > _RESOLUTION_CYCLES))
    return np.asarray(np.bincount(groups)[groups] >= _FEWEST_UNRESOLVED)


def _products_on_lines(white: Regression, source: Multisine, space: SearchSpace) -> Floats:
    """Evenly spaced tones have products on each other. Those between the lines tell how strong all of them are.

    The nonlinearity may come after the plant's dynamics or before them. The one that gives the larger error is taken.
    """
    basis, tones_hz = white.basis, white.basis.tones.frequencies_hz
    gains = np.abs(white.multisine.phasors) / np.abs(source.phasors)
    # Single tones that were fitted may be products, so they count; a fitted static nonlinearity is off the lines too.
    tones = [term for term in white.terms if isinstance(term, Tone) and not term.stated]
    stray = white.residual + basis.project_out(white.part(tones)[:, None])[:, 0]
    products = [tone for tone in tones if space.product_at(tone.f_hz) and not is_mains(tone.f_hz)]
    variances, of_products = np.zeros(len(tones_hz) + 1), float(np.sum(white.part(products) ** 2))
    for signal, after in ((white.multisine, np.ones(len(gains))), (source, gains)):
        columns = Power(signal, (2, 3)).columns(basis.times_s)
        between = basis.project_out(columns)
        for order in np.flatnonzero(share_on_lines(basis, columns) > ON_THE_LINES):
            # The plant may hide the products of this order and show those of another, which are then taken as alike.
            alike = of_products / max(float(np.sum(columns[:, order] ** 2) * np.mean(after**2)), 1e-300)
            strength = _strength(stray, between[:, order], after, white, space) or alike
            powers = np.abs(as_phasors(basis.solve(columns[:, order]), len(tones_hz))[1:]) ** 2
            # Behind other dynamics the products add up with other phases, so only their mean power is known.
            padded = np.pad(powers, 1, mode="reflect" if len(powers) > 1 else "edge")
            mean_powers = np.maximum(powers, np.convolve(padded, np.ones(3) / 3, "valid"))
            variances[1:] = np.maximum(variances[1:], strength * after**2 * mean_powers)
    variances[1:] = np.minimum(variances[1:], _scatter_between_lines(white.multisine, source))
    return variances


def _scatter_between_lines(output: Multisine, source: Multisine) -> Floats:
    """An upper limit on the variance of the output's phasors: how far G at the lines around is from a smooth curve."""
    tones_hz, response = output.tones.frequencies_hz, output.phasors / source.phasors
    if len(tones_hz) < _NEIGHBOURS + 2:
        return np.full(len(tones_hz), np.inf)
    share = (tones_hz[1:-1] - tones_hz[:-2]) / (tones_hz[2:] - tones_hz[:-2])
    misses = np.abs(response[1:-1] - (1 - share) * response[:-2] - share * response[2:]) ** 2
    limits: Floats = uniform_filter1d(np.pad(misses, 1, mode="edge"), _NEIGHBOURS) * np.abs(source.phasors) ** 2
    return limits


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
    noise = np.mean(np.abs(sums[:, 1:, 0]) ** 2, axis=1)
    # At bunched instants the peaks are aliases of each other. They then hold more than all the products' power.
    overlap = max(1.0, float(made.sum() / (products @ products) * 2 / len(products)))
    looks, standing_out = math.ceil(len(observed) / overlap), int(np.sum(observed > _STANDS_OUT * noise) / overlap)
    if standing_out < 2 or bdtrc(standing_out - 1, looks, _STANDS_OUT_RATE) > space.false_alarm_rate:
        return 0.0
    gains = np.interp(products_hz, white.basis.tones.frequencies_hz, after)
    return float(np.median(np.maximum(observed - noise, 0) / np.maximum(made * gains**2, 1e-300)) / math.log(2))
