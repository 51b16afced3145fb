"""Tasks that play out a buffer, the analog output and the counter; and one that counts the output's updates."""

import math
from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
from nidaqmx.constants import RegenerationMode
from nidaqmx.error_codes import DAQmxErrors

from daq_sampler.arrays import Floats
from daq_simulator.nidaq.task import Task, coerced_to_nearest, refusal, unsupported

if TYPE_CHECKING:
    from daq_simulator.nidaq.system import System

_DAC_LATENCY_S = 3e-6  # from the clock's edge to the middle of the output's move
_SHORTEST_PHASE_TICKS = 2
_TRIGGER_LATENCY_TICKS = 2


def check_array(data: Any, dtype: type, count: int) -> None:
    """What the package's calls into NI's library demand of an array."""
    if data.dtype != dtype or not data.flags.c_contiguous or data.size < count:
        raise TypeError(f"NI-DAQmx needs a contiguous {np.dtype(dtype)} array of at least {count} values.")


class Generation(Task):
    def __init__(self, system: "System", device: str) -> None:
        super().__init__(system, device)
        self.queue: deque[Floats] = deque()
        self.written = self.generated = 0
        self._first_fill: list[Floats] = []

    def get(self, name: str, device: str = "") -> Any:
        if name == "generated":
            if self.running or self.model.count_after_stop == "kept":
                return self.generated
            if self.model.count_after_stop == "all ones":
                return 2**64 - 1
            raise refusal(DAQmxErrors.CANNOT_GET_PROPERTY_WHEN_TASK_NOT_RESERVED_COMMITTED_OR_RUNNING)
        if name == "space":
            self.raise_error()
            return self.settings["buffer_size"] - (self.written - self.generated)
        return super().get(name)

    def put(self, items: Floats) -> None:
        self.verify()
        self.raise_error()
        size = self.settings.setdefault("buffer_size", len(items))
        if self.written + len(items) > self.count:
            raise refusal(DAQmxErrors.SAMPLES_WILL_NEVER_BE_GENERATED)
        if self.written - self.generated + len(items) > size:
            raise refusal(DAQmxErrors.SAMPLES_CAN_NOT_YET_BE_WRITTEN)
        if not self.running and self.settings.get("regeneration") != RegenerationMode.DONT_ALLOW_REGENERATION.value:
            self._first_fill.append(items)
        self.queue.append(items)
        self.written += len(items)

    def arm(self) -> None:
        if self.written == self.generated:
            raise refusal(DAQmxErrors.OUTPUT_BUFFER_EMPTY)
        super().arm()

    def is_done(self) -> bool:
        return self.generated >= self.count

    def upcoming(self) -> Floats | None:
        """The next items, if there are any. An empty buffer is played again, or is an error."""
        if self.is_done() or self.error:
            return None
        if not self.queue:
            self.queue.extend(self._first_fill)
            self.written += sum(map(len, self._first_fill))
        if not self.queue:
            self.error = refusal(DAQmxErrors.GEN_STOPPED_TO_PREVENT_REGEN_OF_OLD_SAMPLES)
            return None
        return self.queue[0][: int(min(len(self.queue[0]), self.count - self.generated))]

    def consume(self, count: int) -> None:
        if len(rest := self.queue.popleft()[count:]):
            self.queue.appendleft(rest)
        self.generated += count


class AnalogOutput(Generation):
    def __init__(self, system: "System", channel: str, low_v: float, high_v: float) -> None:
        super().__init__(system, system.find_channel(channel, "ao"))
        self._drive = system.wiring.drives.index(channel.lower()) if channel.lower() in system.wiring.drives else None
        self._low_v, self._high_v = low_v, high_v

    @property
    def resource(self) -> str:
        return f"{self.timer}/ao"

    @property
    def rate_hz(self) -> float:
        return coerced_to_nearest(self.model.timebase_hz, self.settings["rate_hz"])

    def get(self, name: str, device: str = "") -> Any:
        self.verify()
        return self.rate_hz if name == "rate_hz" else super().get(name)

    def set(self, name: str, value: Any, device: str = "") -> None:
        if name == "idle_behaviour":  # only dynamic signal analysers have a choice
            raise unsupported(name)
        super().set(name, value)

    def verify(self) -> None:
        if max(-self._low_v, self._high_v) > self.model.output_range_v:
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, f"Output maximum: {self.model.output_range_v} V.")
        if self.settings["rate_hz"] > self.model.max_update_rate_hz * (1 + 1e-12):
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, f"Highest rate: {self.model.max_update_rate_hz} Hz.")
        self.verify_timing()

    def write(self, values_v: Floats, count: int) -> None:
        check_array(values_v, np.float64, count)
        if count % 2 and self.model.writes_in_pairs:
            raise refusal(DAQmxErrors.ODD_TOTAL_NUM_SAMPS_TO_WRITE)
        if not (self._low_v <= values_v.min() and values_v.max() <= self._high_v):
            raise refusal(DAQmxErrors.INVALID_AO_DATA_WRITE)
        step_v = 2 * self.model.output_range_v / 2**self.model.output_bits
        self.put(np.rint(values_v[:count] / step_v) * step_v)

    def begin(self, time_s: float) -> None:
        self.system.signal(f"/{self.timer}/ao/StartTrigger", time_s)
        super().begin(time_s + self.model.start_delay_ticks / self.model.timebase_hz)

    def done_by_s(self) -> float:
        return math.inf if self.begun_s is None else self.begun_s + self.count / self.rate_hz

    def advance(self, now_s: float) -> None:
        assert self.begun_s is not None
        first, due = self.generated, math.floor((now_s - self.begun_s) * self.rate_hz) + 1
        levels_v = []
        while self.generated < due and (upcoming := self.upcoming()) is not None:
            levels_v.append(upcoming[: due - self.generated])
            self.consume(len(levels_v[-1]))
        if levels_v:
            times_s = self.begun_s + np.arange(first, self.generated) / self.rate_hz
            self.system.signal(f"/{self.timer}/ao/SampleClock", float(times_s[0]), len(times_s))
            if self._drive is not None:
                self.system.bench.step(times_s + _DAC_LATENCY_S, np.concatenate(levels_v), self._drive)


class EdgeCounter(Task):
    def __init__(self, system: "System", channel: str) -> None:
        super().__init__(system, system.find_channel(channel, "ctr"))
        self._number = int(channel.lower().rpartition("ctr")[2])
        self.settings |= {"samples": math.inf, "edge_terminal": f"/{self.timer}/PFI0"}
        self.edges = 0

    @property
    def resource(self) -> str:
        return f"{self.timer}/ctr{self._number}"

    def get(self, name: str, device: str = "") -> Any:
        self.raise_error()
        return self.edges % 2**32 if name == "edges" and self.running else super().get(name)

    def verify(self) -> None:
        terminal = self.settings["edge_terminal"]
        if terminal.lower() not in map(str.lower, self.system.terminals(self.timer)):
            raise refusal(DAQmxErrors.INVALID_ROUTING_SOURCE_TERMINAL_NAME_ROUTING, terminal)
        if "/ao/" in terminal and not self.model.counts_clocks:
            raise refusal(DAQmxErrors.ROUTE_NOT_SUPPORTED_BY_HW_ROUTING, terminal)

    def advance(self, now_s: float) -> None:
        """The edges come to it."""

    def is_done(self) -> bool:
        return False

    def done_by_s(self) -> float:
        return math.inf


class Counter(Generation):
    """Each pulse is low and then high. Its items are rows of those two times, in ticks."""

    def __init__(self, system: "System", channel: str, source: str, initial_delay: int) -> None:
        super().__init__(system, system.find_channel(channel, "ctr"))
        self._number = int(channel.lower().rpartition("ctr")[2])
        self._source, self._initial_delay, self._elapsed_ticks = source, initial_delay, 0

    @property
    def resource(self) -> str:
        return f"{self.timer}/ctr{self._number}"

    @property
    def _timebase_hz(self) -> float:
        for mhz in self.model.counter_timebases_mhz:
            if self._source.lower() == f"/{self.timer}/{mhz}MHzTimebase".lower():
                return mhz * 1e6
        raise refusal(DAQmxErrors.INVALID_ROUTING_SOURCE_TERMINAL_NAME_ROUTING, self._source)

    def verify(self) -> None:
        if self._timebase_hz and not self.model.buffered_counters:
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, "This device's counters have no buffer.")
        self.verify_timing()

    def write(self, high_ticks: Any, low_ticks: Any, count: int) -> None:
        for ticks in (high_ticks, low_ticks):
            check_array(ticks, np.uint32, count)
        if high_ticks.min() < _SHORTEST_PHASE_TICKS:
            raise refusal(DAQmxErrors.CO_WRITE_PULSE_HIGH_TICKS_NOT_SUPPORTED)
        if low_ticks.min() < _SHORTEST_PHASE_TICKS:
            raise refusal(DAQmxErrors.CO_WRITE_PULSE_LOW_TICKS_NOT_SUPPORTED)
        pulses = np.column_stack([low_ticks[:count], high_ticks[:count]]).astype(np.float64)
        if self.written == 0:
            # Sources differ on which of the two comes before the first pulse, so both count.
            pulses[0, 0] = max(pulses[0, 0], self._initial_delay)
        self.put(pulses)

    def begin(self, time_s: float) -> None:
        super().begin(time_s + _TRIGGER_LATENCY_TICKS / self._timebase_hz)

    def done_by_s(self) -> float:
        return math.inf

    def advance(self, now_s: float) -> None:
        assert self.begun_s is not None
        timebase_hz = self._timebase_hz
        while self.begun_s + self._elapsed_ticks / timebase_hz <= now_s and (pulses := self.upcoming()) is not None:
            ends = self._elapsed_ticks + np.cumsum(pulses.sum(axis=1))
            edges_s = self.begun_s + (ends - pulses[:, 1]) / timebase_hz
            if (count := int(np.searchsorted(edges_s, now_s, side="right"))) == 0:
                return
            self.system.clock(f"/{self.timer}/Ctr{self._number}InternalOutput", edges_s[:count])
            self._elapsed_ticks = int(ends[count - 1])
            self.consume(count)
