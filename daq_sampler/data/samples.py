"""Samples as drivers deliver them, run files hold them and the estimator takes them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from daq_sampler.arrays import Bools, Flags, Floats

CLIPPED = 1
"""Flag: the signal was at or beyond the end of the converter's range."""
MISSED = 2
"""Flag: the reading was late, lost or never taken. Its value means nothing."""


@dataclass(frozen=True)
class Channel:
    """A measured signal. The first channel is the plant's input; the others are its outputs."""

    name: str
    unit: str = "V"


def default_channels(outputs: int) -> tuple[Channel, ...]:
    """Channels u, y, y2, y3 and so on, in volts."""
    return (Channel("u"), *(Channel("y" if k == 1 else f"y{k}") for k in range(1, outputs + 1)))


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
