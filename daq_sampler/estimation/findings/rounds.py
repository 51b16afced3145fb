"""Findings from holding runs or rounds against each other."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Finding, Tones
from daq_sampler.phrases import listed

_AT_WORKING_LEVEL = "For G at a working level, set measure.rms_v."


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

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "plant-changed",
            f"After round {self.before}, G changed by {_percent(self.share)} at {self.at_hz:.5g} Hz. That round and "
            "those before it are left out.",
            "Let the rig warm up, and look for what else may have changed it.",
        )


@dataclass(frozen=True)
class StrayLine(Finding):
    share: float
    at_hz: float

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "runs-disagree",
            f"The rounds differ by {_percent(self.share)} at {self.at_hz:.5g} Hz, and agree elsewhere. That line's "
            "error bar includes it.",
            "Look for a stray tone, or a narrow peak of noise such as floor vibration.",
        )


@dataclass(frozen=True)
class DistortedRound(Finding):
    number: int
    share: float

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "distortion",
            f"The plant distorts, which moves G by about {_percent(self.share)} in round {self.number}. The "
            "error bars allow for the distortion at each round's level.",
            _AT_WORKING_LEVEL,
        )


@dataclass(frozen=True)
class DistortedSeries(Finding):
    rms_v: float
    unit: str

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "distortion",
            "The output holds distortion, or noise that grows with the level. This is the best linear approximation "
            f"for these tones at {self.rms_v:.2g} {self.unit} rms, from rounds with random phases.",
            _AT_WORKING_LEVEL,
        )


@dataclass(frozen=True)
class SlightShift(Finding):
    share: float
    quiet_rms_v: float
    loud_rms_v: float
    unit: str

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "runs-disagree",
            f"G as a whole differs by {_percent(self.share)} between rounds at {self.quiet_rms_v:.2g} and "
            f"{self.loud_rms_v:.2g} {self.unit} rms. The error bars include that, and more rounds will not shrink "
            "it.",
            _AT_WORKING_LEVEL,
        )


@dataclass(frozen=True)
class LevelDependent(Finding):
    rms_v: float
    unit: str
    rounds: int
    moves: Sequence[tuple[float, float, float, float]]
    """For each other level that was tried: that level, the median shift of G, the largest sure one, and where."""

    def warning(self) -> DaqWarning:
        moves = " ".join(
            f"At {rms_v:.2g} {self.unit} rms it differs by {_percent(median)} in the median, and by {_percent(most)} "
            f"at {at_hz:.4g} Hz."
            for rms_v, median, most, at_hz in self.moves
        )
        return DaqWarning(
            "level-dependent",
            f"G depends on the level. This is its best linear approximation for these tones at {self.rms_v:.2g} "
            f"{self.unit} rms, from {self.rounds} round{'s' * (self.rounds > 1)} with random phases. {moves}".strip(),
            "It holds at this level only. Each other level is a measurement of its own, with measure.rms_v.",
        )


@dataclass(frozen=True)
class LevelUntested(Finding):
    def warning(self) -> DaqWarning:
        return DaqWarning(
            "unreliable",
            "G may depend on the level: rounds at different levels disagree or are distorted, and the measurement "
            "ended before a level was repeated.",
            "Allow more time, and measure into the same file with --resume.",
        )


@dataclass(frozen=True)
class NoResponse(Finding):
    channels: Sequence[str]

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "no-response",
            f"Nothing of the drive stands out from the noise in {' or '.join(self.channels)}.",
            "Check the cable from the output to the plant, that amplifiers and sensors are switched on, and that each "
            "sensor is wired to the terminal that the config names. If all is well, allow more amplitude.",
        )


@dataclass(frozen=True)
class ChannelsSwapped(Finding):
    input: str
    output: str

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "channels-swapped",
            f"The output {self.output} is the drive itself, and the input {self.input} is not. If their wires are "
            "swapped, this is 1/G.",
            "Swap them, and measure again. For an impedance, give the current the unit A; under feedback, add [loop].",
        )


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"
