"""Findings on records whose input is not made of tones."""

from collections.abc import Sequence
from dataclasses import dataclass

from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Finding, InChannel
from daq_sampler.phrases import duration
from daq_sampler.thresholds import MOST_GAUSSIAN_UNCERTAINTY


@dataclass(frozen=True)
class DoubleHit(InChannel):
    time_s: float
    gap_s: float

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "double-hit",
            f"{self.channel.name} has a second hit {duration(self.gap_s)} after the one at {self.time_s:.4g} s. The "
            f"input is then weak every {1 / self.gap_s:.3g} Hz, and the error bars are wider there.",
            "Strike again, and let the hammer rebound freely. If this channel rings, it is the output: swap the two.",
        )


@dataclass(frozen=True)
class CutShort(InChannel):
    f_hz: float
    share: float

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "transient" if self.share < MOST_GAUSSIAN_UNCERTAINTY else "unreliable",
            f"{self.channel.name} has not come to rest when the record ends: near {self.f_hz:.3g} Hz it still has "
            f"{self.share:.0%} of its height. G may be off by as much there, and the error bars are widened to match.",
            "Record for longer, or start the record a tenth of its length before the input.",
        )


@dataclass(frozen=True)
class UnusedReference(Finding):
    names: Sequence[str]
    source: str

    def warning(self) -> DaqWarning:
        return DaqWarning(
            "unused-reference",
            f"{' or '.join(self.names)} looks like the reference of a loop around the plant. Under feedback, the "
            f"output over {self.source} leans towards minus one over the controller, so G cannot be trusted.",
            f"Give --reference-column {self.names[0]}; or, if it is a second input of the plant, --input-column.",
        )
