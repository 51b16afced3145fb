"""Distortion: the error that repeats in every period, so that the free bins cannot show it.

It is measured twice, and each line gets the larger figure. The empty harmonics show how strong the products of each
order are, and so what falls on the lines. Where no empty harmonics lie among the lines, their scatter about a smooth
response shows it too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.estimation.spectral.bins import Bins, count_between, power
from daq_sampler.estimation.spectral.levels import TINY, Level, excess, gain_shapes, local_level, peaks, robust_level
from daq_sampler.estimation.spectral.line_spectra import ChannelSpectrum, LineSpectra
from daq_sampler.estimation.spectral.products import fitted_sizes, holds_products, product_powers
from daq_sampler.estimation.spectral.scatter import independent_inputs, scatter_about_model, without_delay
from daq_sampler.thresholds import ENOUGH_LINES

FEWEST_LINES = 10
"""For a model through them."""

_NEIGHBOURS, _FEWEST_DETECTION_LINES = 10, 4  # lines on each side, and the empty harmonics among them that can stand in
_FOLLOWS_INPUT = 10.0  # times its noise: an input that holds this much in a bin explains the output there
_WORTH_A_WARNING = 2.0  # total variance over that of the noise
_MOST_MISS = 0.4  # squared, of G U: an output that does not follow at all misses by 1
_MOST_ABSORBED = 5.0
_LONE_SHARE = 0.15  # of the harmonics with as many products: peaks on fewer are other tones


@dataclass(frozen=True, eq=False)
class Distortion:
    """Of one output. Variances are of Y - G U, at each line."""

    variance: Floats
    """Beyond the noise."""
    degrees_of_freedom: Floats
    """Of it and the noise together."""
    outliers: Floats
    """The squared error of lone lines that their neighbours do not predict."""
    product_bins: Ints
    """Empty harmonics that stand out, as products do."""
    tone_bins: Ints
    """Those that stand out where products would not."""
    is_found: bool
    """Whether there is enough to warn of."""
    doubles_a_variance: bool
    may_be_noise: bool
    """Whether one period's adjacent lines scatter far more than the noise outside their band would make them."""


@dataclass(frozen=True, eq=False)
class _DetectionLines:
    """Detection lines are harmonics where the input is empty: the output's powers there, and what noise would give."""

    bins: Ints
    powers: Floats
    noise: Floats

    def __getitem__(self, rows: Bools) -> "_DetectionLines":
        return _DetectionLines(self.bins[rows], self.powers[rows], self.noise[rows])


def find_distortion(
    bins: Bins, spectra: LineSpectra, output: int, inputs: Sequence[int], noise: Floats, freedom: Floats
) -> Distortion:
    """`noise` is the variance of Y - G U that the free bins show at each line, and `freedom` is behind it."""
    floor = spectra.channels[output].floor ** 2
    sources, response = np.nan_to_num(spectra.phasors[[*inputs], 1:]), np.nan_to_num(spectra.phasors[output, 1:])
    drive, lead = np.linalg.norm(sources, axis=0), inputs[int(power(sources).sum(1).argmax())]
    gains, noise = power(response) / (drive**2 + TINY), np.nan_to_num(noise) + TINY
    detection, misread = _detection_lines(bins, spectra, lead, output, gains)
    standing_out = peaks(detection.powers / detection.noise, 0.0) & (detection.powers > floor)
    product_bins, tone_bins = detection.bins[standing_out], detection.bins[:0]
    if standing_out.any() and _are_lone(bins, spectra, output, detection.bins, standing_out):
        product_bins, tone_bins, detection = tone_bins, product_bins, detection[~standing_out]

    total, shapes = Level(noise, freedom), [(noise, noise), *gain_shapes(gains, gains)]
    noise_freedom = bins.interpolated(spectra.noise.degrees_of_freedom[output, 1:], detection.bins)
    on_empties = excess(detection.powers / detection.noise, np.ones(len(detection.bins)), noise_freedom)
    if shown := on_empties > 1 or len(product_bins) > 0:
        predicted = _predicted_level(bins, drive, np.abs(response), detection, gains)
        # With one period, the noise at the lines already holds the products in the free bins.
        beyond = predicted.values - (noise if bins.periods == 1 and not bins.odd else 0)
        total = _larger(total, Level(noise + beyond, predicted.degrees_of_freedom))
        shapes.append((total.values, total.values))
    is_found = len(product_bins) > 0 or (on_empties > _WORTH_A_WARNING and detection.powers.sum() > floor)
    if misread:
        predicted = _predicted_level(bins, drive, drive, misread, np.ones(len(gains)))
        total = _larger(total, Level(total.values + gains * predicted.values, predicted.degrees_of_freedom))
        is_found |= bool(np.any(gains * predicted.values > noise + floor))

    # A regular grid such as 1, 5, 9 has empty harmonics, but gathers more products than they do.
    regular = len(np.unique(np.diff(bins.cycles))) == 1
    hidden = _hidden(bins, detection.bins if regular else bins.empty) | (regular and shown)
    fitted, outliers = ~bins.crowded & (drive != 0), np.zeros(len(noise))
    fewest = FEWEST_LINES if shown else ENOUGH_LINES
    if np.count_nonzero(fitted) >= fewest:
        x, u, y = bins.cycles[fitted], independent_inputs(sources[:, fitted].T), response[fitted]
        scatter = scatter_about_model(x, y, u * without_delay(x, u[:, 0], y)[:, None], total.values[fitted] ** -0.5)
        outliers[fitted] = scatter.outliers
        powers, shares, hidden = scatter.powers[hidden[fitted]], scatter.shares[hidden[fitted]], hidden & fitted
        on_lines = excess(powers / noise[hidden], shares, freedom[hidden])
        if len(powers) >= fewest and (on_lines > 1 or shown):
            forms = [(shape[hidden], shape[hidden]) for shape, _ in shapes]
            level = local_level(powers, shares, np.arange(len(powers)), forms)
            values, level_freedom = np.zeros((2, len(noise)))
            values[hidden], level_freedom[hidden] = level.values, level.degrees_of_freedom
            total = _larger(_bounded(total, np.maximum(values, noise), hidden), Level(values, level_freedom))
            is_found |= on_lines > _WORTH_A_WARNING and powers.sum() > floor
    if spectra.channels[output].crowded:
        total = _bounded(total, noise, bins.crowded)
    variance = total.values - noise
    doubles = bool(is_found and np.any(variance > noise))
    may_be_noise = _crowded_excess(bins, spectra, inputs, output, gains)
    return Distortion(
        variance, total.degrees_of_freedom, outliers, product_bins, tone_bins, bool(is_found), doubles, may_be_noise
    )


def _crowded_excess(bins: Bins, spectra: LineSpectra, inputs: Sequence[int], output: int, gains: Floats) -> bool:
    channel, at = spectra.channels[output], 1 + np.flatnonzero(bins.crowded)
    noise = spectra.noise.variance[output, at] + gains[at - 1] * spectra.noise.variance[[*inputs]].mean(0)[at] + TINY
    if channel.crowded is None or len(at) < ENOUGH_LINES:
        return False
    if np.isnan(noise).any() or channel.crowded.powers.sum() < channel.floor**2:
        return False
    freedom = spectra.noise.degrees_of_freedom[output, at]
    return excess(channel.crowded.powers / noise, channel.crowded.shares, freedom) > _WORTH_A_WARNING


def _larger(first: Level, second: Level) -> Level:
    freedom = np.where(second.values > 1.2 * first.values, second.degrees_of_freedom, first.degrees_of_freedom)
    return Level(np.maximum(first.values, second.values), freedom)


def _bounded(predicted: Level, scatter: Floats, lines: Bools) -> Level:
    """A model through many `lines` can take up part of their scatter, the less the more they are."""
    count = int(np.count_nonzero(lines))
    factor = 1 + (_MOST_ABSORBED - 1) * np.sqrt(ENOUGH_LINES / max(count, 1))
    most = np.where(lines & (count >= ENOUGH_LINES), factor * scatter, np.inf)
    return Level(np.minimum(predicted.values, most), predicted.degrees_of_freedom)


def _detection_lines(
    bins: Bins, spectra: LineSpectra, lead: int, output: int, gains: Floats
) -> tuple[_DetectionLines, _DetectionLines | None]:
    """The output's; and the strongest input's, if it is read with a distortion that does not reach the plant."""
    source, channel = spectra.channels[lead], spectra.channels[output]
    signals = np.nan_to_num(spectra.phasors[[lead, output], 1:])
    if len(bins.empty) and len(bins.free):
        of_input, of_output = _at_empties(bins, source), _at_empties(bins, channel)
    elif bins.periods == 1 and (
        holds_products(bins, channel.residual(bins), signals)
        or holds_products(bins, source.residual(bins), signals[:1])
    ):
        of_input, of_output = _at_free_bins(bins, source), _at_free_bins(bins, channel)
    else:
        return _DetectionLines(bins.empty[:0], np.empty(0), np.empty(0)), None
    driven = of_input.powers > _FOLLOWS_INPUT * of_input.noise
    driven &= of_input.powers * gains.max() > 0.1 * np.maximum(of_output.noise, 0.1 * of_output.powers)
    is_distorted = np.count_nonzero(driven) >= _FEWEST_DETECTION_LINES and of_input.powers.sum() > source.floor**2
    # On a dense grid the lines' scatter settles whether it reaches the plant.
    left_to_scatter = len(gains) >= ENOUGH_LINES and _hidden(bins, of_input.bins).all()
    if is_distorted and left_to_scatter:
        return of_output[np.zeros(len(driven), np.bool_)], None
    if is_distorted and not _follows_input(bins, source, channel, of_output[driven]):
        return of_output, of_input
    # An input that is distorted on many harmonics is so on the rest too, where its noise hides it.
    if is_distorted:
        driven |= of_input.powers * gains.max() > 0.1 * of_output.powers
    return of_output[~driven], None


def _follows_input(bins: Bins, source: ChannelSpectrum, output: ChannelSpectrum, driven: _DetectionLines) -> bool:
    """Whether the output on the `driven` harmonics nearest the lines is about G U, as an actuator's products give."""
    response = output.spectrum[bins.lines] * source.spectrum[bins.lines].conj()
    response /= power(source.spectrum[bins.lines]) + TINY
    between = bins.interpolated(response.real, driven.bins) + 1j * bins.interpolated(response.imag, driven.bins)
    expected, rising = between * source.spectrum[driven.bins], np.sort(bins.lines)
    sides = np.clip(np.searchsorted(rising, driven.bins)[:, None] + (-1, 0), 0, len(rising) - 1)
    distances = np.abs(rising[sides] / driven.bins[:, None] - 1).min(1)
    telling = np.flatnonzero(power(expected) > _FOLLOWS_INPUT * driven.noise)
    nearest = telling[np.argsort(distances[telling])[:_NEIGHBOURS]]
    misses = power(output.spectrum[driven.bins[nearest]] / expected[nearest] - 1)
    return len(nearest) > 0 and bool(np.median(misses) < _MOST_MISS)


def _at_empties(bins: Bins, channel: ChannelSpectrum) -> _DetectionLines:
    """Without the transient, and with the noise of the free bins around each."""
    values = channel.spectrum[bins.empty]
    if channel.free.transient:
        # In a long record the transient is modelled only near the lines, and counts as noise elsewhere.
        values = values - bins.empty_is_near * channel.free.transient.spectrum[bins.empty]
    residual, shares = channel.residual(bins), np.ones(len(bins.free))
    shares[np.searchsorted(bins.free, bins.near)] = channel.free.shares
    centres = np.searchsorted(bins.free, bins.empty)
    level = local_level(power(residual), shares, centres, [(np.ones(len(shares)), np.ones(len(centres)))])
    return _DetectionLines(
        bins.empty, power(values), level.values + channel.free.empty_variance + (1e-8 * channel.floor) ** 2 + TINY
    )


def _at_free_bins(bins: Bins, channel: ChannelSpectrum) -> _DetectionLines:
    """With one period, the quieter part of the spectrum must stand for the noise."""
    powers = power(channel.residual(bins))
    noise = np.quantile(robust_level(powers), 0.3) + (1e-8 * channel.floor) ** 2
    return _DetectionLines(bins.free, powers, np.full(len(powers), noise))


def _are_lone(bins: Bins, spectra: LineSpectra, output: int, at: Ints, standing_out: Bools) -> bool:
    """Whether the peaks are too few to be products, since harmonics with as many products do not stand out."""
    for products in product_powers(bins, np.nan_to_num(spectra.phasors[output, 1:]), at)[0][:2]:
        strongest = products[standing_out].max()
        alike = products > 0.5 * strongest
        if strongest and standing_out[alike].mean() > _LONE_SHARE:
            return False
    return int(np.count_nonzero(standing_out)) <= _FEWEST_DETECTION_LINES


def _predicted_level(bins: Bins, source: Floats, response: Floats, detection: _DetectionLines, gains: Floats) -> Level:
    """The power of the products on each line. They may arise after the plant, before it, or in a loop around it."""
    of_input, of_output = (product_powers(bins, phasors, detection.bins) for phasors in (source, response))
    relative = gains / (gains.max() + TINY)
    filters = bins.interpolated(relative, detection.bins), relative
    structures = [of_output, *((there * filters[0], here * filters[1]) for there, here in (of_input, of_output))]
    powers, noise = detection.powers, detection.noise
    fits = [(fitted_sizes(there, powers, noise), there, here) for there, here in structures]
    levels = np.array([noise + sizes @ there for sizes, there, _ in fits])
    misfits = np.sum(np.log(levels) + powers / levels, axis=1)
    # Where the detection lines cannot choose, as outside the band, each structure that they allow has a say.
    allowed = np.flatnonzero(misfits <= misfits.min() + 3)
    level, on_lines = levels[allowed].mean(0), np.mean([fits[k][0] @ fits[k][2] for k in allowed], axis=0)
    telling = level > 2 * noise
    if not telling.any():
        return Level(on_lines, np.full(len(on_lines), 2.0 * len(powers)))
    # The detection lines nearest each line correct what the structure misses, such as a filter.
    ratios, centres = (powers / level)[telling], np.searchsorted(detection.bins[telling], bins.lines)
    nearby = local_level(ratios, np.ones(len(ratios)), centres, [(np.ones(len(ratios)), np.ones(len(centres)))])
    return Level(on_lines * nearby.values, np.maximum(nearby.degrees_of_freedom, 4))


def _hidden(bins: Bins, detection: Ints) -> Bools:
    """The lines with too few detection lines among their neighbours. Only odd ones speak for an odd grid."""
    if bins.odd:
        detection = detection[detection // bins.periods % 2 == 1]
    elif bins.periods == 1:
        detection = bins.free
    order = np.argsort(bins.lines)
    rising, index = bins.lines[order], np.arange(len(order))
    first = np.clip(index - _NEIGHBOURS, 0, max(0, len(order) - 1 - 2 * _NEIGHBOURS))
    last = np.minimum(first + 2 * _NEIGHBOURS, len(order) - 1)
    hidden = np.empty(len(order), np.bool_)
    hidden[order] = count_between(detection, rising[first], rising[last]) < _FEWEST_DETECTION_LINES
    return hidden
