"""Playing the waveform, and bringing the output to its idle level from wherever it is."""

import math
import threading
import time
from contextlib import suppress

from nidaqmx import Task
from nidaqmx.constants import AOIdleOutputBehavior, TaskMode
from nidaqmx.errors import DaqError, Error
from nidaqmx.stream_writers import AnalogSingleChannelWriter

from daq_drivers.nidaq.errors import GONE, discard, halt, translated, where_supported
from daq_drivers.nidaq.settings import NidaqSettings
from daq_drivers.nidaq.stream import Stream, wait_on
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DeviceError

_MOST_IDLE_UPDATES = 128  # enough to pass through an interpolating converter's filter
_IDLE_S = 0.1
_POLL_S = 0.05
_NEARLY_OVER_S = 0.05
_PATIENCE_S = 2.0


class _Generation:
    """One output task. It plays the waveform from `first_s` to its end, and then the idle level."""

    def __init__(self, task: Task, waveform: Waveform, first_s: float, rate_hz: float) -> None:
        self.task, self.waveform, self._first_s, self._period_s = task, waveform, first_s, 1 / rate_hz
        idle_updates = min(_MOST_IDLE_UPDATES, 2 + int(_IDLE_S * rate_hz))
        count = max(0, math.ceil((waveform.stop_s - first_s) * rate_hz)) + idle_updates
        self.stream = Stream(task, count, self._write)
        self._generated = 0
        task.timing.cfg_samp_clk_timing(rate_hz, sample_mode=self.stream.sample_mode, samps_per_chan=self.stream.size)
        if not math.isclose(made_hz := task.timing.samp_clk_rate, rate_hz, rel_tol=1e-12):
            raise DeviceError(
                f"The NI output offered {rate_hz!r} Hz, but now makes {made_hz!r} Hz. Please report this."
            )
        self.stream.load()
        task.control(TaskMode.TASK_COMMIT)

    def reached_s(self) -> float:
        """The time of the latest update that is known to have been made."""
        with suppress(Error):
            self._generated = max(self._generated, self.task.out_stream.total_samp_per_chan_generated)
        return self._first_s + (self._generated - 1) * self._period_s

    def finish(self) -> None:
        """Wait until the idle level has been played."""
        last_s = self._first_s + (self.stream.count - 1.5) * self._period_s
        reached_s, moved_s = self.reached_s(), time.monotonic()
        while not wait_on(self.task, _POLL_S) and (self.stream.fits or reached_s < last_s):
            self.stream.top_up()
            if (now_reached_s := self.reached_s()) > reached_s:
                reached_s, moved_s = now_reached_s, time.monotonic()
            elif time.monotonic() - moved_s > _PATIENCE_S:
                raise DeviceError("The NI device's output has stopped updating. Switch the rig off by hand.")

    def _write(self, first: int, count: int) -> None:
        values = self.waveform.on_grid(self._first_s + first * self._period_s, self._period_s, count)
        AnalogSingleChannelWriter(self.task.out_stream, auto_start=False).write_many_sample(values)


class Output:
    """The analog output. `stop` may come from another thread than `start` and `top_up`."""

    def __init__(self, settings: NidaqSettings) -> None:
        self._settings = settings
        self._task: Task | None = None
        self._playing: _Generation | None = None
        self._started = self._stopped = False
        self._lock = threading.Lock()

    def coerce(self, rate_hz: float) -> float:
        """The update rate that the device makes when asked for this one."""
        task = self._task or self._new_task()
        task.timing.cfg_samp_clk_timing(rate_hz)
        return float(task.timing.samp_clk_rate)

    def load(self, waveform: Waveform, first_s: float, rate_hz: float) -> None:
        """Go to the idle level, which also proves the way back to it, and get ready to play from `first_s`."""
        self._rate_hz = rate_hz
        self._step_to_idle(waveform)
        self._playing = _Generation(self._new_task(), waveform, first_s, rate_hz)

    def start(self) -> None:
        with self._lock:
            if self._playing and not self._stopped:
                self._started = True
                self._playing.task.start()

    def top_up(self) -> None:
        if self._playing and not self._stopped:
            self._playing.stream.top_up()
            self._playing.reached_s()

    def reached_s(self) -> float:
        return self._playing.reached_s() if self._playing else -math.inf

    def stop(self) -> None:
        self._stopped = True
        with self._lock:
            if not self._started or self._playing is None:
                return
            try:
                self._ramp_down(self._playing)
            except (Error, DeviceError):
                with translated("returning its output to the idle level"):
                    self._step_to_idle(self._playing.waveform)
            self._started = False

    def close(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            discard(task)

    def _ramp_down(self, playing: _Generation) -> None:
        try:
            playing.task.is_task_done()
            if playing.reached_s() > playing.waveform.end_s - _NEARLY_OVER_S and playing.stream.fits:
                playing.finish()
                return
        except DaqError as error:
            if error.error_code in GONE:
                raise  # A reset has put the output to 0 V, so a ramp would begin with a jump.
        # What is buffered cannot be taken back. So the output is halted, which holds its level, and a new task goes
        # on from that very update under a falling envelope.
        playing.reached_s()
        halt(playing.task)
        held_s = playing.reached_s()
        self._play_out(playing.waveform.ended_at(held_s), held_s)

    def _step_to_idle(self, waveform: Waveform) -> None:
        self._play_out(waveform, waveform.stop_s + 1 / self._rate_hz)

    def _play_out(self, waveform: Waveform, first_s: float) -> None:
        generation = _Generation(self._new_task(), waveform, first_s, self._rate_hz)
        generation.task.start()
        generation.finish()

    def _new_task(self) -> Task:
        self.close()
        self._task = task = Task()
        name, range_v = self._settings.physical(self._settings.drive), self._settings.drive_range_v
        channel = task.ao_channels.add_ao_voltage_chan(name, min_val=-range_v, max_val=range_v)
        with where_supported():
            channel.ao_idle_output_behavior = AOIdleOutputBehavior.MAINTAIN_EXISTING_VALUE
        return task
