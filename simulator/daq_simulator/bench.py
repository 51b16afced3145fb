"""The wires between simulated or emulated devices and the plant."""

import threading
import time
from collections.abc import Callable

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.plant import PlantSection
from daq_sampler.data.waveform import Waveform
from daq_simulator.disturbances import Disturbance
from daq_simulator.plant import Plant
from daq_simulator.trajectory import Trajectory


class Bench:
    """A plant with a clock, an input that a source drives, a trigger line, and channels to read.

    Bench time starts at 0. In real time it follows the wall clock; otherwise it moves only when a device waits.
    Channel 0 is the plant's input, and channels from 1 are its outputs. Any thread may call any method.
    A divider or a level shifter before channel 0's converter shows in `read` alone: the plant gets what is played.
    """

    def __init__(
        self,
        section: PlantSection,
        *,
        realtime: bool = False,
        rest_v: float = 0.0,
        speed: float = 1.0,
        clock_rate: float = 1.0,
        input_gain: float = 1.0,
        input_shift_v: float = 0.0,
    ) -> None:
        self.section = section
        self.realtime = realtime
        self.channels = section.outputs + 1
        self.triggers_s: list[float] = []
        """When a generator pulsed the trigger line."""
        self._trajectory = Trajectory(Plant(section, clock_rate), rest_v)
        self._disturbances = [Disturbance(section, channel) for channel in range(self.channels)]
        self._began_s = time.perf_counter()
        self._virtual_s = 0.0
        self._speed = speed
        self._input_gain, self._input_shift_v = input_gain, input_shift_v
        self._kept_from_s = np.inf
        self._lock = threading.RLock()

    @property
    def now_s(self) -> float:
        return self._virtual_s + self._paced_s()

    def _paced_s(self) -> float:
        return self._speed * (time.perf_counter() - self._began_s) if self.realtime else 0.0

    def skip_to(self, time_s: float) -> None:
        """Jump ahead, even in real time."""
        with self._lock:
            self._virtual_s = max(self._virtual_s, time_s - self._paced_s())

    def wait_until(self, time_s: float, timeout_s: float | None = None) -> bool:
        """Let time pass until `time_s`, and say whether it is reached. `timeout_s` bounds a real-time wait."""
        if not self.realtime:
            self.skip_to(time_s)
            return True
        left_s = (time_s - self.now_s) / self._speed
        time.sleep(max(0.0, left_s if timeout_s is None else min(left_s, timeout_s)))
        return timeout_s is None or left_s <= timeout_s

    def step(self, times_s: Floats, levels_v: Floats) -> None:
        """Hold the input at each level from its (rising) time on. This replaces what was set for later times.

        A call has a fixed cost of about a millisecond, so pass many steps at once.
        """
        if len(times_s):
            with self._lock:
                self._trajectory.step(np.array(times_s, dtype=float), np.array(levels_v, dtype=float))

    def play(self, waveform: Waveform, origin_s: float, from_s: float) -> None:
        """Drive the input with a smooth waveform from `from_s` on. Its time 0 falls at `origin_s`."""
        with self._lock:
            self._trajectory.play(waveform, origin_s, from_s)

    def clean(self, channel: int, times_s: Floats) -> Floats:
        """A channel's voltage without noise or other disturbances."""
        with self._lock:
            if channel == 0:
                return self._trajectory.input_at(times_s)
            return self._trajectory.output_at(channel - 1, times_s)

    def read(self, channel: int, times_s: Floats) -> Floats:
        """A channel's voltage as an ideal converter would find it."""
        with self._lock:
            shift_v = self._input_shift_v if channel == 0 else 0.0
            return self._disturbances[channel].apply(
                times_s, self.gain(channel) * self.clean(channel, times_s) + shift_v
            )

    def gain(self, channel: int) -> float:
        """Volts at the channel's converter for each volt of `clean`."""
        return self._input_gain if channel == 0 else 1.0

    def record_input(self) -> Callable[[float], Floats]:
        """Put a recorder on the input. The result gives its present value, then its mean over each step since."""
        with self._lock:
            self._kept_from_s = from_s = self.now_s
            first_v = self.clean(0, np.array([from_s]))

        def means_v(step_s: float) -> Floats:
            with self._lock:
                edges_s = np.arange(from_s, self.now_s + 3 * step_s, step_s)
                return np.append(first_v, self._trajectory.mean_input(edges_s))

        return means_v

    def forget_before(self, time_s: float) -> None:
        """Promise to read and drive nothing earlier than this, which keeps memory flat."""
        with self._lock:
            self._trajectory.forget_before(min(time_s, self._kept_from_s))
