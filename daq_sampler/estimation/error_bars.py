"""An output's error bars: the fit's own, held against the residuals, and widened by doubt about the model."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.channel_fit import ChannelFit
from daq_sampler.estimation.line_warnings import listed
from daq_sampler.estimation.noise.local import COSINES, Level, LocalNoise, band_powers
from daq_sampler.estimation.numerics.planar import as_matrices, trace
from daq_sampler.estimation.ratio import Ratio, Uncertainty
from daq_sampler.estimation.whole_record import FittedChannel

_FEWEST_DEGREES_OF_FREEDOM = 30
_UNEVEN_TO_USE = 0.03  # false-alarm rates; measuring the noise at each line by mistake costs only degrees of freedom
_UNEVEN_TO_WARN = 0.004
_CHANGE_TO_WARN = 0.001
_RATIO_TO_WARN = 2.0
_TINY = 1e-300


def checked_ratio(
    setup: Setup, source: FittedChannel, output: FittedChannel, name: str, duration_s: float
) -> tuple[Ratio, list[DaqWarning]]:
    """G of the `output` of that `name`, and warnings of what its residuals show."""
    input_fit = _with_colour_doubt(source) if setup.input_measured else source.fit.noise_free()
    ratio = Ratio(input_fit, _with_colour_doubt(output), output.correlation)
    assumed = ratio.uncertainty
    doubt = _model_doubt(ratio.per_output, ratio.output, output) + _model_doubt(ratio.per_input, input_fit, source)
    if output.fit.degrees_of_freedom[0] < _FEWEST_DEGREES_OF_FREEDOM:
        return replace(ratio, revised=assumed.plus(doubt)), []
    # Whatever the channels share, such as noise that passes through the plant, cancels in the replicas of G.
    input_replicas = source.replicas * setup.input_measured
    replicas = ratio.per_output[:, None] * output.replicas + ratio.per_input[:, None] * input_replicas
    noise = _local_noise(
        Ratio(source.fit if setup.input_measured else input_fit, output.fit, output.correlation),
        replicas,
        source,
        output,
    )
    if not noise.is_measurable:
        return replace(ratio, revised=assumed.plus(doubt)), []
    p_even = noise.p_even(_count_apart(setup.frequencies_hz, COSINES / duration_s))
    is_uneven = p_even < _UNEVEN_TO_USE or bool(output.model.colour)
    level = Level(np.ones(len(replicas)), assumed.degrees_of_freedom)
    measured = noise.stands_out | is_uneven
    level = level.where(measured, noise.narrowest)
    revised = _at_level(assumed, level).plus(doubt)
    if is_uneven and setup.input_measured:
        revised = _with_measured_input_noise(revised, replicas, source)
    outputs = len(setup.channels) - 1
    floors = output.model.floor * np.abs(ratio.per_output) + source.model.floor * np.abs(ratio.per_input)
    visible = np.linalg.norm(replicas, axis=1) > floors
    warnings = []
    if noise.p_steady * outputs < _CHANGE_TO_WARN and (changed := (noise.stands_out & visible)[1:]).any():
        warnings.append(_change_warning(setup, name, changed, noise, assumed, ratio.response))
    elif p_even * outputs < _UNEVEN_TO_WARN and output.fit.noise_std > output.model.floor and visible.any():
        warnings += _uneven_warnings(setup, name, noise.wide.ratios[1:])
    return replace(ratio, revised=revised), warnings


def _with_colour_doubt(channel: FittedChannel) -> ChannelFit:
    fit, doubt = channel.fit, channel.model.colour_doubt
    if doubt is None:
        return fit
    degrees_of_freedom = np.minimum(fit.degrees_of_freedom, doubt.degrees_of_freedom)
    return replace(fit, variances=fit.variances * doubt.factors, degrees_of_freedom=degrees_of_freedom)


def _model_doubt(slopes: Complexes, fit: ChannelFit, channel: FittedChannel) -> Floats:
    turn = as_matrices(slopes)
    doubt: Floats = turn @ (channel.model.model_doubt * np.nan_to_num(trace(fit.covariance))[:, None, None]) @ turn.mT
    return doubt


def _local_noise(ratio: Ratio, replicas: Complexes, source: FittedChannel, output: FittedChannel) -> LocalNoise:
    from_input = (np.abs(ratio.per_input) * ratio.source.error_rms) ** 2
    from_output = (np.abs(ratio.per_output) * ratio.output.error_rms) ** 2
    share = np.nan_to_num(from_input / (from_input + from_output + _TINY))[:, None, None]
    surrogates = share * source.model.surrogates + (1 - share) * output.model.surrogates
    powers = band_powers(replicas) / (trace(ratio.uncertainty.covariance)[:, None] + _TINY)
    return LocalNoise(np.nan_to_num(powers), surrogates)


def _at_level(assumed: Uncertainty, level: Level) -> Uncertainty:
    return replace(
        assumed,
        covariance=assumed.covariance * level.ratios[:, None, None],
        degrees_of_freedom=np.minimum(assumed.degrees_of_freedom, level.degrees_of_freedom),
        input_covariance=assumed.input_covariance * np.sqrt(level.ratios),
    )


def _with_measured_input_noise(uncertainty: Uncertainty, replicas: Complexes, source: FittedChannel) -> Uncertainty:
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = source.replicas / source.fit.phasors[:, None]
        variance = np.sum(np.abs(relative) ** 2, axis=1) / source.model.surrogates.sum(axis=1).mean(axis=1)
        sizes = np.linalg.norm(replicas, axis=1) * np.linalg.norm(relative, axis=1)
        correlation = np.nan_to_num(np.sum(replicas * relative.conj(), axis=1) / sizes)
        covariance = correlation * np.sqrt(variance * trace(uncertainty.covariance))
    return replace(uncertainty, input_variance=variance, input_covariance=covariance)


def _count_apart(rising_hz: Sequence[float], width_hz: float) -> int:
    count, last_hz = 0, -math.inf
    for f_hz in rising_hz:
        if f_hz - last_hz >= width_hz:
            count, last_hz = count + 1, f_hz
    return count


def _change_warning(
    setup: Setup, name: str, changed: Bools, noise: LocalNoise, assumed: Uncertainty, response: Complexes
) -> DaqWarning:
    # A band's replicas together make up the change of G over the window.
    variances = trace(assumed.covariance) * noise.narrowest.ratios * noise.narrowest.degrees_of_freedom / 2
    shares = (np.sqrt(variances) / (np.abs(response) + _TINY))[1:][changed]
    tones_hz = np.array(setup.frequencies_hz)[changed][np.argsort(-shares)]
    return DaqWarning(
        "plant-changed",
        f"The response of {name} is not the same throughout the window: it varies by up to {100 * shares.max():.2g}% "
        f"rms, at {listed(tones_hz, 3)} Hz. Either the plant changes, or a disturbance lies right beside those lines. "
        "G is the mean, and the error bars are widened to match.",
        "Let the rig warm up and settle, use a shorter window, or move those tones.",
    )


def _uneven_warnings(setup: Setup, name: str, ratios: Floats) -> list[DaqWarning]:
    if ratios.max() < _RATIO_TO_WARN:
        return []
    return [
        DaqWarning(
            "coloured-noise",
            f"The noise in the response of {name} is not white: around {setup.frequencies_hz[ratios.argmax()]:.6g} Hz "
            f"it has {ratios.max():.2g} times its mean power. Each line's error bars come from the noise around it.",
            "Raise the amplitudes of the noisy lines, or use a longer window.",
        )
    ]
