"""Taking a prepared rig through one run, and bringing it to idle however that ends.

One thread reads each block, checks it against the abort levels and leaves it in the backlog, which another commits.
The calling thread only watches the two, and takes over the stopping if the first is stuck.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.acquisition.abort_levels import AbortLevels
from daq_sampler.acquisition.backlog import Backlog
from daq_sampler.acquisition.calls import call, call_within, start_thread
from daq_sampler.acquisition.driver import Device, Driver, Generator, Plan, Playback
from daq_sampler.acquisition.early_instants import Shift
from daq_sampler.arrays import Floats
from daq_sampler.data.samples import CLIPPED, MISSED, Samples
from daq_sampler.errors import DaqSamplerError, DeviceError

_WATCH_S = 0.02
_HANDOVER_S = 0.4  # how long a run that has ended may stay in a call to the device before it is stopped from outside


@dataclass(frozen=True)
class Patience:
    """How long a device or the disk may keep the run waiting."""

    silence_s: float
    """Beyond the device's stated latency."""
    slowness: float
    """Wall-clock seconds for each second of the schedule."""
    behind_s: float = math.inf
    """How far the samples may fall behind the rig, beyond that latency."""
    commit_s: float = 30.0


@dataclass(frozen=True)
class Ending:
    complete: bool
    reason: str
    error: BaseException | None = None
    from_rig: bool = False
    """Whether the error is the device's or the disk's, rather than one in the calling program."""

    @classmethod
    def failed(cls, error: BaseException, culprit: str) -> "Ending":
        """`culprit` names the part of the calling program that raised."""
        return cls(False, f"{culprit} raised {type(error).__name__}: {error}.", error)


def rig_failure(error: BaseException, culprit: str = "The driver") -> Ending:
    """Our own errors explain themselves. Any other is put down to the `culprit`."""
    reason = str(error) if isinstance(error, DaqSamplerError) else Ending.failed(error, culprit).reason
    return Ending(False, reason, error, from_rig=True)


class Scheduler:
    def __init__(
        self,
        driver: Driver,
        generator: Generator | None,
        plan: Plan,
        playback: Playback,
        abort_levels: AbortLevels,
        patience: Patience,
    ) -> None:
        self._driver, self._plan, self._playback, self._abort_levels = driver, plan, playback, abort_levels
        self._limits, self._channels = driver.limits(), len(driver.channels())
        self._patience, self._shift = patience, Shift.of(plan, self._limits)
        self._devices: list[Device] = [generator, driver] if generator else [driver]
        self._backlog = Backlog()
        self._endings: list[Ending] = []
        self._started, self._captured, self._taken_over = threading.Event(), threading.Event(), threading.Event()
        self._taken = 0
        self._next_due_by_s = math.inf
        self.idle_problems: list[str] = []
        """Why the output may not be at its idle level, once the run is over."""

    @property
    def stored(self) -> int:
        """The rows that are on disk."""
        return self._backlog.stored

    @property
    def ended(self) -> bool:
        return bool(self._endings)

    def end(self, ending: Ending) -> None:
        """End the run. Takes no lock, so a signal handler may call it. The first failure is reported."""
        self._endings.append(ending)

    def run(
        self,
        store: Callable[[Samples], None],
        stop: threading.Event,
        may_read: Callable[[], bool] | None = None,
        after_start: Callable[[], None] = lambda: None,
    ) -> Ending:
        """Capture until the schedule is done or something ends it. Returns with the output stopped and all stored.

        `may_read` is for simulated time: each read then waits until all is stored and `may_read` agrees.
        `after_start` is called before the first read, even if the start failed or was called off.
        """
        self._beat_s = time.monotonic()
        self._backlog.start(store, lambda error: self.end(rig_failure(error, "Writing to the disk")))
        capture = start_thread("capture", lambda: self._capture(stop, may_read, after_start))
        try:
            while not self.ended:
                self._watch(stop)
                capture.join(_WATCH_S)
        except BaseException as error:
            self.end(Ending.failed(error, "The program"))
        if not self._captured.wait(_HANDOVER_S):
            self._take_over()
        if self._captured.is_set():
            capture.join()
        if not self._backlog.close(self._patience.commit_s):
            self._end_for_hung_disk()
        first = self._endings[0]
        failure = next((ending for ending in self._endings if ending.error), first)
        return replace(failure, complete=first.complete and not any(ending.from_rig for ending in self._endings))

    def _take_over(self) -> None:
        """Stop the devices from here. The stuck call may yet bring a block, or start the output and stop it again."""
        self._taken_over.set()
        self._stop_devices()
        self._captured.wait(self._patience.silence_s + self._limits.latency_s)
        if not self._started.is_set():
            self.idle_problems.append("the device is still starting")

    def _watch(self, stop: threading.Event) -> None:
        self._heed(stop)
        heard_by_s = time.monotonic() - self._limits.latency_s
        if heard_by_s - self._beat_s > self._patience.silence_s:
            doing = "reading from" if self._started.is_set() else "starting"
            self._fail(f"The run hung for {time.monotonic() - self._beat_s:.0f} s while {doing} the device. Check it.")
        if heard_by_s - self._next_due_by_s > self._patience.behind_s:
            self._fail(
                f"safety.max_blind_s: the samples are more than {self._patience.behind_s:g} s behind the rig, so the "
                "abort levels are blind. Check the device's cable, clock and trigger, or allow longer."
            )
        if self._backlog.stalled_s() > self._patience.commit_s:
            self._end_for_hung_disk()

    def _heed(self, stop: threading.Event) -> None:
        if stop.is_set():
            self.end(Ending(False, "The run was stopped on request."))

    def _fail(self, reason: str) -> None:
        self.end(rig_failure(DeviceError(reason)))

    def _end_for_hung_disk(self) -> None:
        self._fail(f"The run hung for {self._patience.commit_s:g} s while writing to the disk. Save to another disk.")

    def _capture(
        self, stop: threading.Event, may_read: Callable[[], bool] | None, after_start: Callable[[], None]
    ) -> None:
        try:
            self._start_devices(stop, after_start)
            self._read_all(may_read)
        except BaseException as error:
            # A device that is stopped in the middle of a call may well fail it.
            if not self._taken_over.is_set():
                self.end(rig_failure(error))
        finally:
            self._captured.set()
            self._stop_devices()

    def _start_devices(self, stop: threading.Event, after_start: Callable[[], None]) -> None:
        try:
            for device in reversed(self._devices) if self._limits.waits_for_trigger else self._devices:
                self._heed(stop)
                if not self.ended:
                    call(device, "start")
        finally:
            self._started.set()
            after_start()

    def _read_all(self, may_read: Callable[[], bool] | None) -> None:
        started_s = last_block_s = time.monotonic()
        # On our clock, the latest that the window can have opened. Each block that comes early brings it forward.
        opened_by_s = started_s + self._plan.lead_s * self._patience.slowness
        while not self.ended:
            self._beat_s = time.monotonic()
            self._next_due_by_s = opened_by_s + self._due_s(self._taken) * self._patience.slowness
            if self._backlog.is_full:
                self._wait_for_room(window_time_s=self._beat_s - started_s - self._plan.lead_s)
            elif may_read is None or (self._backlog.empties() and may_read()):
                if not (block := call(self._driver, "read")):
                    self._check_not_overdue(time.monotonic() - last_block_s)
                    continue
                self._take(self._checked(block))
                opened_by_s = min(
                    opened_by_s, time.monotonic() - self._due_s(self._taken - 1) * self._patience.slowness
                )
            last_block_s = time.monotonic()

    def _due_s(self, row: int) -> float:
        return float(self._plan.ticks[row] * self._plan.tick_s)

    def _wait_for_room(self, window_time_s: float) -> None:
        """Reading may pause only where no abort level goes unchecked: with none, or before the next instant."""
        if self._abort_levels and window_time_s >= self._due_s(self._taken):
            raise DeviceError(
                "The disk cannot keep up with the samples, and the abort levels cannot wait for it. "
                "Save to a faster disk, or take fewer samples."
            )
        self._backlog.empties()

    def _take(self, block: Samples) -> None:
        if len(scheduled := block[max(0, self._plan.early - self._taken) :]):
            self._backlog.put(scheduled)
        due_s = self._plan.ticks[self._taken : self._taken + len(block)] * self._plan.tick_s
        self._taken += len(block)
        if breach := self._abort_levels.breach(block, due_s):
            self._fail(breach)
        if self._taken == len(self._plan.ticks):
            self.end(Ending(True, "Every instant of the schedule was taken."))

    def _checked(self, block: Samples) -> Samples:
        """A copy, since a driver may use its arrays again while this one waits for the disk."""
        (rows, channels), left = block.values.shape, len(self._plan.ticks) - self._taken
        if channels != self._channels or rows > left:
            raise DeviceError(
                f"The driver returned {rows} rows of {channels} channels, with {left} instants of {self._channels} "
                "channels left. This is a fault in the driver."
            )
        if not np.isfinite(block.times_s).all():
            raise DeviceError("The driver returned a time that is not a number. This is a fault in the driver.")
        values, flags = np.array(block.values, np.float64), np.array(block.flags, np.uint8)
        times_s: Floats = np.array(block.times_s, np.float64)
        if self._shift:
            times_s = self._shift.times_s(times_s, self._plan.ticks[self._taken : self._taken + rows])
        if not self._plan.input_measured:
            times_s[:, 0], flags[:, 0] = times_s[:, 1], 0
            values[:, 0] = self._playback.fundamental().at(times_s[:, 0])
        flags[np.isinf(values) & (flags == 0)] = CLIPPED
        flags[np.isnan(values) & (flags == 0)] = MISSED
        return Samples(times_s, values, flags)

    def _check_not_overdue(self, waited_s: float) -> None:
        due_s = self._due_s(self._taken)
        gap_s = due_s - (self._due_s(self._taken - 1) if self._taken else -self._plan.lead_s)
        if waited_s > gap_s * self._patience.slowness + self._limits.latency_s + self._patience.silence_s:
            raise DeviceError(
                f"No sample has come for {waited_s:.0f} s, and the one due at {due_s:.6g} s is missing. "
                "Check the device's cable, clock and trigger."
            )

    def _stop_devices(self) -> None:
        timeout_s = 2 * self._plan.waveform.ramp_s + self._patience.silence_s
        for device in self._devices:
            if error := call_within(timeout_s, device, "stop"):
                problem = str(error) or type(error).__name__
                if problem not in self.idle_problems:
                    self.idle_problems.append(problem)
