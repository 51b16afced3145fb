"""Limits on what is played, checked before any output, and abort levels, checked on every block."""

import math

import numpy as np

from daq_sampler.config.problems import suggestion
from daq_sampler.config.safety import SafetySection
from daq_sampler.data.limits import OutputLimits
from daq_sampler.data.samples import CLIPPED, MISSED, Channel, Samples
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import InputError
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
    if not output.min_v <= waveform.idle_v <= output.max_v:
        problems.append(
            f"safety.idle_v: {waveform.idle_v:g} V is outside the output's range, {output.min_v:g} to "
            f"{output.max_v:g} V. Choose a level within it."
        )
    problems += _level_problems(waveform, safety, output) + _slew_problems(waveform, safety)
    if problems:
        raise InputError("\n".join(problems))


def _level_problems(waveform: Waveform, safety: SafetySection, output: OutputLimits) -> list[str]:
    peak_v = safety.peak_v or math.inf
    if math.isinf(min(peak_v, -output.min_v, output.max_v)):
        return []
    low_v, high_v = voltage_range(waveform)
    slack_v = _ROUNDING * max(-low_v, high_v)
    spans, remedy = f"the waveform spans {low_v:.5g} to {high_v:.5g} V", "Lower the amplitudes or move the offset."
    problems = []
    if max(-low_v, high_v) > peak_v + slack_v:
        problems.append(f"safety.peak_v: {spans}, beyond the limit of {peak_v:g} V. {remedy}")
    if low_v < output.min_v - slack_v or high_v > output.max_v + slack_v:
        problems.append(
            f"excitation.amplitudes: {spans}, but the output covers {output.min_v:g} to {output.max_v:g} V. {remedy}"
        )
    return problems


def _slew_problems(waveform: Waveform, safety: SafetySection) -> list[str]:
    if safety.slew_v_per_s is None or (slope := steepest_slope_v_per_s(waveform)) <= safety.slew_v_per_s:
        return []
    return [
        f"safety.slew_v_per_s: with its ramps of {waveform.ramp_s:g} s the waveform can reach {slope:.5g} V/s, above "
        f"the limit of {safety.slew_v_per_s:g} V/s. Lower the amplitudes of the high tones, or lengthen "
        "excitation.ramp_s."
    ]


class AbortLevels:
    """The config's abort levels, matched to the rig's channels."""

    def __init__(self, safety: SafetySection, channels: tuple[Channel, ...], *, input_measured: bool) -> None:
        names = [channel.name for channel in channels]
        for name in safety.abort_outside:
            if name not in names:
                raise InputError(f"safety.abort_outside: no channel is called {name!r}. {suggestion(name, names)}")
            if name == names[0] and not input_measured:
                raise InputError(
                    f'safety.abort_outside: {name} is not measured when estimation.input is "commanded". '
                    "Remove its levels, or wire the input."
                )
        self._channels = channels
        self._levels = {names.index(name): levels for name, levels in safety.abort_outside.items()}

    def breach(self, block: Samples) -> str | None:
        """Why the run must end, if it must. A clipped reading counts, since its true level is unknown."""
        for column, (low, high) in self._levels.items():
            values, flags, channel = block.values[:, column], block.flags[:, column], self._channels[column]
            bad = (flags & MISSED == 0) & ((values < low) | (values > high) | (flags & CLIPPED != 0))
            if bad.any():
                row = int(np.argmax(bad))
                found = "clipped at" if flags[row] & CLIPPED else "read"
                return (
                    f"safety.abort_outside: {channel.name} {found} {values[row]:.5g} {channel.unit} at "
                    f"{block.times_s[row, column]:.6g} s, and must stay within {low:g} to {high:g}. "
                    "Check the rig, then lower the amplitudes."
                )
        return None
