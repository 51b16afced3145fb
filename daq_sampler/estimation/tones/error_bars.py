"""An output's error bars: the fit's own, held against the residuals, and widened for the uncertainty of the model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.line_warnings import unreliable
from daq_sampler.estimation.ratio import Ratio, Uncertainty
from daq_sampler.estimation.tones.model.channel_fit import ChannelFit
from daq_sampler.estimation.tones.noise.local import COSINES, Level, LocalNoise, band_powers
from daq_sampler.estimation.tones.whole_record import FittedChannel
from daq_sampler.phrases import listed
from daq_sampler.response.planar import as_matrices, trace

_FEWEST_DEGREES_OF_FREEDOM = 30
_UNEVEN_TO_USE = 0.03  # false-alarm rates; measuring the noise at each line by mistake costs only degrees of freedom
_UNEVEN_TO_WARN = 0.004
_CHANGE_TO_WARN = 0.001
_RATIO_TO_WARN = 2.0
_FEWEST_TO_TRUST = 20  # degrees of freedom; with fewer, a line is 6 standard errors off over one time in 100,000
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class CheckedRatio:
    ratio: Ratio
    warnings: tuple[DaqWarning, ...] = ()
    """Of uneven noise."""
    change: Floats | None = None
    """If G changes during the window: the mean square of that at each line, as far as it shows."""


def checked_ratio(
    setup: Setup, source: FittedChannel, output: FittedChannel, name: str, duration_s: float
) -> CheckedRatio:
    """G of the `output` of that `name`, with what its residuals show."""
    input_fit = source.fit if setup.input_measured else source.fit.noise_free()
    bare = Ratio(input_fit, output.fit, output.correlation)
    ratio = replace(
        bare, source=_with_colour_uncertainty(input_fit, source), output=_with_colour_uncertainty(output.fit, output)
    )
    of_model = _model_covariance(ratio.per_output, ratio.output, output) + _model_covariance(
        ratio.per_input, ratio.source, source
    )
    # Whatever the channels share, such as noise that passes through the plant, cancels in the replicas of G.
    input_replicas = source.replicas * setup.input_measured
    replicas = ratio.per_output[:, None] * output.replicas + ratio.per_input[:, None] * input_replicas
    ratio = replace(ratio, replicas=replicas)
    noise = _local_noise(bare, replicas, source, output)
    if output.fit.degrees_of_freedom[0] < _FEWEST_DEGREES_OF_FREEDOM or not noise.is_measurable:
        return CheckedRatio(replace(ratio, revised=ratio.uncertainty.plus(of_model)))
    p_even = noise.p_even(_count_apart(setup.frequencies_hz, COSINES / duration_s))
    is_uneven = p_even < _UNEVEN_TO_USE or bool(output.model.colour)
    level = Level(np.ones(len(replicas)), ratio.uncertainty.degrees_of_freedom)
    revised = _at_level(ratio.uncertainty, level.where(noise.stands_out | is_uneven, noise.narrowest)).plus(of_model)
    if is_uneven and setup.input_measured:
        revised = _with_measured_input_noise(revised, replicas, source)
    ratio, outputs = replace(ratio, revised=revised), len(setup.channels) - 1
    floors = output.model.floor * np.abs(ratio.per_output) + source.model.floor * np.abs(ratio.per_input)
    visible = np.linalg.norm(replicas, axis=1) > floors
    if noise.p_steady * outputs < _CHANGE_TO_WARN and (changed := noise.stands_out & visible)[1:].any():
        # A band's replicas together make up the change of G over the window.
        change = changed * trace(revised.covariance) * noise.narrowest.degrees_of_freedom / 2
        return CheckedRatio(ratio, (), change)
    noisier = source if np.median(_input_share(bare)) > 0.5 else output
    if noisier.fit.noise_std <= noisier.model.floor:
        return CheckedRatio(ratio)
    is_uneven = p_even * outputs < _UNEVEN_TO_WARN and noise.wide.ratios[1:].max() > _RATIO_TO_WARN
    warnings = [_uneven_warning(setup, name, noise.wide.ratios[1:])] if is_uneven else []
    if (is_uneven or output.model.noise_is_smoother) and noise.wide.degrees_of_freedom[1:].min() < _FEWEST_TO_TRUST:
        reason = "the noise is uneven, and the instants leave too little room beside the lines to measure it well"
        warnings.append(
            unreliable(f"The error bars of {name}", reason, "Use a longer window, with instants all over it.")
        )
    return CheckedRatio(ratio, tuple(warnings))


def _with_colour_uncertainty(fit: ChannelFit, channel: FittedChannel) -> ChannelFit:
    colour = channel.model.colour_uncertainty
    if colour is None:
        return fit
    degrees_of_freedom = np.minimum(fit.degrees_of_freedom, colour.degrees_of_freedom)
    return replace(fit, variances=fit.variances * colour.factors, degrees_of_freedom=degrees_of_freedom)


def _model_covariance(slopes: Complexes, fit: ChannelFit, channel: FittedChannel) -> Floats:
    turn = as_matrices(slopes)
    of_model: Floats = (
        turn @ (channel.model.model_covariance * np.nan_to_num(trace(fit.covariance))[:, None, None]) @ turn.mT
    )
    return of_model


def _input_share(ratio: Ratio) -> Floats:
    """Of the variance of G at each line."""
    from_input = (np.abs(ratio.per_input) * ratio.source.error_rms) ** 2
    from_output = (np.abs(ratio.per_output) * ratio.output.error_rms) ** 2
    return np.nan_to_num(from_input / (from_input + from_output + _TINY))


def _local_noise(ratio: Ratio, replicas: Complexes, source: FittedChannel, output: FittedChannel) -> LocalNoise:
    share = _input_share(ratio)[:, None, None]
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


def change_warnings(setup: Setup, name: str, change: Floats, response: Complexes) -> tuple[DaqWarning, ...]:
    shares = np.nan_to_num(np.sqrt(change) / (np.abs(response) + _TINY))[1:]
    where = listed(np.array(setup.frequencies_hz)[np.argsort(-shares)[: np.count_nonzero(shares)]], 3)
    remedy = "Let the rig warm up and settle, use a shorter window, or move those tones."
    message = (
        f"The response of {name} is not the same throughout the window: it varies by up to {100 * shares.max():.2g}% "
        f"rms, at {where} Hz. Either the plant changes, or a disturbance lies right beside those lines. G is the mean, "
        "and the error bars are widened to match."
    )
    reason = "it changes during the window, and a lasting part of that would not show"
    return DaqWarning("plant-changed", message, remedy), unreliable(f"The response of {name}", reason, "")


def _uneven_warning(setup: Setup, name: str, ratios: Floats) -> DaqWarning:
    return DaqWarning(
        "coloured-noise",
        f"The noise in the response of {name} is not white: around {setup.frequencies_hz[ratios.argmax()]:.6g} Hz it "
        f"has {ratios.max():.2g} times its mean power. Each line's error bars come from the noise around it.",
        "Raise the amplitudes of the noisy lines, or use a longer window.",
    )
