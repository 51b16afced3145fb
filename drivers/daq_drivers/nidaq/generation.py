"""One analog output task, and how far it has come."""

import math
import time
from contextlib import ExitStack, suppress

from nidaqmx import Task
from nidaqmx.constants import TaskMode
from nidaqmx.errors import Error
from nidaqmx.stream_writers import AnalogSingleChannelWriter

from daq_drivers.nidaq.exchanges import made
from daq_drivers.nidaq.hardware import Timer
from daq_drivers.nidaq.stream import Stream
from daq_drivers.nidaq.tasks import new_task, wait_on
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DeviceError

_MOST_IDLE_UPDATES = 128  # enough to pass through an interpolating converter's filter
_IDLE_S = 0.1
_POLL_S = 0.05
_PATIENCE_S = 2.0
_COUNTER_WRAP = 2**32


class UpdateCounter:
    """A spare counter on the output's clock. Unlike the output's own count, it is still there after a halt."""

    def __init__(self, tasks: ExitStack, timer: Timer, number: int) -> None:
        self._channel = None
        with suppress(Error), ExitStack() as trial:  # not every device has such a counter, or the route
            task = new_task(trial, "update_counter")
            channel = task.ci_channels.add_ci_count_edges_chan(timer.counter(number))
            channel.ci_count_edges_term = timer.terminal("ao/SampleClock")
            task.start()
            self._channel = channel
            tasks.enter_context(trial.pop_all())

    def read(self) -> int | None:
        with suppress(Error):
            return None if self._channel is None else int(self._channel.ci_count)
        return None


class Generation:
    """Sets `task` up to play the waveform from `first_s` to its end, and then the idle level."""

    def __init__(
        self, task: Task, waveform: Waveform, first_s: float, asked_hz: float, counter: UpdateCounter | None
    ) -> None:
        self.task, self.waveform, self._first_s, self._counter = task, waveform, first_s, counter
        task.timing.cfg_samp_clk_timing(asked_hz)
        self.rate_hz = rate_hz = float(task.timing.samp_clk_rate)
        count = max(0, math.ceil((waveform.stop_s - first_s) * rate_hz))
        count += min(_MOST_IDLE_UPDATES, 2 + int(_IDLE_S * rate_hz))
        self._writer = made(AnalogSingleChannelWriter, "writer", task.out_stream, False)
        self.stream = Stream(task, count + count % 2, self._write)  # some devices take updates only in pairs
        task.timing.cfg_samp_clk_timing(asked_hz, sample_mode=self.stream.sample_mode, samps_per_chan=self.stream.size)
        self.stream.load()
        task.control(TaskMode.TASK_COMMIT)
        self._generated, self._counted_before = 0, counter.read() if counter else None

    def own_count(self) -> int | None:
        with suppress(Error):
            return self._if_possible(self.task.out_stream.total_samp_per_chan_generated)
        return None

    def counters_count(self) -> int | None:
        counted = self._counter.read() if self._counter else None
        if counted is None or self._counted_before is None:
            return None
        known = self._generated
        return self._if_possible(known + (counted - self._counted_before - known) % _COUNTER_WRAP)

    def reached_s(self) -> float:
        """The time of the latest update that is known to have been made."""
        self._generated = max(self.own_count() or 0, self.counters_count() or 0, self._generated)
        return self._first_s + (self._generated - 1) / self.rate_hz

    def finish(self) -> None:
        """Wait until the idle level has been played."""
        last_s = self._first_s + (self.stream.count - 1.5) / self.rate_hz
        reached_s, moved_s = self.reached_s(), time.monotonic()
        while not wait_on(self.task, _POLL_S) and (self.stream.fits or reached_s < last_s):
            self.stream.top_up()
            if (now_reached_s := self.reached_s()) > reached_s:
                reached_s, moved_s = now_reached_s, time.monotonic()
            elif time.monotonic() - moved_s > _PATIENCE_S:
                raise DeviceError("The NI device's output has stopped updating. Switch the rig off by hand.")

    def _if_possible(self, count: int) -> int | None:
        """A task that has stopped may give 0, or 2**64 - 1. One more edge than updates may end a task."""
        return min(count, self.stream.written) if self._generated <= count <= self.stream.written + 1 else None

    def _write(self, first: int, count: int) -> None:
        period_s = 1 / self.rate_hz
        self._writer.write_many_sample(self.waveform.on_grid(self._first_s + first * period_s, period_s, count))
