"""Putting what was found about the time base into words."""

import math
from collections.abc import Mapping

from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.tones.timebase.clock import TimeBase
from daq_sampler.phrases import duration

_SLIP_TO_WARN_RAD = 0.01


def clock_warnings(setup: Setup, time_base: TimeBase) -> list[DaqWarning]:
    top_rad_s, error = 2 * math.pi * setup.frequencies_hz[-1], time_base.sampler_error
    found = []
    if (
        time_base.has_rate_error
        and top_rad_s * abs(error) * (time_base.span_s[1] - time_base.span_s[0]) > _SLIP_TO_WARN_RAD
    ):
        found.append(
            f"The sampler's clock runs {1e6 * abs(error):.6g} ± {1e6 * time_base.rate_std:.2g} ppm "
            f"{'faster' if error > 0 else 'slower'} than the generator's."
        )
    if top_rad_s * math.sqrt(12) * time_base.wander_rms_s > _SLIP_TO_WARN_RAD:
        found.append(f"The time stamps wander against the generator's clock by {duration(time_base.wander_rms_s)} rms.")
    if not found:
        return []
    found.append("That is corrected, and the frequencies given are the generator's.")
    if setup.input_measured:
        remedy = "If one clock drives both, check the stated frequencies and the time unit."
        return [DaqWarning("clock-error", " ".join(found), remedy)]
    found.append(
        "The commanded phases are taken to hold at the start of the window. Each second that the clocks ran before "
        f"it turns the highest line by {math.degrees(top_rad_s * abs(error)):.2g} degrees, which the error bars "
        "leave out."
    )
    return [DaqWarning("clock-error", " ".join(found), 'Measure the input (estimation.input = "measured").')]


def timing_warning(setup: Setup, errors_s: Mapping[int, float]) -> DaqWarning:
    """For the channels whose readings are off their stated times by these rms errors."""
    names, worst_s = " and ".join(setup.channels[channel].name for channel in errors_s), max(errors_s.values())
    return DaqWarning(
        "timing",
        f"The readings of {names} were not taken at their stated times: the residual follows the signal's slope, as "
        f"for errors of about {duration(worst_s)} rms, or {360 * worst_s * setup.frequencies_hz[-1]:.2g} degrees of "
        "the highest tone. The error bars allow for that, but not for a steady delay of one channel.",
        "Check the sampler's clock and trigger, or how the times were written. "
        "'daq-sampler check --loopback' tests a rig.",
    )
