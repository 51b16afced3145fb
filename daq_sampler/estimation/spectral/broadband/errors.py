"""The error of a sum of channels' gains in each band, such as that of Y - G U."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.broadband import systematic
from daq_sampler.estimation.spectral.broadband.bands import sums
from daq_sampler.estimation.spectral.broadband.record_model import Bands
from daq_sampler.estimation.spectral.levels import TINY, robust_level
from daq_sampler.response.planar import circular, covariance_along

Factors: TypeAlias = Mapping[int, Complexes]
"""For each channel in the sum, its factor in each band. The first is the output."""

_FINEST = 1e-7  # of the largest gain: what the model leaves of a record with no noise


def random_variance(bands: Bands, factors: Factors, source: int) -> tuple[Floats, Floats]:
    """From the noise; and its degrees of freedom. What goes round a loop cancels, so the sum's own level counts."""
    first, *others = modelled = [k for k in factors if k in bands.lines]
    model, level = bands.fit.channels[first], bands.noise[first]
    variance: Floats = power(factors[first]) * level.values
    if others:
        bins_hz, lags_s = model.bin_hz * np.arange(1, len(model.residuals) + 1), bands.fit.signals.record.lags_s
        band, total = np.searchsorted(bands.edges_hz[1:-1], bins_hz), np.zeros_like(model.residuals)
        for k in modelled:
            total += factors[k][band] * bands.fit.channels[k].residuals * np.exp(-2j * np.pi * bins_hz * lags_s[k])
        level = model.noise(bands.centres_hz, total)
        variance = level.values
    variance = variance * bands.lines[first].of_band[:, source]
    for k in modelled:
        variance += power(factors[k]) * bands.noise[k].values * bands.lines[k].of_model[:, source]
    return variance, level.degrees_of_freedom


def systematic_covariance(bands: Bands, factors: Factors, source: int) -> Floats:
    output, *others = modelled = [k for k in factors if k in bands.lines]
    gains = bands.lines[output].gains[:, source]
    variance = _bridging_variance(bands, factors, source)
    variance += _FINEST**2 * power(gains[bands.is_excited[:, source]]).max()
    for k in factors:
        variance += power(gains * _relative_errors(bands, k))
    for k in modelled:
        variance += power(factors[k]) * _model_variance(bands, k, source)
    if others:  # in a ratio of two responses to the source, its noise cancels
        return circular(variance)
    return circular(variance) + covariance_along(gains * _input_noise_bias(bands, output, source))


def _relative_errors(bands: Bands, channel: int) -> Floats:
    """From readings that are lost, and from a response that is cut off."""
    record, model = bands.fit.signals.record, bands.fit.channels.get(channel)
    parts = [systematic.lost_shares(record.values[channel], record.is_lost[channel])]
    parts += [model.data.ringing] if model and model.data.ringing is not None else []
    return np.asarray(np.hypot.reduce([_at_centres(bands, each) for each in parts]))


def _model_variance(bands: Bands, channel: int, source: int) -> Floats:
    """Of a channel's gain, beyond what the noise in a band's own bins gives."""
    model, signals = bands.fit.channels[channel], bands.fit.signals
    edges, sources = model.edges(bands.edges_hz), model.data.sources[:, source]
    variance = systematic.unresolved_variance(model.residuals, sources, edges)
    of_band = bands.lines[channel].of_band[:, source]
    if not signals.starts_at_rest:
        variance += power(sums(sources.conj() * model.transient, edges) * of_band) * bands.is_from_ends[:, source]
    elif not model.data.has_transient:
        # The ramp that is taken out is only as good as the two levels. Its bin k is its rise over pi k.
        rise = np.median(robust_level(power(model.residuals))) * model.data.length / 4
        rise *= sum(1 / (rows.stop - rows.start) for rows in signals.rests)
        ramp = sums(sources.conj() / (np.pi * np.arange(1, len(sources) + 1)), edges)
        if model.data.ringing is not None and model.data.ringing.any():
            variance += power(sums(sources.conj() * signals.last_part(channel), edges) * of_band)
        variance += rise * power(ramp * of_band)
    return variance


def _bridging_variance(bands: Bands, factors: Factors, source: int) -> Floats:
    """Of a sum of channels' gains. A row that is lost leaves like errors in the source and in the channels."""
    record, own = bands.fit.signals.record, bands.fit.signals.sources[source]
    is_lost = record.is_lost[[own, *factors]].any(0)
    if not is_lost.any():
        return np.zeros(len(bands.centres_hz))
    errors = {k: systematic.bridging_errors(record.values[k], record.is_lost[k]) for k in {own, *factors}}
    errors = {k: _at_centres(bands, each) for k, each in errors.items()}
    total = sum(np.abs(factor) * errors[k] for k, factor in factors.items())
    powers, gaps = bands.source_powers[:, source] + TINY, np.sum(np.diff(1 * is_lost, prepend=0) > 0)
    # The errors of a few gaps are smooth in frequency, so the model takes them for the response.
    return np.asarray(total**2 / powers * (errors[own] ** 2 / powers + 1 / gaps))


def _input_noise_bias(bands: Bands, channel: int, source: int) -> Floats:
    """By what share noise on a measured source may lower a channel's gain."""
    powers, is_excited = bands.source_powers[:, source], bands.is_excited[:, source]
    if not is_excited.any() or not bands.fit.recording.setup.input_measured:
        return np.zeros(len(powers))
    gains, noise = power(np.nan_to_num(bands.lines[channel].gains[:, source])), bands.noise[channel]
    bound = systematic.input_noise_bound(powers, gains * is_excited, noise.values, noise.degrees_of_freedom)
    return np.asarray(bound / np.maximum(powers - bound, 0.1 * powers + TINY))


def _at_centres(bands: Bands, values: Floats) -> Floats:
    """From values at even steps from 0 to half the rate."""
    places = 2 * bands.fit.signals.record.step_s * bands.centres_hz
    return np.asarray(np.interp(places, np.linspace(0, 1, len(values)), values))
