"""Holding an output's result against that of the simple model, and allowing for what neither can see."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.error_bars import checked_ratio
from daq_sampler.estimation.line_warnings import listed, unreliable
from daq_sampler.estimation.nuisance.channel_model import ChannelFindings
from daq_sampler.estimation.numerics.planar import covariance_along, squared_distances, trace
from daq_sampler.estimation.ratio import Ratio
from daq_sampler.estimation.timebase.clock import TimeBase
from daq_sampler.estimation.whole_record import FittedChannel

_FALL_BACK_BELOW = 0.6  # the simple model's variance over the full one's; with as little, the terms do harm
_FAR_OFF = 16.0  # a squared distance that noise gives one time in 3,000
_DOUBT_WHERE_LINES_CHANGE = 0.25  # the weight of the simple model, where the two disagree
_HIDDEN_TO_WARN = 1.0  # times the variance from the noise


@dataclass(frozen=True, eq=False)
class OutputResult:
    ratio: Ratio
    is_modelled: bool
    """Whether the terms that were found are fitted."""
    warnings: list[DaqWarning]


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
    ratio, warnings = checked_ratio(setup, full[0], full[output], name, duration_s)
    result = OutputResult(ratio, True, warnings)
    pair = (findings[0], findings[output])
    if {0, output} <= simple.keys() and any(each.simple_model is not each.model for each in pair):
        other, other_warnings = checked_ratio(setup, simple[0], simple[output], name, duration_s)
        if _variance_ratio(other, ratio) < _FALL_BACK_BELOW:
            result = OutputResult(other, False, [*other_warnings, _fallback_warning(setup, name)])
        elif any(each.lines_change for each in pair):
            result = replace(result, ratio=_with_disagreement(ratio, other))
    if not setup.input_measured:
        result = replace(result, ratio=_with_timing_doubt(setup, result.ratio, findings[output], time_base))
    return _with_hidden_errors(setup, name, result, findings[output])


def _variance_ratio(first: Ratio, second: Ratio) -> float:
    """The geometric mean of that for a typical line and that for all together, which the worst line rules."""
    sizes = np.minimum(np.abs(first.response), np.abs(second.response))[1:] ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        above, below = (trace(each.uncertainty.total(widen=True))[1:] / sizes for each in (first, second))
        known = np.isfinite(above) & np.isfinite(below) & (below > 0)
        if not known.any():
            return 1.0
        return float(np.sqrt(np.median((above / below)[known]) * above[known].sum() / below[known].sum()))


def _with_disagreement(ratio: Ratio, other: Ratio) -> Ratio:
    """Terms that were chosen beside changing lines may be standing in for the change."""
    shifts = other.response - ratio.response
    far = squared_distances(shifts, other.uncertainty.total(widen=True)) > _FAR_OFF
    return _widened(ratio, _DOUBT_WHERE_LINES_CHANGE * covariance_along(shifts * far))


def _with_timing_doubt(setup: Setup, ratio: Ratio, output: ChannelFindings, time_base: TimeBase) -> Ratio:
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
    for variances, reason, remedy in (
        (
            output.hidden.transient * to_response,
            "the plant had not settled, and these lines are too close together to show a mode that rings among them",
            "Wait longer before the window, or make it twice as long.",
        ),
        (
            output.hidden.distortion * to_response,
            "the plant distorts, and with evenly spaced tones the products fall on the lines",
            "Lower the amplitudes, space the tones unevenly, or combine runs with other phases.",
        ),
    ):
        ratio = _widened(ratio, np.nan_to_num(variances)[:, None, None] * np.eye(2) / 2)
        if (lines := (variances > _HIDDEN_TO_WARN * noise)[1:]).any():
            what = f"The response of {name} at {listed(np.array(setup.frequencies_hz)[lines], 3)} Hz"
            warnings.append(unreliable(what, f"{reason}. The error bars are widened by a rough estimate", remedy))
    return replace(result, ratio=ratio, warnings=warnings)


def _widened(ratio: Ratio, covariance: Floats) -> Ratio:
    return replace(ratio, revised=ratio.uncertainty.plus(covariance))


def _fallback_warning(setup: Setup, name: str) -> DaqWarning:
    return DaqWarning(
        "unexplained",
        f"{setup.channels[0].name} or {name} holds something that hum, drift, transients and coloured noise do not "
        "explain, so none of those is fitted. The error bars come from the residual around each line.",
        "Look at the residuals for knocks, steps or gaps, and check the stated tones.",
    )
