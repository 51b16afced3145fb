"""Instants before the window, at which the abort levels watch the ramp and the settling. Their rows are not stored."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from daq_sampler.acquisition.driver import Plan, Playback
from daq_sampler.arrays import Floats, Ints
from daq_sampler.config.schema import Config
from daq_sampler.constraints import Constraints, ticks_at_least, ticks_at_most
from daq_sampler.data.limits import Limits
from daq_sampler.data.waveform import Waveform

PROMPT_S = 1.0
"""Abort levels are slow on a device that hands over its samples later than this."""

_USUAL_GAP_S = 0.02
_FEWEST, _MOST = 64, 100_000
_FEWEST_PLACES = 2  # for an instant to choose from, on a coarse tick


def streams(limits: Limits, window_s: float) -> bool:
    """Whether samples come while the run goes on, unlike a scope's."""
    return limits.latency_s <= PROMPT_S or limits.latency_s < window_s


def early_ticks(ticks: Ints, rules: Constraints, limits: Limits, waveform: Waveform) -> Ints:
    """Negative ticks that keep the `rules` together with the schedule's. They are uneven, so that no tone can hide."""
    window_s = rules.last_tick * rules.tick_s
    lead_s = -waveform.start_s if limits.reads_before_window else waveform.settle_s
    span = ticks_at_most(min(lead_s, limits.max_window_s - window_s), rules.tick_s)
    room = min(_MOST, limits.max_samples - len(ticks))
    if room < 1 or not streams(limits, window_s):
        return ticks[:0]
    # Each falls in the first half of a slot of its own, so they are at least half a slot apart.
    wanted = min(ticks_at_least(_USUAL_GAP_S, rules.tick_s), span // _FEWEST)
    least_gaps = (math.ceil(length / count) for count, length in rules.spacings)
    half_slot = max(_FEWEST_PLACES, wanted // 2, math.ceil(span / room / 2), *least_gaps)
    slots = np.arange(-span, 0, 2 * half_slot)
    early: Ints = slots + np.random.default_rng(0).integers(1, half_slot + 1, len(slots))
    return early[early <= min(-1, *(_latest_before(ticks, *each, half_slot) for each in rules.spacings))]


def _latest_before(ticks: Ints, count: int, length: int, gap: int) -> int:
    """The last tick for instants at least `gap` apart, if no `length` may hold more than `count` with those after."""
    first = ticks[:count]
    return int(np.min(first - length + gap * (count - 1 - np.arange(len(first)))))


@dataclass(frozen=True)
class Shift:
    """For a driver that reads only within the window, the window is opened this many ticks early."""

    ticks: int
    tick_s: float

    @classmethod
    def of(cls, plan: Plan, limits: Limits) -> Self | None:
        return cls(-int(plan.ticks[0]), plan.tick_s) if plan.early and not limits.reads_before_window else None

    @property
    def duration_s(self) -> float:
        return self.ticks * self.tick_s

    def plan(self, plan: Plan) -> Plan:
        """The same run, as the driver sees it."""
        return replace(plan, ticks=plan.ticks + self.ticks, waveform=_retimed(plan.waveform, self.duration_s))

    def config(self, config: Config, shifted: Plan) -> Config:
        """For a driver that takes the run's length from [sampling]."""
        changes = {
            "window_s": config.sampling.window_s + self.duration_s,
            "settle_s": shifted.waveform.settle_s,
            "samples": len(shifted.ticks),
        }
        return config.model_copy(update={"sampling": config.sampling.model_copy(update=changes)})

    def playback(self, shifted: Playback, asked: Waveform) -> Playback:
        """The driver's answer, in the run's own time."""
        is_as_asked = shifted.waveform == _retimed(asked, self.duration_s)
        hold = shifted.hold
        return replace(
            shifted,
            waveform=asked if is_as_asked else _retimed(shifted.waveform, -self.duration_s),
            hold=hold and replace(hold, edge_s=(hold.edge_s - self.duration_s) % hold.period_s),
        )

    def times_s(self, shifted_s: Floats, ticks: Ints) -> Floats:
        """The driver's times for these instants, in the run's own. One that is on its instant stays exactly there."""
        column = ticks[:, None]
        times_s: Floats = column * self.tick_s + (shifted_s - (column + self.ticks) * self.tick_s)
        return times_s


def _retimed(waveform: Waveform, earlier_s: float) -> Waveform:
    """The same signal, with its time 0 that much earlier."""
    turns = np.multiply(waveform.frequencies_hz, earlier_s) % 1
    return replace(
        waveform,
        phases_rad=tuple(((waveform.phases_rad - math.tau * turns) % math.tau).tolist()),
        settle_s=max(0.0, waveform.settle_s - earlier_s),
        end_s=waveform.end_s + earlier_s,
    )
