"""The fits' own errors, held against the noise that the residuals show around each line."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.samples import Channel
from daq_sampler.data.setup import Setup
from daq_sampler.estimation.findings.base import Cause, Unreliable
from daq_sampler.estimation.findings.nuisance import ColouredNoise
from daq_sampler.estimation.spectra import EquationErrors
from daq_sampler.estimation.tones.equation import Equation
from daq_sampler.estimation.tones.model.channel_fit import ChannelFit
from daq_sampler.estimation.tones.noise.local import COSINES, Level, LocalNoise, band_powers
from daq_sampler.estimation.tones.whole_record import FittedChannel
from daq_sampler.response.planar import multiplied, trace
from daq_sampler.thresholds import (
    FALSE_ALARM_RATE,
    FALSE_FINDING_RATE,
    FALSE_WIDENING_RATE,
    FEWEST_FOR_SPECTRUM,
    FEWEST_TO_TRUST,
)

_UNEVEN_TO_WARN = 2.0  # the noise power at some line over its mean


def checked_errors(
    equation: Equation, channels: Sequence[FittedChannel], setup: Setup, output: Channel
) -> tuple[EquationErrors, Floats]:
    """With the mean square by which each line changes during the window, as far as the residuals show that."""
    assumed = replace(equation, fits=[*map(_with_colour_uncertainty, channels)]).errors()
    errors = assumed.plus(_from_rival_models(equation.weights, channels))
    # Whatever the channels share, such as noise that passes through the plant, cancels in these.
    replicas = np.einsum("cl,clk->lk", equation.weights, [each.replicas for each in channels])
    noise, steady = _local_noise(equation, channels, replicas), np.zeros(len(replicas))
    if noise is None:
        return errors, steady
    duration_s, outputs = np.ptp(channels[0].model.span_s), len(setup.channels) - 1
    p_even = noise.p_even(_count_apart(setup.frequencies_hz, COSINES / duration_s))
    is_uneven = p_even < FALSE_WIDENING_RATE or bool(channels[0].model.colour)
    level = Level(np.ones(len(replicas)), errors.degrees_of_freedom)
    errors = _at_level(errors, level.where(noise.stands_out | is_uneven, noise.narrowest))
    if is_uneven and setup.input_measured:
        errors = _with_measured_input_noise(errors, replicas, channels[1])
    is_visible = np.linalg.norm(replicas, axis=1) > [each.model.floor for each in channels] @ np.abs(equation.weights)
    if noise.p_steady * outputs < FALSE_ALARM_RATE and (changed := noise.stands_out & is_visible)[1:].any():
        # A band's replicas together make up the change over the window.
        return errors, changed * trace(errors.covariance) * noise.narrowest.degrees_of_freedom / 2
    noisiest = channels[int(np.median(_shares(equation), axis=1).argmax())]
    if noisiest.fit.noise_std <= noisiest.model.floor:
        return errors, steady
    ratios = noise.wide.ratios[1:]
    if is_uneven := p_even * outputs < FALSE_FINDING_RATE and ratios.max() > _UNEVEN_TO_WARN:
        errors = errors.having(ColouredNoise(output, setup.frequencies_hz[ratios.argmax()]))
    if (is_uneven or channels[0].model.noise_is_smoother) and noise.wide.degrees_of_freedom[1:].min() < FEWEST_TO_TRUST:
        errors = errors.having(Unreliable(output, Cause.UNMEASURED_NOISE))
    return errors, steady


def _with_colour_uncertainty(channel: FittedChannel) -> ChannelFit:
    fit, colour = channel.fit, channel.model.colour_uncertainty
    if colour is None:
        return fit
    degrees_of_freedom = np.minimum(fit.degrees_of_freedom, colour.degrees_of_freedom)
    return replace(fit, variances=fit.variances * colour.factors, degrees_of_freedom=degrees_of_freedom)


def _from_rival_models(weights: Complexes, channels: Sequence[FittedChannel]) -> Floats:
    own = [each.model.model_covariance * np.nan_to_num(trace(each.fit.covariance))[:, None, None] for each in channels]
    return np.asarray(multiplied(np.array(own), weights).sum(0))


def _shares(equation: Equation) -> Floats:
    """Of each channel in the variance at each line. Where there is none, the output stands for all."""
    shares = np.nan_to_num(equation.variances / equation.variances.sum(0))
    shares[0] = 1 - shares[1:].sum(0)
    return np.asarray(shares)


def _local_noise(equation: Equation, channels: Sequence[FittedChannel], replicas: Complexes) -> LocalNoise | None:
    """None where the fit leaves too little beside the lines."""
    if channels[0].fit.degrees_of_freedom[0] < FEWEST_FOR_SPECTRUM:
        return None
    surrogates = np.einsum("cl,clbs->lbs", _shares(equation), [each.model.surrogates for each in channels])
    powers = band_powers(replicas) / (trace(equation.errors().covariance)[:, None] + 1e-300)
    noise = LocalNoise(np.nan_to_num(powers), surrogates)
    return noise if noise.is_measurable else None


def _at_level(assumed: EquationErrors, level: Level) -> EquationErrors:
    return replace(
        assumed,
        covariance=assumed.covariance * level.ratios[:, None, None],
        degrees_of_freedom=np.minimum(assumed.degrees_of_freedom, level.degrees_of_freedom),
        with_input=assumed.with_input * np.sqrt(level.ratios),
    )


def _with_measured_input_noise(errors: EquationErrors, replicas: Complexes, source: FittedChannel) -> EquationErrors:
    variance = np.sum(np.abs(source.replicas) ** 2, axis=1) / source.model.surrogates.sum(axis=1).mean(axis=1)
    sizes = np.linalg.norm(replicas, axis=1) * np.linalg.norm(source.replicas, axis=1)
    correlation = np.nan_to_num(np.sum(replicas * source.replicas.conj(), axis=1) / sizes)
    return replace(
        errors, input_variance=variance, with_input=correlation * np.sqrt(variance * trace(errors.covariance))
    )


def _count_apart(rising_hz: Sequence[float], width_hz: float) -> int:
    count, last_hz = 0, -math.inf
    for f_hz in rising_hz:
        if f_hz - last_hz >= width_hz:
            count, last_hz = count + 1, f_hz
    return count
