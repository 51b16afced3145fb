"""Samples as drivers deliver them, run files hold them and the estimator takes them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np

from daq_sampler.arrays import Bools, Flags, Floats

CLIPPED = 1
"""Flag: the signal was at or beyond the end of the converter's range."""
MISSED = 2
"""Flag: the reading was late, lost or never taken. Its value means nothing."""


@dataclass(frozen=True)
class Channel:
    """A measured signal. The first is the plant's input, and the others its outputs unless their role says otherwise.

    Further inputs come before the outputs, and a reference comes last.
    """

    name: str
    unit: str = "V"
    role: Literal["reference", "input", "output"] | None = None
    delay_std_s: float = field(default=0.0, compare=False)
    """The standard uncertainty of a delay in its readings, against the other channels, that is the same in every run.

    `math.inf` means that the delay is unknown, and may differ from run to run. G then has no phase.
    """


def default_channels(outputs: int, inputs: int = 1, *, reference: bool = False) -> tuple[Channel, ...]:
    """Channels u, u2 and so on; y, y2 and so on; and r. All are in volts."""
    sources = [Channel("u" if k == 1 else f"u{k}", role="input" if inputs > 1 else None) for k in range(1, inputs + 1)]
    sinks = [Channel("y" if k == 1 else f"y{k}") for k in range(1, outputs + 1)]
    return (*sources, *sinks, *[Channel("r", role="reference")] * reference)


def input_count(channels: Sequence[Channel]) -> int:
    return 1 + sum(channel.role == "input" for channel in channels[1:])


def has_reference(channels: Sequence[Channel]) -> bool:
    return channels[-1].role == "reference"


def defaults_like(channels: Sequence[Channel]) -> tuple[Channel, ...]:
    """The default channels of the same roles."""
    inputs, reference = input_count(channels), has_reference(channels)
    return default_channels(len(channels) - inputs - reference, inputs, reference=reference)


def swapped(count: int, first: int) -> list[int]:
    """The order of channels in which this one has changed places with the first. It is its own inverse."""
    order = list(range(count))
    order[0], order[first] = first, 0
    return order


@dataclass(frozen=True, eq=False)
class Samples:
    """A block of samples: one row for each instant, one column for each channel.

    `times_s` says when each channel was really read, on the sampler's clock, from the start of the window.
    `flags` holds CLIPPED and MISSED bits. A missed reading keeps its row and the time it was due.
    """

    times_s: Floats
    values: Floats
    flags: Flags

    def __post_init__(self) -> None:
        shapes = (self.times_s.shape, self.values.shape, self.flags.shape)
        if self.values.ndim != 2 or len(set(shapes)) != 1:
            raise ValueError(f"times_s, values and flags need one shape, (instants, channels), but have {shapes}.")

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Bools) -> Self:
        return type(self)(self.times_s[rows], self.values[rows], self.flags[rows])

    def of_channels(self, columns: Sequence[int]) -> Self:
        kept = list(columns)
        return type(self)(self.times_s[:, kept], self.values[:, kept], self.flags[:, kept])

    @classmethod
    def of(cls, times_s: Floats, values: Floats) -> Self:
        """Unflagged samples. `times_s` may be one-dimensional when all channels are read at once."""
        values = np.asarray(values, dtype=np.float64)
        times_s = np.asarray(times_s, dtype=np.float64)
        if times_s.ndim == 1:
            times_s = np.broadcast_to(times_s[:, None], values.shape)
        return cls(times_s, values, np.zeros(values.shape, np.uint8))

    @classmethod
    def join(cls, blocks: Iterable["Samples"], channels: int) -> Self:
        """The rows of all the blocks, of which there may be none."""
        parts: list[Samples] = [cls.of(np.empty(0), np.empty((0, channels))), *blocks]
        return cls(
            np.concatenate([part.times_s for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.flags for part in parts]),
        )
