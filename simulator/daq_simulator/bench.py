"""The wires between simulated or emulated devices and the plant."""

import threading
import time
from collections.abc import Callable, Sequence

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.plant import PlantSection
from daq_sampler.data.waveform import Waveform
from daq_simulator.disturbances import Disturbance, Load
from daq_simulator.feedback import Rigging, rigged, with_load_filters
from daq_simulator.nonlinear import NonlinearTrajectory
from daq_simulator.plant import Plant
from daq_simulator.trajectory import Trajectory


class Bench:
    """A plant with a clock, a drive for each input, a trigger line, and channels to read.

    Bench time starts at 0. In real time it follows the wall clock; otherwise it moves only when a device waits.
    The channels are the plant's inputs, and then its outputs. Under feedback an input is not what its drive plays.
    A divider or a level shifter before an input's converter shows in `read` alone. Any thread may call any method.
    """

    def __init__(
        self,
        section: PlantSection,
        *,
        realtime: bool = False,
        rest_v: float | Sequence[float] = 0.0,
        rigging: Rigging | None = None,
        speed: float = 1.0,
        clock_rate: float = 1.0,
        input_gain: float = 1.0,
        input_shift_v: float = 0.0,
    ) -> None:
        self.section = section
        self.realtime = realtime
        self.channels = section.inputs + section.outputs
        self.triggers_s: list[float] = []
        """When a generator pulsed the trigger line."""
        self._rigging = rigging or Rigging()
        system, inputs = rigged(section, self._rigging), section.inputs
        delay_s = 0.0 if section.controller else section.delay_s
        plants = [Plant(system, drive, delay_s, clock_rate) for drive in range(inputs)]
        self._drives = [
            NonlinearTrajectory(section, plant, level_v, clock_rate)
            if section.nonlinear_keys
            else Trajectory(plant, level_v)
            for plant, level_v in zip(plants, np.full(inputs, rest_v, float).tolist(), strict=True)
        ]
        loaded = with_load_filters(system, section.disturbance_time_s)
        self._loads = [
            Load(section, source, Trajectory(Plant(loaded, inputs + source, delay_s, clock_rate), 0.0))
            for source in range(inputs if section.disturbance_std else 0)
        ]
        self._disturbances = {
            (channel, aside): Disturbance(
                section, channel, is_input=channel < inputs or channel == self._rigging.reference_channel, aside=aside
            )
            for channel in range(self.channels + 1)
            for aside in (False, True)
        }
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

    def step(self, times_s: Floats, levels_v: Floats, drive: int = 0) -> None:
        """Hold a drive at each level from its (rising) time on. This replaces what was set for later times.

        A call has a fixed cost of about a millisecond, so pass many steps at once.
        """
        if len(times_s):
            with self._lock:
                self._drives[drive].step(np.array(times_s, dtype=float), np.array(levels_v, dtype=float))

    def play(self, waveform: Waveform, origin_s: float, from_s: float, drive: int = 0) -> None:
        """Play a smooth waveform from `from_s` on. Its time 0 falls at `origin_s`."""
        with self._lock:
            self._drives[drive].play(waveform, origin_s, from_s)

    def played(self, times_s: Floats, drive: int = 0) -> Floats:
        with self._lock:
            return self._drives[drive].input_at(times_s)

    def clean(self, channel: int, times_s: Floats) -> Floats:
        """A channel's voltage without the faults of its sensor."""
        if channel == self._rigging.reference_channel:
            return self.played(times_s)
        if channel < self.section.inputs and self.section.controller is None:
            return self.played(times_s, channel)
        with self._lock:
            sources: list[Trajectory | Load] = [*self._drives, *self._loads]
            return np.asarray(sum(source.output_at(channel, times_s) for source in sources))

    def read(self, channel: int, times_s: Floats, *, aside: bool = False) -> Floats:
        """A channel's voltage as an ideal converter would find it. Readings `aside` have noise of their own."""
        with self._lock:
            shift_v = self._input_shift_v if channel < self.section.inputs else 0.0
            return self._disturbances[channel, aside].apply(
                times_s, self.gain(channel) * self.clean(channel, times_s) + shift_v
            )

    def gain(self, channel: int) -> float:
        """Volts at the channel's converter for each volt of `clean`."""
        return self._input_gain if channel < self.section.inputs else 1.0

    def record_input(self) -> Callable[[float], Floats]:
        """Put a recorder on the first drive. The result gives its present value, then its mean over each step since."""
        with self._lock:
            self._kept_from_s = from_s = self.now_s
            first_v = self.played(np.array([from_s]))

        def means_v(step_s: float) -> Floats:
            with self._lock:
                edges_s = np.arange(from_s, self.now_s + 3 * step_s, step_s)
                return np.append(first_v, self._drives[0].mean_input(edges_s))

        return means_v

    def forget_before(self, time_s: float) -> None:
        """Promise to read and drive nothing earlier than this, which keeps memory flat."""
        with self._lock:
            for trajectory in (*self._drives, *(load.trajectory for load in self._loads)):
                trajectory.forget_before(min(time_s, self._kept_from_s))
