"""Findings on the response itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Finding, InChannel, Tones
from daq_sampler.phrases import listed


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
        if not self.unused:
            message = f"Even where it does best, {self.source} leaves {which} unexplained."
            return DaqWarning("unexplained-output", message, "Check the wiring and the columns, or drive harder.")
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
    is_broadband: bool = False

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "unresolved-peak",
            f"The lines imply a resonance between them near {listed(self.near_hz)} Hz. The peak of {self.name} may be "
            f"{20 * math.log10(self.height):.0f} dB above its nearest lines.",
            "Record for longer, or let 'daq-sampler fit' find its height."
            if self.is_broadband
            else "Put tones closer together there, or let 'daq-sampler measure' place them.",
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
