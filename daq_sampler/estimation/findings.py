"""The catalogue of what an analysis can find. Code decides on these values, and `warning` makes the words last."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning
from daq_sampler.phrases import amount, duration, listed
from daq_sampler.response.record_fit import Nuisance

Tones = Sequence[float] | Floats


class Finding(ABC):
    @abstractmethod
    def warning(self) -> DaqWarning: ...


@dataclass(frozen=True)
class InChannel(Finding, ABC):
    """It is told only of responses that use this channel."""

    channel: Channel


def warnings_of(findings: Iterable[Finding]) -> tuple[DaqWarning, ...]:
    """Of those of one kind in one channel, only the first."""
    first: dict[object, Finding] = {}
    for number, each in enumerate(findings):
        kind = each.cause if isinstance(each, Unreliable) else type(each)
        first.setdefault((kind, each.channel) if isinstance(each, InChannel) else number, each)
    return tuple(dict.fromkeys(each.warning() for each in first.values()))


class Cause(Enum):
    """Why lines may be far outside their error bars, and the way out."""

    CLIPPED_INPUT = (
        "{name} rests at its limit, and those readings are left out as if only its converter had clipped",
        "If the plant itself got the limited signal, use 'daq-sampler estimate --plain'.",
    )
    OLD_FIRMWARE = (
        "it was taken with the Arduino firmware of protocol 1, which can store readings from the wrong instants",
        "Update the board with 'daq-sampler firmware', and measure again.",
    )
    KNOCK = (
        "around {time_s:.4g} s a stretch of {name} departs from the fit, as after a knock, a step or a lost contact",
        "Measure again, or leave those readings out with 'daq-sampler estimate --robust'.",
    )
    CHANGE = ("{name} changes during the window, and a lasting part of that would not show", "")
    UNMEASURED_NOISE = (
        "the noise in {name} is uneven, and the instants leave too little room beside the lines to measure it well",
        "Use a longer window, with instants all over it.",
    )
    UNRESOLVED_LINES = (
        "{name} holds more than steady white noise, and these lines are too close to show what lies among them",
        "Let the plant settle for longer, or make the window twice as long.",
    )
    SLOW_TRANSIENT = (
        "{name} keeps changing there, as a plant would that has not settled, so G is an extrapolation",
        "Let the plant settle or warm up for longer.",
    )
    SIDEBANDS = (
        "those lines of {name} have sidebands, as from a gain that goes up and down",
        "Look for what changes the plant periodically, or use a window of many of its periods.",
    )
    LEVEL_DRIFT = (
        "the level of the input changes, and {name} follows that with a lag",
        "Keep the drive's level steady throughout the window.",
    )
    PRODUCTS_ON_LINES = (
        "{name} is distorted, and with evenly spaced tones the products fall on the lines",
        "Lower the amplitudes, space the tones unevenly, or combine runs with other phases.",
    )
    LONG_GAPS = (
        "{name} has gaps too long for its other readings to determine the lines",
        "Mend the loss, or record more periods.",
    )
    NOT_PERIODIC = ("{name} does not repeat with the period of its tones", "Check the clocks and the stated tones.")
    LEAKAGE = (
        "the tones in {name} change, and one period of adjacent lines cannot show what they leak into each other",
        "Record two periods or more.",
    )
    UNCHECKED_TRANSIENT = (
        "in one period, the lines are too few or too far apart to tell the transient in {name} from G",
        "Let the plant settle first, or record two periods or more.",
    )
    NO_TRUSTED_ROUND = (
        "it comes from a round that was only a probe, or was itself in doubt",
        "Allow more time, and go on with 'daq-sampler measure --resume'.",
    )


@dataclass(frozen=True)
class Unreliable(InChannel):
    cause: Cause
    lines_hz: Tones = ()
    """If it concerns only these."""
    time_s: float = math.nan

    def warning(self) -> DaqWarning:
        (reason, remedy), where = self.cause.value, f" at {listed(self.lines_hz, 3)} Hz" * bool(len(self.lines_hz))
        reason = reason.format(name=self.channel.name, time_s=self.time_s)
        return DaqWarning("unreliable", f"G{where} cannot be trusted: {reason}.", remedy)


# The readings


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


# The instants and the clocks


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
            "Drive the generator and the sampler from one clock; or have their difference fitted, with --method tones.",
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


# What a channel holds beside its tones


@dataclass(frozen=True)
class StrayTones(InChannel):
    terms: Sequence[Nuisance]
    """The largest first."""
    are_fitted: bool

    def warning(self) -> DaqWarning:
        effect = "That is fitted, and kept out of the lines" if self.are_fitted else "Error bars near it allow for that"
        return DaqWarning(
            "unmodelled-tone",
            f"{self.channel.name} also holds {listed((term.f_hz for term in self.terms), 3)} Hz, at up to "
            f"{amount(self.terms[0].amplitude, self.channel.unit)}. {effect}.",
            "Remove its source, or list it under [nuisance] so that the design keeps it apart too.",
        )


@dataclass(frozen=True)
class OutlyingLines(InChannel):
    lines_hz: Tones

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "unmodelled-tone",
            f"At {listed(self.lines_hz)} Hz, {self.channel.name} is far from what the lines around it suggest: another "
            "tone lies there, or a resonance narrower than their spacing. The error bars are widened to that distance.",
            "Remove its source, or move the tones away from it.",
        )


@dataclass(frozen=True)
class StatedTermsLeftOut(Finding):
    tones_hz: Tones
    has_drift: bool

    def warning(self) -> DaqWarning:
        what = [f"{listed(self.tones_hz)} Hz"] * bool(len(self.tones_hz)) + ["drift"] * self.has_drift
        return DaqWarning(
            "nuisance-left-out",
            f"The stated {' and '.join(what)} cannot be fitted apart from the lines, and may be in them.",
            "Move the tones away from it, use fewer of them, or take more samples over a longer window.",
        )


@dataclass(frozen=True)
class Distorted(InChannel):
    share: float = 0.0
    """Of the channel's tones, where that is known."""
    largest: Nuisance | None = None
    may_be_noise: bool = False

    def warning(self) -> DaqWarning:
        name, meaning = self.channel.name, "G is the best linear approximation at these amplitudes"
        if self.may_be_noise:
            message = (
                f"The lines of {name} scatter more than the noise outside their band explains, and the error bars hold "
                f"that. One period cannot tell coloured noise from distortion, with which {meaning}."
            )
            return DaqWarning("distortion", message, "Record two periods or more to tell them apart.")
        size = f", {100 * self.share:.2g}% of its tones in all" * bool(self.share)
        if term := self.largest:
            size += (
                f"; the largest is {term.product} at {term.f_hz:.6g} Hz" if term.f_hz else f"; most of {term.product}"
            )
        message = f"{name} holds harmonics or intermodulation products{size}. {meaning}."
        return DaqWarning("distortion", message, "Lower the amplitudes, or combine runs with other random phases.")


@dataclass(frozen=True)
class Drifting(InChannel):
    size: float

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "drift",
            f"{self.channel.name} drifts by {amount(self.size, self.channel.unit)} over the window. That is kept out "
            "of the lines, but the offset, and so G(0), is its mean.",
            "Let the rig warm up or settle for longer, or set nuisance.drift_order.",
        )


@dataclass(frozen=True)
class Unsettled(InChannel):
    terms: Sequence[Nuisance]
    """The largest first."""
    negligible: float
    """The size to which waiting should bring them."""
    record_s: float

    def warning(self) -> DaqWarning:
        wait_s, time_constant_s = max(
            (tau * (1 + max(0.0, math.log(term.amplitude / self.negligible))), tau)
            for term in self.terms
            if (tau := term.time_constant_s)
        )
        fate = f"dies away with a time constant of about {time_constant_s:.2g} s"
        remedy = f"Wait about {float(f'{wait_s:.2g}'):g} s longer (sampling.settle_s)."
        if 2 * time_constant_s > self.record_s:  # a record shows a decay only if it spans two time constants
            fate, remedy = "outlasts the record", "If waiting longer does not shrink it, it is drift or slow noise."
        return DaqWarning(
            "transient",
            f"{self.channel.name} had not settled: a transient of {amount(self.terms[0].amplitude, self.channel.unit)} "
            f"{fate}. It is fitted, at some cost in accuracy.",
            remedy,
        )


@dataclass(frozen=True)
class ColouredNoise(InChannel):
    loudest_hz: float | None = None
    memory: tuple[float, float] | None = None
    """The share of the power that has one, and its time in seconds."""

    def warning(self) -> DaqWarning:
        if self.memory:
            how = "about {:.0%} of its power has a memory of {:.2g} s".format(*self.memory)
            remedy = "Samples closer together than that add little; a longer window helps more."
        else:
            how = f"it is strongest around {self.loudest_hz:.6g} Hz"
            remedy = "Raise the amplitudes of the noisy lines, or use a longer window."
        message = f"The noise in {self.channel.name} is not white: {how}. The error bars allow for that."
        return DaqWarning("coloured-noise", message, remedy)


# The response


@dataclass(frozen=True)
class PlantChanged(InChannel):
    share: float
    lines_hz: Tones = ()
    """If it concerns only these, the worst first."""

    def warning(self) -> DaqWarning:
        where = f", at {listed(self.lines_hz, 3)} Hz" * bool(len(self.lines_hz))
        return DaqWarning(
            "plant-changed",
            f"The response of {self.channel.name} is not the same throughout the window: it varies by up to "
            f"{100 * self.share:.2g}% rms{where}. Either the plant changes, or a disturbance lies right beside the "
            "lines. G is the mean, and the error bars are widened to match.",
            "Let the rig warm up and settle, use a shorter window, or move those tones.",
        )


@dataclass(frozen=True)
class WeakInput(Finding):
    lines_hz: Tones

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "weak-input",
            f"The input is lost in its noise at {listed(self.lines_hz)} Hz, so G and its uncertainty cannot be trusted "
            "there.",
            "Check the wiring and the frequencies; raise those amplitudes or take more samples.",
        )


@dataclass(frozen=True)
class InputsNotSeparated(Finding):
    names: Sequence[str]
    lines_hz: Tones = ()
    """If it concerns only these."""
    are_silent: bool = False

    def warning(self) -> DaqWarning:
        names, where = ", ".join(self.names), f"{listed(self.lines_hz)} Hz" if len(self.lines_hz) else "any line"
        if self.are_silent:
            message = f"No tone stands out from the noise of {names}, so that part of G is unknown."
            return DaqWarning("inputs-not-separated", message, "Add an experiment that drives it.")
        return DaqWarning(
            "inputs-not-separated",
            f"The experiments cannot tell {names} apart at {where}, so G is unknown there.",
            "Give one experiment for each input, each with another mix of them; or choose one with --input-column.",
        )


@dataclass(frozen=True)
class UnexplainedOutput(Finding):
    source: str
    shares: dict[str, float]
    unused: Sequence[str]

    def warning(self) -> DaqWarning:
        which = ", ".join(f"{100 * share:.0f}% of {name}" for name, share in self.shares.items())
        return DaqWarning(
            "unexplained-output",
            f"{self.source} leaves {which} unexplained. If {' or '.join(self.unused[:4])} drives the plant too, G "
            "cannot be trusted.",
            "Give every input, by repeating --input-column, and an experiment for each.",
        )


@dataclass(frozen=True)
class UnresolvedPeak(Finding):
    name: str
    near_hz: Tones
    height: float
    """Over its nearest lines."""

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "unresolved-peak",
            f"The lines imply a resonance between them near {listed(self.near_hz)} Hz. The peak of {self.name} may be "
            f"{20 * math.log10(self.height):.0f} dB above its nearest lines.",
            "Put tones closer together there, or let 'daq-sampler measure' place them.",
        )


@dataclass(frozen=True)
class TargetMissed(Finding):
    target: float
    lines_hz: Floats
    uncertainty: Floats

    def warning(self) -> DaqWarning:
        worst, worst_hz = self.uncertainty.max(), self.lines_hz[self.uncertainty.argmax()]
        message = (
            f"{np.sum(self.uncertainty > self.target):,} of {len(self.lines_hz):,} lines have not reached a relative "
            f"uncertainty of {self.target:g}. The worst, at {worst_hz:.6g} Hz, has {worst:.2g}."
        )
        longer = f"Use about {(worst / self.target) ** 2:.2g} times the window and samples, or raise"
        return DaqWarning("target-missed", message, f"{longer if worst < 1 else 'Raise'} those amplitudes.")


# Between runs and rounds


@dataclass(frozen=True)
class RunsDisagree(Finding):
    times_their_errors: float
    lines_hz: Tones

    @classmethod
    def of(cls, lines_hz: Floats, excess_variance: Floats) -> list["RunsDisagree"]:
        worst = excess_variance.max(0, initial=1.0)
        if not (worst > 1).any():
            return []
        return [cls(math.sqrt(worst.max()), lines_hz[np.argsort(-worst)][: np.sum(worst > min(4, worst.max() / 2))])]

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "runs-disagree",
            f"The runs differ by up to {self.times_their_errors:.2g} times their errors, most at "
            f"{listed(self.lines_hz, 3)} Hz. The error bars are widened to match.",
            "Check that the rig and the amplitudes were the same, or estimate each run by itself.",
        )


@dataclass(frozen=True)
class RoundsScatter(Finding):
    share: float

    def warning(self) -> DaqWarning:
        message = f"The rounds differ by {100 * self.share:.2g}% beyond their errors. The error bars include that."
        return DaqWarning("runs-disagree", message, "Look for drift, or a response that depends on the level.")


@dataclass(frozen=True)
class ChangeBetweenRounds(Finding):
    before: int
    """The last round before it."""
    share: float
    """The largest difference, relative to |G|."""
    at_hz: float
    is_one_line: bool
    """Whether the other lines agree, as they do if a stray tone lies on that one."""

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "plant-changed",
            f"After round {self.before}, G changed by {100 * self.share:.2g}% at {self.at_hz:.5g} Hz. That round and "
            "those before it are left out.",
            "The other lines agree, so a stray tone or a burst of noise may have fallen on that one."
            if self.is_one_line
            else "Let the rig warm up. If G depends on the level, lower safety.peak_v.",
        )


@dataclass(frozen=True)
class DistortedRound(Finding):
    number: int
    share: float

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "distortion",
            f"The plant distorts, which moves G by about {100 * self.share:.2g}% in round {self.number}. G is the "
            "small-signal response, and its error bars allow for the distortion at each round's level.",
            "For G at a working level, use 'daq-sampler run'.",
        )
