"""Findings from holding runs or rounds against each other."""

import math
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Finding, Tones
from daq_sampler.phrases import listed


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
