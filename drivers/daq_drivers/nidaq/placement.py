"""Where each instant falls on the device's clock."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from daq_drivers.nidaq.settings import EDGE_GUARD_S
from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.data.setup import Hold

_CHUNK_INSTANTS = 1 << 16
_COARSE_UPDATES_PER_CYCLE = 100
_FINEST_TICK_S = 1e-8
_HARMLESS_PHASE_RAD = math.radians(0.03)


def _guard_s(top_tone_hz: float) -> float:
    """Readings close to an update are the ones that show how late the DAC is. Without them, that much of its delay
    is missing from u but not from y. So the higher the tones, the closer conversions may come.
    """
    return min(EDGE_GUARD_S, _HARMLESS_PHASE_RAD / (2 * math.pi * top_tone_hz))


@dataclass(frozen=True)
class Nudge:
    """An instant may be put off by up to `tries` times `steps`, to keep its conversions `guard_s` from the updates."""

    hold: Hold
    guard_s: float
    steps: int
    tries: int

    @classmethod
    def for_counter(cls, hold: Hold, top_tone_hz: float, step_s: float, channels: int) -> Self | None:
        # Each conversion rules out at most two of the places tried, so one of them is always clear.
        steps = math.floor(min(_guard_s(top_tone_hz), hold.period_s / (8 * channels)) / step_s + 1e-9)
        return cls(hold, steps * step_s * (1 - 1e-3), steps, 2 * channels) if steps else None

    @classmethod
    def for_grid(cls, hold: Hold, top_tone_hz: float) -> Self | None:
        """A whole scan is a long way to move, so it is done only where the steps are large."""
        coarse = hold.period_s * top_tone_hz * _COARSE_UPDATES_PER_CYCLE > 1
        guard_s = _guard_s(top_tone_hz)
        return cls(hold, guard_s, steps=1, tries=1) if coarse and guard_s >= _FINEST_TICK_S else None

    def is_clear(self, conversions_s: Floats) -> Bools:
        updates = (conversions_s - self.hold.edge_s) / self.hold.period_s
        clear: Bools = (np.abs(updates - np.rint(updates)) * self.hold.period_s >= self.guard_s).all(axis=1)
        return clear


@dataclass(frozen=True, eq=False)
class Placement:
    """Instants as whole steps from the start of the device: timebase ticks for a counter, scans for a dense grid."""

    ticks: Ints
    steps_per_tick: float
    step_s: float
    origin: int
    """The step at which the window starts."""
    offsets_s: Floats
    """From a clock edge to each channel's conversion."""
    nudge: Nudge | None

    def chunks(self) -> Iterator[Ints]:
        """The step of every instant, rising, a bounded number at a time."""
        for first in range(0, len(self.ticks), _CHUNK_INSTANTS):
            steps = self._nearest(self.ticks[first : first + _CHUNK_INSTANTS + 1])
            yield (self._nudged(steps, self.nudge) if self.nudge else steps)[:_CHUNK_INSTANTS]

    def times_s(self, steps: Ints) -> Floats:
        """When each channel is converted, from the start of the window."""
        return (steps[:, None] - self.origin) * self.step_s + self.offsets_s

    def _nearest(self, ticks: Ints) -> Ints:
        steps: Ints = self.origin + np.floor(ticks * self.steps_per_tick + 0.5).astype(np.int64)
        return steps

    def _nudged(self, steps: Ints, nudge: Nudge) -> Ints:
        room = np.append(np.diff(steps), np.iinfo(np.int64).max)
        moved = steps.copy()
        waiting = np.flatnonzero(~nudge.is_clear(self.times_s(steps)))
        for shift in nudge.steps * np.arange(1, nudge.tries + 1):
            clear = (shift < room[waiting]) & nudge.is_clear(self.times_s(steps[waiting] + shift))
            moved[waiting[clear]] += shift
            waiting = waiting[~clear]
        return moved
