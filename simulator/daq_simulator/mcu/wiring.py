"""What lies between the chip's pins and the bench: the supply, and the PWM's filter if there is one."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.plant import PlantSection
from daq_simulator.bench import Bench
from daq_simulator.mcu.chip import CLOCK_HZ, EventKind, Events


class Wiring:
    """The output drives the plant's input. A0 reads that input, and A1 the plant's first output."""

    def __init__(self, options: Mapping[str, Any], bench: Bench) -> None:
        self._bench = bench
        self._supply_v = float(options.get("supply_v", 5.0))
        self._filter: Bench | None = None
        if corner_hz := options.get("pwm_filter_hz"):
            self._time_constant_s = 1 / (math.tau * corner_hz)
            self._filter = Bench(PlantSection(numerator=[1.0], denominator=[self._time_constant_s, 1.0]))
        self.now_s = self._powered_s = bench.now_s
        self._level_v: float | None = None
        self._driven: Events | None = None

    def power_up(self) -> None:
        """The chip counts its cycles from now."""
        self._powered_s = self.now_s

    def voltages(self, events: Events, first: int) -> Floats:
        """Answer the harness: drive the plant as it foresees, and read it at each hold from event `first` on."""
        self._drive(events, self._seconds(events["cycle"][-1]))
        asked = events[first:]
        answers = np.zeros(len(asked))
        for channel in (0, 1):
            rows = (asked["kind"] == EventKind.HOLD) & (asked["value"] == channel)
            times_s = self._seconds(asked["cycle"][rows])
            answers[rows] = self._bench.read(channel, times_s)
            if channel == 0 and self._filter and self._driven is not None:
                ripple_v = self._filter.clean(1, times_s) - self._bench.played(times_s)
                answers[rows] += self._bench.gain(0) * ripple_v
        return answers / self._supply_v

    def commit(self, events: Events, cycle: int) -> None:
        """These events did happen, and the chip has reached `cycle`."""
        end_s = self._seconds(cycle)
        levels = events[events["kind"] == EventKind.LEVEL]
        if self._filter or self._driven is None or not np.array_equal(levels, self._driven):
            self._drive(levels, end_s)
        if len(levels):
            self._level_v = self._supply_v * float(levels["value"][-1])
        self._bench.forget_before(min(self.now_s, self._bench.now_s))
        if self._filter:
            self._filter.forget_before(self.now_s)
        self.now_s, self._driven = end_s, None

    def _seconds(self, cycles: Any) -> Any:
        return self._powered_s + cycles / CLOCK_HZ

    def _drive(self, events: Events, end_s: float) -> None:
        """Set the plant's input from the start of the slice on. Until the chip drives a pin, it is left alone."""
        levels = events[events["kind"] == EventKind.LEVEL]
        times_s, levels_v = self._seconds(levels["cycle"]), self._supply_v * levels["value"].astype(float)
        if self._level_v is not None:
            times_s, levels_v = np.r_[self.now_s, np.maximum(times_s, self.now_s)], np.r_[self._level_v, levels_v]
        if not len(times_s):
            return
        self._driven = levels
        if self._filter:
            times_s, levels_v = self._filtered(self._filter, times_s, levels_v, end_s)
        self._bench.step(times_s, levels_v)

    def _filtered(self, rc: Bench, times_s: Floats, levels_v: Floats, end_s: float) -> tuple[Floats, Floats]:
        """The bench takes only steps, so the plant gets the filter's exact mean between one edge and the next.

        A pin that rests is cut into pieces too. The ripple that this leaves out is put back for A0.
        """
        rc.step(times_s, levels_v)
        end_s = max(end_s, times_s[-1]) + 1e-9
        resting = np.diff(times_s, append=end_s).max() > self._time_constant_s / 2
        cuts_s = np.linspace(times_s[0], end_s, 1000 if resting else 2)
        edges_s = np.unique(np.r_[times_s, cuts_s])
        held_v = levels_v[np.searchsorted(times_s, edges_s[:-1], side="right") - 1]
        slopes = np.diff(rc.clean(1, edges_s)) / np.diff(edges_s)
        return edges_s[:-1], held_v - self._time_constant_s * slopes
