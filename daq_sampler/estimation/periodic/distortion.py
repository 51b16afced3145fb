"""Distortion: the error that repeats in every period, so that the free bins cannot show it.

It is measured twice, and each line gets the larger figure. The empty harmonics show how strong the products of each
order are, and so what falls on the lines. Where no empty harmonics lie among the lines, their scatter about a smooth
response shows it too.
"""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.estimation.periodic.bins import Bins, count_between, power
from daq_sampler.estimation.periodic.levels import (
    TINY,
    Level,
    excess,
    gain_shapes,
    local_level,
    peaks,
    robust_level,
)
from daq_sampler.estimation.periodic.products import fitted_sizes, holds_products, product_powers
from daq_sampler.estimation.periodic.scatter import scatter_about_model, without_delay
from daq_sampler.estimation.periodic.spectra import ChannelSpectrum, LineSpectra

FEWEST_LINES = 10
"""For a model through them."""

_NEIGHBOURS, _FEWEST_WITNESSES = 10, 4  # lines on each side, and the empty harmonics among them that can stand in
_FOLLOWS_INPUT = 10.0  # times its noise: an input that holds this much in a bin explains the output there
_WORTH_A_WARNING = 2.0  # total variance over that of the noise
_LONE_SHARE = 0.15  # of the harmonics with as many products: peaks on fewer are other tones


@dataclass(frozen=True, eq=False)
class Distortion:
    """Of one output. Variances are of Y - G U, at each line."""

    variance: Floats
    """Beyond the noise."""
    degrees_of_freedom: Floats
    """Of it and the noise together."""
    outliers: Floats
    """The squared error of lone lines that their neighbours disown."""
    product_bins: Ints
    """Empty harmonics that stand out, as products do."""
    tone_bins: Ints
    """Those that stand out where products would not."""
    is_found: bool
    """Whether there is enough to warn of."""
    matters: bool
    """Whether it at least doubles the variance of some line."""


@dataclass(frozen=True, eq=False)
class _Witnesses:
    """Harmonics where the input is empty: the output's powers there, and what noise would give."""

    bins: Ints
    powers: Floats
    noise: Floats

    def __getitem__(self, rows: Bools) -> "_Witnesses":
        return _Witnesses(self.bins[rows], self.powers[rows], self.noise[rows])


def find_distortion(bins: Bins, spectra: LineSpectra, output: int, noise: Floats, freedom: Floats) -> Distortion:
    """`noise` is the variance of Y - G U that the free bins show at each line, and `freedom` is behind it."""
    floor = spectra.channels[output].floor ** 2
    source, response = np.nan_to_num(spectra.phasors[[0, output], 1:])
    gains, noise = power(response) / (power(source) + TINY), np.nan_to_num(noise) + TINY
    witnesses = _witnesses(bins, spectra, output, gains)
    standing_out = peaks(witnesses.powers / witnesses.noise, 0.0) & (witnesses.powers > floor)
    product_bins, tone_bins = witnesses.bins[standing_out], witnesses.bins[:0]
    if standing_out.any() and _are_lone(bins, spectra, output, witnesses.bins, standing_out):
        product_bins, tone_bins, witnesses = tone_bins, product_bins, witnesses[~standing_out]

    total, shapes = Level(noise, freedom), [(noise, noise), *gain_shapes(gains, gains)]
    noise_freedom = bins.interpolated(spectra.noise.degrees_of_freedom[output, 1:], witnesses.bins)
    on_empties = excess(witnesses.powers / witnesses.noise, np.ones(len(witnesses.bins)), noise_freedom)
    if shown := on_empties > 1 or len(product_bins) > 0:
        predicted = _predicted_level(bins, spectra, output, witnesses, gains)
        # With one period, the noise at the lines already holds the products in the free bins.
        beyond = predicted.values - (noise if bins.periods == 1 and not bins.odd else 0)
        total = _larger(total, Level(noise + beyond, predicted.degrees_of_freedom))
        shapes.append((total.values, total.values))
    is_found = len(product_bins) > 0 or (on_empties > _WORTH_A_WARNING and witnesses.powers.sum() > floor)

    # A regular grid such as 1, 5, 9 has empty harmonics, but gathers more products than they do.
    regular = len(np.unique(np.diff(bins.cycles))) == 1
    fitted = (
        (_hidden(bins, witnesses.bins if regular else bins.empty) | (regular and shown)) & ~bins.crowded & (source != 0)
    )
    outliers = np.zeros(len(noise))
    if np.count_nonzero(fitted) >= FEWEST_LINES:
        x, u, y = bins.cycles[fitted], source[fitted], response[fitted]
        scatter = scatter_about_model(x, y, (u * without_delay(x, u, y))[:, None], total.values[fitted] ** -0.5)
        outliers[fitted] = scatter.outliers
        on_lines = excess(scatter.powers / noise[fitted], scatter.shares, freedom[fitted])
        if on_lines > 1:
            forms = [(shape[fitted], shape[fitted]) for shape, _ in shapes]
            level = local_level(scatter.powers, scatter.shares, np.arange(len(x)), forms)
            values, level_freedom = np.zeros((2, len(noise)))
            values[fitted], level_freedom[fitted] = level.values, level.degrees_of_freedom
            total = _larger(total, Level(values, level_freedom))
            is_found |= on_lines > _WORTH_A_WARNING and scatter.powers.sum() > floor
    variance = total.values - noise
    matters = is_found and bool(np.any(variance > noise))
    return Distortion(variance, total.degrees_of_freedom, outliers, product_bins, tone_bins, bool(is_found), matters)


def crowded_excess(bins: Bins, spectra: LineSpectra, output: int) -> bool:
    """Whether the crowded lines scatter far more than the noise outside their band would make them."""
    channel, at = spectra.channels[output], 1 + np.flatnonzero(bins.crowded)
    gains = power(spectra.phasors[output, at]) / (power(spectra.phasors[0, at]) + TINY)
    noise = spectra.noise.variance[output, at] + gains * spectra.noise.variance[0, at] + TINY
    if channel.crowded is None or np.isnan(noise).any() or channel.crowded.powers.sum() < channel.floor**2:
        return False
    freedom = spectra.noise.degrees_of_freedom[output, at]
    return excess(channel.crowded.powers / noise, channel.crowded.shares, freedom) > _WORTH_A_WARNING


def _larger(first: Level, second: Level) -> Level:
    freedom = np.where(second.values > 1.2 * first.values, second.degrees_of_freedom, first.degrees_of_freedom)
    return Level(np.maximum(first.values, second.values), freedom)


def _witnesses(bins: Bins, spectra: LineSpectra, output: int, gains: Floats) -> _Witnesses:
    source, channel = spectra.channels[0], spectra.channels[output]
    if len(bins.empty) and len(bins.free):
        of_input, of_output = _at_empties(bins, source), _at_empties(bins, channel)
    elif bins.periods == 1 and holds_products(bins, channel.spectrum, np.nan_to_num(spectra.phasors[[0, output], 1:])):
        of_input, of_output = _at_free_bins(bins, source), _at_free_bins(bins, channel)
    else:
        return _Witnesses(bins.empty[:0], np.empty(0), np.empty(0))
    driven = of_input.powers > _FOLLOWS_INPUT * of_input.noise
    driven &= of_input.powers * gains.max() > 0.1 * np.maximum(of_output.noise, 0.1 * of_output.powers)
    # An input that is distorted on many harmonics is so on the rest too, where its noise hides it.
    if np.count_nonzero(driven) >= _FEWEST_WITNESSES:
        driven |= of_input.powers * gains.max() > 0.1 * of_output.powers
    return of_output[~driven]


def _at_empties(bins: Bins, channel: ChannelSpectrum) -> _Witnesses:
    """Without the transient, and with the noise of the free bins around each."""
    values = channel.spectrum[bins.empty]
    if channel.free.transient:
        # In a long record the transient is modelled only near the lines, and counts as noise elsewhere.
        modelled = count_between(bins.near, bins.empty - 2, bins.empty + 2) > 0
        values = values - modelled * channel.free.transient.spectrum[bins.empty]
    residual, shares = channel.spectrum[bins.free], np.ones(len(bins.free))
    rows = np.searchsorted(bins.free, bins.near)
    residual[rows], shares[rows] = channel.free.residual, channel.free.shares
    centres = np.searchsorted(bins.free, bins.empty)
    level = local_level(power(residual), shares, centres, [(np.ones(len(shares)), np.ones(len(centres)))])
    return _Witnesses(bins.empty, power(values), level.values + (1e-8 * channel.floor) ** 2 + TINY)


def _at_free_bins(bins: Bins, channel: ChannelSpectrum) -> _Witnesses:
    """With one period, the quieter part of the spectrum must stand for the noise."""
    powers = power(channel.spectrum[bins.free])
    noise = np.quantile(robust_level(powers), 0.3) + (1e-8 * channel.floor) ** 2
    return _Witnesses(bins.free, powers, np.full(len(powers), noise))


def _are_lone(bins: Bins, spectra: LineSpectra, output: int, at: Ints, standing_out: Bools) -> bool:
    """Whether the peaks are too few to be products, since harmonics with as many products do not stand out."""
    for products in product_powers(bins, np.nan_to_num(spectra.phasors[output, 1:]), at)[0][:2]:
        strongest = products[standing_out].max()
        alike = products > 0.5 * strongest
        if strongest and standing_out[alike].mean() > _LONE_SHARE:
            return False
    return np.count_nonzero(standing_out) <= _FEWEST_WITNESSES


def _predicted_level(bins: Bins, spectra: LineSpectra, output: int, witnesses: _Witnesses, gains: Floats) -> Level:
    """The power of the products on each line. They may arise after the plant, before it, or in a loop around it."""
    source, response = np.nan_to_num(spectra.phasors[[0, output], 1:])
    of_input, of_output = (product_powers(bins, phasors, witnesses.bins) for phasors in (source, response))
    relative = gains / (gains.max() + TINY)
    filters = bins.interpolated(relative, witnesses.bins), relative
    structures = [of_output, *((there * filters[0], here * filters[1]) for there, here in (of_input, of_output))]
    powers, noise = witnesses.powers, witnesses.noise
    fits = [(fitted_sizes(there, powers, noise), there, here) for there, here in structures]
    levels = np.array([noise + sizes @ there for sizes, there, _ in fits])
    misfits = np.sum(np.log(levels) + powers / levels, axis=1)
    # Where the witnesses cannot choose, as outside the band, each structure that they allow has a say.
    allowed = np.flatnonzero(misfits < misfits.min() + 3)
    level, on_lines = levels[allowed].mean(0), np.mean([fits[k][0] @ fits[k][2] for k in allowed], axis=0)
    telling = level > 2 * noise
    if not telling.any():
        return Level(on_lines, np.full(len(on_lines), 2.0 * len(powers)))
    # The witnesses nearest each line correct what the structure misses, such as a filter.
    ratios, centres = (powers / level)[telling], np.searchsorted(witnesses.bins[telling], bins.lines)
    nearby = local_level(ratios, np.ones(len(ratios)), centres, [(np.ones(len(ratios)), np.ones(len(centres)))])
    return Level(on_lines * nearby.values, np.maximum(nearby.degrees_of_freedom, 4))


def _hidden(bins: Bins, witnesses: Ints) -> Bools:
    """The lines with too few witnesses among their neighbours. Only odd ones speak for an odd grid."""
    if bins.odd:
        witnesses = witnesses[witnesses // bins.periods % 2 == 1]
    elif bins.periods == 1:
        witnesses = bins.free
    order = np.argsort(bins.lines)
    rising, index = bins.lines[order], np.arange(len(order))
    first = np.clip(index - _NEIGHBOURS, 0, max(0, len(order) - 1 - 2 * _NEIGHBOURS))
    last = np.minimum(first + 2 * _NEIGHBOURS, len(order) - 1)
    hidden = np.empty(len(order), np.bool_)
    hidden[order] = count_between(witnesses, rising[first], rising[last]) < _FEWEST_WITNESSES
    return hidden
