"""Findings on the readings, the instants and the clocks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Finding, InChannel, Tones
from daq_sampler.phrases import duration, listed


@dataclass(frozen=True)
class LostReadings(Finding):
    are_clipped: bool
    counts: dict[str, int]
    rows: int

    def warning(self) -> DaqWarning:
        which = " and ".join(f"{count:,} of {name}" for name, count in self.counts.items())
        message = f"Of {self.rows:,} readings, {which} were {'clipped' if self.are_clipped else 'missed'} and left out."
        if self.are_clipped:
            return DaqWarning("clipping", message, "Lower the amplitudes, centre the signal or widen the range.")
        return DaqWarning("missed-samples", message, "If they are many, lengthen sampling.min_gap_s or check the link.")


@dataclass(frozen=True)
class TooFewSamples(InChannel):
    usable: int
    taken: int
    tones: int

    def warning(self) -> DaqWarning:
        needed = 2 * self.tones + 1
        has = f"{self.channel.name} has {self.usable:,} usable samples"
        remedy = "Take more samples, or use fewer tones."
        return DaqWarning(
            "too-few-samples",
            f"{has}, and {self.tones:,} tones need at least {needed:,}.",
            "The others were clipped or missed: mend that first." if self.taken >= needed else remedy,
        )


@dataclass(frozen=True)
class Spikes(InChannel):
    count: int | None
    """None for bursts of noise, or spikes that were not counted."""
    rows: int = 0
    are_left_out: bool = False

    def warning(self) -> DaqWarning:
        name, remedy = self.channel.name, "Look for interference or a loose contact."
        what = f"{name} holds spikes or bursts of noise, which"
        if self.count:
            what = f"Of {self.rows:,} readings of {name}, {self.count:,} lie far from the fit and"
        if self.are_left_out:
            return DaqWarning("outliers", f"{what} were left out.", remedy)
        remedy = "Leave spikes out with 'daq-sampler estimate --robust'."
        return DaqWarning("outliers", f"{what} widen the error bars.", remedy)


@dataclass(frozen=True)
class IllConditioned(Finding):
    lines_hz: Tones
    error_growth: float = math.inf
    """Over well-separated tones. Infinite if they cannot be solved for."""

    def warning(self) -> DaqWarning:
        what = "cannot be told apart" if len(self.lines_hz) > 1 else "cannot be told from its own alias"
        if math.isfinite(self.error_growth):
            what = f"can barely be resolved: errors are up to {self.error_growth:.3g} times those of separate tones"
        remedy = "Use a longer window, or irregular or designed instants, or move the tones."
        return DaqWarning("ill-conditioned", f"At these instants, {listed(self.lines_hz)} Hz {what}.", remedy)


class UnknownUncertainty(Finding):
    def warning(self) -> DaqWarning:
        message = "There are hardly more samples than unknowns, so the uncertainty is unknown."
        return DaqWarning("unknown-uncertainty", message, "Take more samples.")


@dataclass(frozen=True)
class ClockError(Finding):
    rate_error: float
    """How much faster the sampler's clock runs, or 0."""
    rate_std: float
    wander_rms_s: float
    commanded_top_hz: float | None
    """The highest tone, if the input is not measured."""

    def warning(self) -> DaqWarning:
        found, remedy = [], "If one clock drives both, check the stated frequencies and the time unit."
        if error := self.rate_error:
            by = f"{1e6 * abs(error):.6g} ± {1e6 * self.rate_std:.2g} ppm {'faster' if error > 0 else 'slower'}"
            found.append(f"The sampler's clock runs {by} than the generator's.")
        if self.wander_rms_s:
            found.append(f"The time stamps wander against the generator's clock by {duration(self.wander_rms_s)} rms.")
        found.append("That is corrected, and the frequencies given are the generator's.")
        if self.commanded_top_hz:
            found.append(
                "The commanded phases are taken to hold at the start of the window. Each second that the clocks ran "
                f"before it turns the highest line by {360 * self.commanded_top_hz * abs(error):.2g} degrees, which "
                "the error bars leave out."
            )
            remedy = 'Measure the input (estimation.input = "measured").'
        return DaqWarning("clock-error", " ".join(found), remedy)


@dataclass(frozen=True)
class Jitter(Finding):
    names: Sequence[str]
    rms_s: float
    top_hz: float

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "timing",
            f"The readings of {' and '.join(self.names)} were not taken at their stated times: the residual follows "
            f"the signal's slope, as for errors of about {duration(self.rms_s)} rms, or "
            f"{360 * self.rms_s * self.top_hz:.2g} degrees of the highest tone. The error bars allow for that, but not "
            "for a steady delay of one channel.",
            "Check the sampler's clock and trigger, or how the times were written. "
            "'daq-sampler check --loopback' tests a rig.",
        )


@dataclass(frozen=True)
class UnsteadyTones(InChannel):
    share: float

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "timing",
            f"The tones in {self.channel.name} slip against the sampler's clock, or change in size, by "
            f"{100 * self.share:.2g}% over the record. The error bars are widened to what the record shows.",
            "Drive the generator and the sampler from one clock; or have their difference fitted, "
            "with 'daq-sampler estimate --method tones'.",
        )


@dataclass(frozen=True)
class Staircase(InChannel):
    is_locked: bool
    """Whether the instants keep step with the DAC. If not, they are too few."""
    lag_rad: float

    def warning(self) -> DaqWarning:
        why = "are locked to the DAC's updates" if self.is_locked else "are too few to show the DAC's steps"
        faster = "Update the DAC faster, at a period that does not divide the schedule's tick."
        return DaqWarning(
            "staircase",
            f"The instants {why}, so {self.channel.name} is taken to be smooth. If the steps reach it, the phase at "
            f"the highest tone may be off by up to {math.degrees(self.lag_rad):.2g} degrees.",
            faster if self.is_locked else "Take more samples.",
        )
