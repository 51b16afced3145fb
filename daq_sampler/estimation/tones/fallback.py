"""Holding an output's result against that of the simple model, and allowing for what neither can see."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.line_warnings import unreliable
from daq_sampler.estimation.ratio import Ratio
from daq_sampler.estimation.tones.error_bars import change_warnings, checked_ratio
from daq_sampler.estimation.tones.examination import ChannelFindings
from daq_sampler.estimation.tones.timebase.clock import TimeBase
from daq_sampler.estimation.tones.whole_record import FittedChannel
from daq_sampler.phrases import listed
from daq_sampler.response.planar import circular, covariance_along, squared_distances, trace

_FALL_BACK_BELOW = 0.6  # the simple model's variance over the full one's; with as little, the terms do harm
_FALL_BACK_FROM_COLOUR_BELOW = 0.1  # an unweighted fit's residual understates slow noise
_FAR_OFF = 16.0  # a squared distance that noise gives one time in 3,000
_SIMPLE_MODEL_WEIGHT = 0.25  # where lines change and the two models disagree
_HIDDEN_TO_WARN = 0.5  # times the variance from the noise


@dataclass(frozen=True, eq=False)
class OutputResult:
    ratio: Ratio
    is_modelled: bool
    """Whether the terms that were found are fitted."""
    warnings: tuple[DaqWarning, ...]


def best_ratio(
    setup: Setup,
    output: int,
    findings: Mapping[int, ChannelFindings],
    full: Mapping[int, FittedChannel],
    simple: Mapping[int, FittedChannel],
    time_base: TimeBase,
) -> OutputResult:
    """All the mappings are by channel. `simple` may be empty if no model is in doubt."""
    name, duration_s = setup.channels[output].name, time_base.span_s[1] - time_base.span_s[0]
    checked = checked_ratio(setup, full[0], full[output], name, duration_s)
    result, change = OutputResult(checked.ratio, True, checked.warnings), checked.change
    pair = (findings[0], findings[output])
    if {0, output} <= simple.keys() and any(each.simple_model is not each.model for each in pair):
        other = checked_ratio(setup, simple[0], simple[output], name, duration_s)
        if any(each.lines_change for each in pair) and other.change is not None:
            # A change that was fitted shows only in the simple model's residual.
            result, change = replace(result, ratio=_with_disagreement(result.ratio, other.ratio)), other.change
        if _variance_ratio(other.ratio, _widened_to(result.ratio, change)) < _fall_back_below(pair, other.ratio):
            result = OutputResult(other.ratio, False, (*other.warnings, _fallback_warning(setup, name)))
            change = other.change
    if (common := _common_change(setup, result.ratio, *pair)) is not None:
        change = common if change is None else np.maximum(change, common)
    if change is not None:
        warnings = (*change_warnings(setup, name, change, result.ratio.response), *result.warnings)
        result = replace(result, ratio=_widened_to(result.ratio, change), warnings=warnings)
    # Spikes that follow the signal, such as stale readings, move G further than noise of their size would.
    by_spikes = result.ratio.per_input * pair[0].spike_shifts + result.ratio.per_output * pair[1].spike_shifts
    result = replace(result, ratio=_widened_to(result.ratio, np.abs(by_spikes) ** 2 / 2))
    if not setup.input_measured:
        result = replace(result, ratio=_with_timing_uncertainty(setup, result.ratio, findings[output], time_base))
    turns = 2j * np.pi * np.append(0.0, setup.frequencies_hz) * findings[output].edge_std_s
    result = replace(result, ratio=_widened(result.ratio, covariance_along(turns * result.ratio.response)))
    return _with_hidden_errors(setup, name, result, findings[output])


def _fall_back_below(pair: tuple[ChannelFindings, ...], simple: Ratio) -> float:
    if any(each.is_odd for each in pair):
        return _FALL_BACK_BELOW
    if not any(each.model.noise_is_smoother for each in pair):
        return _FALL_BACK_FROM_COLOUR_BELOW
    # Two variances from a few lines differ by chance. This is the standard error of the logarithm of their ratio.
    relative_std = 2 / math.sqrt(max(float(simple.uncertainty.degrees_of_freedom[1:].sum()), 1))
    return max(_FALL_BACK_BELOW * math.exp(-3 * relative_std), _FALL_BACK_FROM_COLOUR_BELOW)


def _variance_ratio(first: Ratio, second: Ratio) -> float:
    """The geometric mean of that for a typical line and that for all together, which the worst line rules."""
    sizes = np.minimum(np.abs(first.response), np.abs(second.response))[1:] ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        above, below = (trace(each.uncertainty.total(widen=True))[1:] / sizes for each in (first, second))
        known = np.isfinite(above) & np.isfinite(below) & (below > 0)
        if not known.any():
            return 1.0
        return float(np.sqrt(np.median((above / below)[known]) * above[known].sum() / below[known].sum()))


def _with_disagreement(ratio: Ratio, simple: Ratio) -> Ratio:
    """Terms that were chosen beside changing lines may be standing in for the change."""
    shifts = simple.response - ratio.response
    far = squared_distances(shifts, simple.uncertainty.total(widen=True)) > _FAR_OFF
    return _widened(ratio, _SIMPLE_MODEL_WEIGHT * covariance_along(shifts * far))


def _common_change(setup: Setup, ratio: Ratio, source: ChannelFindings, output: ChannelFindings) -> Floats | None:
    """The mean square change of G at each line, from a gain or delay that changes in the output and not the input."""
    own, beyond_input = (
        np.sum(parts**2, axis=1) for parts in (output.modulation, output.modulation - source.modulation)
    )
    gain, delay_s2 = np.where((own > 0) & (beyond_input > own / 4), beyond_input, 0)
    lines_rad_s = 2 * np.pi * np.append(0.0, setup.frequencies_hz)
    change: Floats = np.nan_to_num(np.abs(ratio.response) ** 2 * (gain + delay_s2 * lines_rad_s**2))
    return change if np.sum(change / np.abs(ratio.per_output) ** 2, where=change > 0) > output.model.floor**2 else None


def _widened_to(ratio: Ratio, variances: Floats | None) -> Ratio:
    if variances is None:
        return ratio
    return _widened(ratio, _circular(np.maximum(variances - trace(ratio.uncertainty.total(widen=True)), 0)))


def _circular(variances: Floats) -> Floats:
    return circular(np.nan_to_num(variances))


def _with_timing_uncertainty(setup: Setup, ratio: Ratio, output: ChannelFindings, time_base: TimeBase) -> Ratio:
    """With a commanded input, an error of the output's times does not cancel.

    Its mean is unknown, but delays that scatter are on average about twice their scatter; and they blur the tones.
    """
    lines_rad_s = 2 * np.pi * np.append(0.0, setup.frequencies_hz)
    middle_s = output.model.origin_s + sum(time_base.span_s) / 2
    delay_s = math.hypot(2 * output.timing_error_s, time_base.rate_std * middle_s)
    blur = (lines_rad_s * output.timing_error_s) ** 2 / 2
    turned, blurred = 1j * lines_rad_s * delay_s * ratio.response, blur * ratio.response
    return _widened(ratio, covariance_along(turned) + covariance_along(blurred))


def _with_hidden_errors(setup: Setup, name: str, result: OutputResult, output: ChannelFindings) -> OutputResult:
    ratio, warnings = result.ratio, list(result.warnings)
    noise, to_response = trace(ratio.uncertainty.total(widen=True)), np.abs(ratio.per_output) ** 2
    for hidden in output.hidden:
        variances = hidden.variances * to_response
        ratio = _widened(ratio, _circular(variances))
        if (lines := (variances > _HIDDEN_TO_WARN * noise)[1:]).any():
            what = f"The response of {name} at {listed(np.array(setup.frequencies_hz)[lines], 3)} Hz"
            reason = f"{hidden.reason}. The error bars are widened by a rough estimate"
            warnings.append(unreliable(what, reason, hidden.remedy))
        if hidden.is_distortion:
            message = f"{name} holds intermodulation products, so G is that at these amplitudes."
            warnings.append(DaqWarning("distortion", message, "Lower the amplitudes."))
    return replace(result, ratio=ratio, warnings=tuple(warnings))


def _widened(ratio: Ratio, covariance: Floats) -> Ratio:
    return replace(ratio, revised=ratio.uncertainty.plus(covariance))


def _fallback_warning(setup: Setup, name: str) -> DaqWarning:
    return unreliable(
        f"The response of {name}",
        f"{setup.channels[0].name} or {name} holds something that hum, drift, transients and coloured noise do not "
        "explain. None of those is fitted, and the error bars come from the residual around each line",
        "Look at the residuals for knocks, steps or gaps, and check the stated tones.",
    )
