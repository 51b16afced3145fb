"""Playing the waveform, and bringing the output to its idle level from wherever it is."""

import logging
import math
import threading
from contextlib import ExitStack

from nidaqmx import Task
from nidaqmx.constants import AOIdleOutputBehavior
from nidaqmx.errors import DaqError, Error

from daq_drivers.nidaq.errors import GONE, translated, where_supported
from daq_drivers.nidaq.generation import Generation, UpdateCounter
from daq_drivers.nidaq.hardware import Drive
from daq_drivers.nidaq.settings import NidaqSettings
from daq_drivers.nidaq.tasks import halt, new_task
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DaqWarning, DeviceError

_log = logging.getLogger(__name__)

_IDLE_RATE_HZ = 50e3
_NEARLY_OVER_S = 0.05


class Output:
    """The analog output. `stop` may come from another thread than `start` and `top_up`."""

    def __init__(self, settings: NidaqSettings, drive: Drive, idle_v: float) -> None:
        self._settings, self._drive, self._idle_v = settings, drive, idle_v
        self._tasks, self._counter_tasks = ExitStack(), ExitStack()
        self._task: Task | None = None
        self._counter: UpdateCounter | None = None
        self._playing: Generation | None = None
        self._asked_hz: dict[float, float] = {}
        self._halted_s: float | None = None
        self._started = self._stopped = False
        self._lock = threading.Lock()

    def step_to_idle(self) -> Generation:
        """This needs no setting but the output's name, so it works whatever else is refused."""
        idle = Waveform((1.0,), (0.0,), (0.0,), self._idle_v, self._idle_v, ramp_s=0.0, settle_s=0.0, end_s=0.0)
        return self._play_out(idle, 0.0, min(_IDLE_RATE_HZ, self._drive.max_rate_hz))

    def rehearse_stop(self) -> tuple[DaqWarning, ...]:
        """Go to the idle level. That proves the way back to it, and whether a halted output's place is known."""
        # The neighbour of the counter that clocks the inputs.
        self._counter = UpdateCounter(self._counter_tasks, self._drive.timer, self._settings.counter ^ 1)
        rehearsal = self.step_to_idle()
        if rehearsal.counters_count() != rehearsal.stream.count:
            self._counter = None
            self._counter_tasks.close()
        if not (self._counter or rehearsal.own_count()):
            raise DeviceError(
                "driver.drive: this device does not tell how far its output has come, so a stop could not ramp down "
                "from there. Play the waveform from another device, or a [generator]."
            )
        halt(rehearsal.task)
        if self._counter or rehearsal.own_count():
            return ()
        message = (
            "The device does not tell where its output halts, so the ramp down may begin with a step: as much as the "
            "waveform moves while a task is being stopped."
        )
        return (DaqWarning("rough-stop", message, "If the rig cannot bear that, drive it through a low-pass filter."),)

    def coerce(self, rate_hz: float) -> float:
        """The update rate that the device makes when asked for this one."""
        task = self._new_task() if self._task is None else self._task
        task.timing.cfg_samp_clk_timing(rate_hz)
        made_hz = float(task.timing.samp_clk_rate)
        self._asked_hz[made_hz] = float(rate_hz)  # Asked for the rate that it made, a device may make the next one.
        return made_hz

    def load(self, waveform: Waveform, first_s: float, rate_hz: float) -> None:
        """Get ready to play from `first_s`, at a rate that `coerce` gave."""
        self._playing = Generation(self._new_task(), waveform, first_s, self._asked_hz[rate_hz], self._counter)
        if self._playing.rate_hz != rate_hz:
            raise DeviceError(
                f"The NI output offered {rate_hz!r} Hz, but now makes {self._playing.rate_hz!r} Hz. Please report this."
            )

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
        if self._halted_s is not None:  # the counter has gone on to count the ramp down
            return self._halted_s
        return self._playing.reached_s() if self._playing else -math.inf

    def stop(self) -> None:
        self._stopped = True
        with self._lock:
            if not self._started or self._playing is None:
                return
            try:
                self._ramp_down(self._playing)
            except (Error, DeviceError) as error:
                with translated("returning its output to the idle level"):
                    self.step_to_idle()
                _log.warning("The NI output stepped to its idle level, as the ramp down failed: %s", error)
            self._started = False

    def close(self) -> None:
        self._task = None
        self._tasks.close()
        self._counter_tasks.close()

    def _ramp_down(self, playing: Generation) -> None:
        try:
            playing.task.is_task_done()
            if playing.reached_s() > playing.waveform.end_s - _NEARLY_OVER_S and playing.stream.fits:
                playing.finish()
                return
        except DaqError as error:
            if error.error_code in GONE:
                self._halted_s = playing.reached_s()
                raise  # A reset has left the output at 0 V or open, so a ramp would begin with a jump.
        # What is buffered cannot be taken back. So the output is halted, which holds its level, and a new task goes
        # on from that very update under a falling envelope.
        playing.reached_s()
        halt(playing.task)
        self._halted_s = held_s = playing.reached_s()
        self._play_out(playing.waveform.ended_at(held_s), held_s, self._asked_hz[playing.rate_hz])

    def _play_out(self, waveform: Waveform, first_s: float, asked_hz: float) -> Generation:
        generation = Generation(self._new_task(), waveform, first_s, asked_hz, self._counter)
        self._task = None  # it has a buffer and may have run, so it is no use for trying rates
        generation.task.start()
        generation.finish()
        return generation

    def _new_task(self) -> Task:
        self._tasks.close()
        self._task = task = new_task(self._tasks, "output")
        range_v = min(self._settings.drive_range_v, self._drive.widest_v)  # too wide a range is refused elsewhere
        name = self._settings.physical(self._settings.drive)
        channel = task.ao_channels.add_ao_voltage_chan(name, min_val=-range_v, max_val=range_v)
        with where_supported():
            channel.ao_idle_output_behavior = AOIdleOutputBehavior.MAINTAIN_EXISTING_VALUE
        return task
