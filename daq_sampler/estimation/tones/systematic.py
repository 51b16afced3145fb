"""Errors that more samples would not shrink: lines that change, spikes, timing, and what hides on the lines."""

import math
from collections.abc import Sequence

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.setup import Setup
from daq_sampler.estimation.findings.base import Cause, Unreliable
from daq_sampler.estimation.findings.nuisance import Distorted
from daq_sampler.estimation.findings.response import PlantChanged
from daq_sampler.estimation.spectra import EquationErrors
from daq_sampler.estimation.tones.equation import Equation
from daq_sampler.estimation.tones.examination import Examined
from daq_sampler.estimation.tones.timebase.clock import TimeBase
from daq_sampler.response.planar import circular, covariance_along
from daq_sampler.thresholds import FOUR_SIGMA

_HIDDEN_TO_WARN = 0.5  # times the variance from the noise


def with_systematic_errors(
    errors: EquationErrors,
    change: Floats,
    equation: Equation,
    examined: Sequence[Examined],
    setup: Setup,
    time_base: TimeBase,
) -> EquationErrors:
    """`change` is the mean square change of each line that the residuals show. The output is examined first."""
    output, phasors = examined[0], equation.weights[0] * equation.fits[0].phasors
    lines_hz = np.append(0.0, setup.frequencies_hz)
    if (change := np.maximum(change, _fitted_change(errors, equation, examined))).any():
        shares = np.nan_to_num(np.sqrt(change) / np.abs(phasors))[1:]
        worst_hz = lines_hz[1:][np.argsort(-shares)[: np.count_nonzero(shares)]]
        found = PlantChanged(output.channel, shares.max(), worst_hz), Unreliable(output.channel, Cause.CHANGE)
        errors = errors.at_least(change).having(*found)
    errors = errors.at_least(_from_spikes(equation, examined))
    if not setup.input_measured:
        errors = errors.plus(_from_timing(phasors, lines_hz, output, time_base))
    errors = errors.plus(covariance_along(2j * np.pi * lines_hz * output.edge_std_s * phasors))
    noise = errors.variance
    for hidden in output.hidden:
        errors = errors.plus(circular(np.nan_to_num(hidden.variances)))
        if (doubtful := (hidden.variances > _HIDDEN_TO_WARN * noise)[1:]).any():
            errors = errors.having(Unreliable(output.channel, hidden.cause, lines_hz[1:][doubtful]))
        if hidden.cause is Cause.PRODUCTS_ON_LINES:
            errors = errors.having(Distorted(output.channel))
    return errors


def _fitted_change(errors: EquationErrors, equation: Equation, examined: Sequence[Examined]) -> Floats:
    """The mean square of what changes in the output and not in the inputs, or the other way round.

    Of a change that all the channels share, the fit may have found only the inputs' part, as the output is noisier.
    """
    parts = equation.weights[..., None] * [each.changes for each in examined]
    own, beyond = (np.nan_to_num(np.sum(np.abs(each) ** 2, axis=1)) for each in (parts[0], parts.sum(0)))
    change = np.where((beyond > own / 4) & ((own > 0) | (beyond > FOUR_SIGMA * errors.variance)), beyond, 0)
    return change if change.sum() > examined[0].model.floor ** 2 else 0 * change


def _from_spikes(equation: Equation, examined: Sequence[Examined]) -> Floats:
    """Spikes that follow the signal, such as stale readings, move a line further than noise of their size would."""
    return np.asarray(np.abs(np.sum(equation.weights * [each.spike_shifts for each in examined], axis=0)) ** 2 / 2)


def _from_timing(phasors: Complexes, lines_hz: Floats, output: Examined, time_base: TimeBase) -> Floats:
    """With a commanded input, an error of the output's times does not cancel.

    Its mean is unknown, but delays that scatter are on average about twice their scatter; and they blur the tones.
    """
    lines_rad_s, middle_s = 2 * np.pi * lines_hz, output.model.origin_s + sum(time_base.span_s) / 2
    delay_s = math.hypot(2 * output.timing_error_s, time_base.rate_std * middle_s)
    blur = (lines_rad_s * output.timing_error_s) ** 2 / 2
    return covariance_along(1j * lines_rad_s * delay_s * phasors) + covariance_along(blur * phasors)
