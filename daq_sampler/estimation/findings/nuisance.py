"""Findings on what a channel holds beside its tones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Finding, InChannel, Tones
from daq_sampler.phrases import amount, listed
from daq_sampler.response.record_fit import Nuisance, fading_s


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
        name, meaning = self.channel.name, "G holds for these amplitudes and phases"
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
        remedy = (
            "Combine runs with other random phases. Try another level too: saturation distorts less when quiet, and "
            "friction and play when loud."
        )
        return DaqWarning("distortion", message, remedy)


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
        longest = max(self.terms, key=self._wait_s)
        fate = f"dies away with a time constant of about {longest.time_constant_s:.2g} s"
        remedy = f"Wait about {float(f'{self._wait_s(longest):.2g}'):g} s longer (sampling.settle_s)."
        if fading_s(longest) > self.record_s:
            fate, remedy = "outlasts the record", "If waiting longer does not shrink it, it is drift or slow noise."
        return DaqWarning(
            "transient",
            f"{self.channel.name} had not settled: a transient of {amount(self.terms[0].amplitude, self.channel.unit)} "
            f"{fate}. It is fitted, at some cost in accuracy.",
            remedy,
        )

    def _wait_s(self, term: Nuisance) -> float:
        return (term.time_constant_s or 0.0) * (1 + math.log(max(term.amplitude / self.negligible, 1.0)))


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
        return DaqWarning("coloured-noise", message, f"{remedy} If it grows with the level, it is distortion.")
