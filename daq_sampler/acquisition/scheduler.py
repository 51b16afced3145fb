"""Taking a prepared rig through one run, and bringing it to idle however that ends.

One thread reads and stores in turn, so at most one block is ever in memory and not on disk. The calling thread
only watches it, and takes over the stopping if that thread is stuck.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.acquisition.driver import Device, Driver, Generator, Plan, Playback
from daq_sampler.acquisition.safety import AbortLevels
from daq_sampler.data.samples import CLIPPED, MISSED, Samples
from daq_sampler.errors import DaqSamplerError, DeviceError

_WATCH_S = 0.02
_HANDOVER_S = 0.5  # how long a run that has ended may stay in a read or a write before it is stopped from outside


@dataclass(frozen=True)
class Patience:
    """How long a device may keep the run waiting."""

    silence_s: float
    """Beyond its stated latency."""
    slowness: float
    """Wall-clock seconds for each second of the schedule."""


@dataclass(frozen=True)
class Ending:
    complete: bool
    reason: str
    error: BaseException | None = None
    from_rig: bool = False
    """Whether the error is the device's or the disk's, rather than one in the calling program."""

    @classmethod
    def failed(cls, error: BaseException, culprit: str | None = None) -> "Ending":
        """`culprit` names the part of the calling program that raised, if it was not the rig."""
        if culprit is None and isinstance(error, DaqSamplerError):
            return cls(False, str(error), error, from_rig=True)
        reason = f"{culprit or 'The driver'} raised {type(error).__name__}: {error}."
        return cls(False, reason, error, from_rig=culprit is None)


def call_within(timeout_s: float, action: Callable[[], object]) -> BaseException | None:
    """Run `action` on a thread of its own, and return how it failed, if it did."""
    outcome: list[BaseException | None] = []

    def attempt() -> None:
        try:
            action()
            outcome.append(None)
        except BaseException as error:
            outcome.append(error)

    thread = threading.Thread(target=attempt, daemon=True)
    thread.start()
    thread.join(timeout_s)
    return outcome[0] if outcome else DeviceError(f"there was no answer in {timeout_s:.3g} s")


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
        self._patience_s, self._slowness = patience.silence_s, patience.slowness
        self._devices: list[Device] = [generator, driver] if generator else [driver]
        self._endings: list[Ending] = []
        self._capturing, self._started = threading.Event(), threading.Event()
        self._beat_s = time.monotonic()
        self._doing = "starting the device"
        self.stored = 0
        self.idle_problems: list[str] = []
        """Why the output may not be at its idle level, once the run is over."""

    @property
    def ended(self) -> bool:
        return bool(self._endings)

    def end(self, ending: Ending) -> None:
        """End the run. Takes no lock, so a signal handler may call it. The first failure is reported."""
        self._endings.append(ending)

    def run(self, store: Callable[[Samples], None], stop: threading.Event, may_read: Callable[[], bool]) -> Ending:
        """Capture until the schedule is done or something ends it. Returns with the output stopped."""
        self._capturing.set()
        self._beat_s = time.monotonic()
        thread = threading.Thread(target=self._capture, args=(store, may_read), name="capture", daemon=True)
        thread.start()
        try:
            while not self.ended:
                thread.join(_WATCH_S)
                self._watch(stop)
        except BaseException as error:
            self.end(Ending.failed(error, "The program"))
        thread.join(_HANDOVER_S)
        if self._capturing.is_set():
            self._stop_stuck_devices(thread)
        if not self._capturing.is_set():
            thread.join()
        first = self._endings[0]
        failure = next((ending for ending in self._endings if ending.error), first)
        return replace(failure, complete=first.complete and not failure.from_rig)

    def _stop_stuck_devices(self, thread: threading.Thread) -> None:
        was_starting = not self._started.is_set()
        self._stop_devices()
        # A start that ends after this stop sets the output going again, and its own thread must then stop it.
        if was_starting and self._started.wait(self._patience_s):
            thread.join(self._patience_s)
        elif was_starting:
            self.idle_problems.append("the device is still starting")

    def _watch(self, stop: threading.Event) -> None:
        if stop.is_set():
            self.end(Ending(False, "The run was stopped on request."))
        elif (silent_s := time.monotonic() - self._beat_s) > self._patience_s + self._limits.latency_s:
            self.end(Ending.failed(DeviceError(f"The run hung for {silent_s:.0f} s while {self._doing}. Check it.")))

    def _capture(self, store: Callable[[Samples], None], may_read: Callable[[], bool]) -> None:
        try:
            for device in reversed(self._devices) if self._limits.waits_for_trigger else self._devices:
                if not self.ended:
                    device.start()
            self._started.set()
            last_block_s = time.monotonic()
            while not self.ended:
                self._beat_s, self._doing = time.monotonic(), "reading from the device"
                if not may_read():
                    last_block_s = time.monotonic()
                elif (block := self._driver.read()) is not None and len(block):
                    self._take(block, store)
                    last_block_s = time.monotonic()
                else:
                    self._check_not_overdue(time.monotonic() - last_block_s)
        except BaseException as error:
            self.end(Ending.failed(error))
        finally:
            self._capturing.clear()
            self._started.set()
            self._stop_devices()

    def _take(self, block: Samples, store: Callable[[Samples], None]) -> None:
        block = self._checked(block)
        # The ending is set first, so that a slow disk cannot hold up the ramp down.
        if breach := self._abort_levels.breach(block):
            self.end(Ending.failed(DeviceError(breach)))
        self._beat_s, self._doing = time.monotonic(), "writing to the disk"
        store(block)
        self.stored += len(block)
        if self.stored == len(self._plan.ticks):
            self.end(Ending(True, "Every instant of the schedule was taken."))

    def _checked(self, block: Samples) -> Samples:
        rows, channels = block.values.shape
        if channels != self._channels or self.stored + rows > len(self._plan.ticks):
            raise DeviceError(
                f"The driver returned {rows} rows of {channels} channels, with {len(self._plan.ticks) - self.stored} "
                f"instants of {self._channels} channels left. This is a fault in the driver."
            )
        if not np.isfinite(block.times_s).all():
            raise DeviceError("The driver returned a time that is not a number. This is a fault in the driver.")
        values, flags = np.array(block.values, np.float64), np.array(block.flags, np.uint8)
        times_s = np.array(block.times_s, np.float64)
        if not self._plan.input_measured:
            times_s[:, 0], flags[:, 0] = times_s[:, 1], 0
            values[:, 0] = self._playback.fundamental().at(times_s[:, 0])
        flags[np.isinf(values) & (flags == 0)] = CLIPPED
        flags[np.isnan(values) & (flags == 0)] = MISSED
        return Samples(times_s, values, flags)

    def _check_not_overdue(self, waited_s: float) -> None:
        due_s = self._plan.ticks[self.stored] * self._plan.tick_s
        before_s = self._plan.ticks[self.stored - 1] * self._plan.tick_s if self.stored else -self._plan.lead_s
        if waited_s > (due_s - before_s) * self._slowness + self._limits.latency_s + self._patience_s:
            raise DeviceError(
                f"No sample has come for {waited_s:.0f} s, and the one due at {due_s:.6g} s is missing. "
                "Check the device's cable, clock and trigger."
            )

    def _stop_devices(self) -> None:
        timeout_s = 2 * self._plan.waveform.ramp_s + self._patience_s
        for device in self._devices:
            error = call_within(timeout_s, device.stop)
            if error and str(error) not in self.idle_problems:
                self.idle_problems.append(str(error) or type(error).__name__)
