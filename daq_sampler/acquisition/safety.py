"""Limits on what is played, checked before any output."""

import math

import numpy as np

from daq_sampler.config.safety import SafetySection
from daq_sampler.data.limits import OutputLimits
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DeviceError, InputError
from daq_sampler.excitation.peak_bounds import steepest_slope_v_per_s, voltage_range

_ROUNDING = 1e-12


def check_waveform(waveform: Waveform, safety: SafetySection, output: OutputLimits) -> None:
    """Refuse a waveform that the source cannot play or that [safety] forbids, listing every reason."""
    problems = []
    if len(waveform.frequencies_hz) > output.max_tones:
        problems.append(
            f"excitation.frequencies_hz: there are {len(waveform.frequencies_hz)} tones, but the output plays at "
            f"most {output.max_tones}. Use fewer, or another [generator]."
        )
    if waveform.frequencies_hz[-1] > output.max_frequency_hz:
        problems.append(
            f"excitation.frequencies_hz: {waveform.frequencies_hz[-1]:g} Hz is above the output's highest tone, "
            f"{output.max_frequency_hz:g} Hz. Lower it, or use another [generator]."
        )
    if (duration_s := waveform.stop_s - waveform.start_s) * (top_hz := waveform.frequencies_hz[-1]) > output.max_cycles:
        problems.append(
            f"sampling.window_s: the run plays for {duration_s:.4g} s with its ramps and settling, but the output's "
            f"memory holds {output.max_cycles / top_hz:.4g} s of a {top_hz:g} Hz tone. "
            "Shorten the window or settle_s, or lower the top tone."
        )
    if not output.min_v <= waveform.idle_v <= output.max_v:
        problems.append(
            f"safety.idle_v: {waveform.idle_v:g} {output.unit} is outside the output's range, {output.min_v:g} to "
            f"{output.max_v:g} {output.unit}. Choose a level within it."
        )
    problems += _level_problems(waveform, safety, output) + _slew_problems(waveform, safety, output.unit)
    if problems:
        raise InputError("\n".join(problems))


def check_played(waveform: Waveform, safety: SafetySection) -> None:
    """Hold what a device says it will really play to [safety]. Its own limits are the device's to keep."""
    if not np.isfinite(np.hstack(list(vars(waveform).values()))).all():
        raise DeviceError("The driver would play a waveform that is not all numbers. This is a fault in the driver.")
    check_waveform(waveform, safety, OutputLimits())


def _level_problems(waveform: Waveform, safety: SafetySection, output: OutputLimits) -> list[str]:
    peak_v, unit = safety.peak_v or math.inf, output.unit
    if math.isinf(min(peak_v, -output.min_v, output.max_v)):
        return []
    low_v, high_v = voltage_range(waveform)
    slack_v = _ROUNDING * max(-low_v, high_v)
    spans, remedy = f"the waveform spans {low_v:.5g} to {high_v:.5g} {unit}", "Lower the amplitudes or move the offset."
    problems = []
    if max(-low_v, high_v) > peak_v + slack_v:
        problems.append(f"safety.peak_v: {spans}, beyond the limit of {peak_v:g} {unit}. {remedy}")
    if low_v < output.min_v - slack_v or high_v > output.max_v + slack_v:
        problems.append(
            f"excitation.amplitudes: {spans}, but the output covers {output.min_v:g} to {output.max_v:g} {unit}. "
            f"{remedy}"
        )
    return problems


def _slew_problems(waveform: Waveform, safety: SafetySection, unit: str) -> list[str]:
    if safety.slew_v_per_s is None or (slope := steepest_slope_v_per_s(waveform)) <= safety.slew_v_per_s:
        return []
    return [
        f"safety.slew_v_per_s: with its ramps of {waveform.ramp_s:g} s the waveform can reach {slope:.5g} {unit}/s, "
        f"above the limit of {safety.slew_v_per_s:g} {unit}/s. Lower the amplitudes of the high tones, or lengthen "
        "excitation.ramp_s."
    ]
