"""What a finding is, and why a result may be unreliable."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning
from daq_sampler.phrases import listed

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
    OVERLOAD = (
        "{name} is overloaded or lost while much of its signal passes, and without tones that cannot be bridged",
        "Strike more softly, lower the drive or widen the channel's range, and measure again.",
    )
    REPEATS = (
        "the readings of {name} repeat, with a new one only every {time_s:.2g} s, which delays and shrinks its lines. "
        "The error bars include a rough allowance",
        "Its converter or sensor is slower than the sampling. Choose its fastest mode, or use another.",
    )
    STEPPED_INPUT = (
        REPEATS[0],
        f"{REPEATS[1]} If the plant itself got these steps, keep one row for each, or with tones use "
        "'daq-sampler estimate --plain'.",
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
        "{name} is distorted, and some products of its tones fall on the lines",
        "Space the tones unevenly, combine runs with other phases, or try another level.",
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
        "Allow more time, and measure into the same file with --resume.",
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
