"""The calls that the nidaqmx package makes into NI's runtime, answered by the emulated system."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np
from nidaqmx.constants import CountDirection, Edge, FillMode, Level, TaskMode
from nidaqmx.error_codes import DAQmxErrors, DAQmxWarnings
from nidaqmx.errors import DaqWarning

from daq_sampler.arrays import Floats
from daq_simulator.nidaq.acquisition import AnalogInput
from daq_simulator.nidaq.generation import AnalogOutput, Counter, EdgeCounter, check_array
from daq_simulator.nidaq.properties import (
    CHANNEL_COUNTS,
    TASK_PROPERTIES,
    channel_property,
    device_property,
    system_property,
)
from daq_simulator.nidaq.system import System
from daq_simulator.nidaq.task import Task, refusal, unsupported

Kind = TypeVar("Kind", bound=Task)
_HARDWARE_PROPERTIES: dict[str, Callable[..., Any]] = {
    "system_info": system_property,
    "device": device_property,
    "physical_chan": channel_property,
}


class Interpreter:
    """It has only what the driver needs. Anything else fails loudly rather than being made up."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._handles = itertools.count(1)
        self._tasks: dict[int, Task | None] = {}

    def __getattr__(self, call: str) -> Any:
        """Properties are got and set by number, through one call for each group and type."""
        verb, _, rest = call.partition("_")
        group, _, kind = rest.partition("_attribute")
        if verb == "get" and group in _HARDWARE_PROPERTIES:
            return partial(_HARDWARE_PROPERTIES[group], self._system)
        if verb in ("get", "set", "reset") and group in ("timing", "read", "write", "buffer", "chan"):
            scope = "_channel" if group == "chan" else "_on_device" if kind.startswith("_ex") else ""
            return getattr(self, f"_get{scope}" if verb == "get" else f"_set{scope}")
        raise AttributeError(f"The emulated NI device does not have the call {call}.")

    def create_task(self, name: str) -> tuple[int, bool]:
        handle = next(self._handles)
        self._tasks[handle] = None
        return handle, True

    def clear_task(self, handle: int) -> None:
        with self._system.lock:
            self._system.catch_up()
            if task := self._tasks.pop(handle):
                task.release()
                self._system.tasks.remove(task)

    def hash_task_handle(self, handle: int) -> int:
        return handle

    def get_task_attribute_string(self, handle: int, number: int) -> str:
        if number != 0x1276:
            raise unsupported(hex(number))
        return f"_unnamedTask<{handle}>"

    def internal_get_last_created_chan(self) -> None:
        """The package then takes the physical channel's name."""

    def create_ai_voltage_chan(
        self, handle: int, channel: str, name: str, terminal: int, low_v: float, high_v: float, *_: Any
    ) -> None:
        if self._tasks[handle] is None:
            self._adopt(handle, AnalogInput(self._system, self._system.find_channel(channel, "ai")))
        with self._task_of_kind(handle, AnalogInput) as task:
            task.add(channel, terminal, low_v, high_v)

    def create_ao_voltage_chan(
        self, handle: int, channel: str, name: str, low_v: float, high_v: float, *_: Any
    ) -> None:
        self._adopt(handle, AnalogOutput(self._system, channel, low_v, high_v))

    def create_co_pulse_chan_ticks(
        self, handle: int, channel: str, source: str, name: str, idle: int, initial_delay: int, *_: Any
    ) -> None:
        _only(idle, Level.LOW)
        self._adopt(handle, Counter(self._system, channel, source, initial_delay))

    def create_ci_count_edges_chan(
        self, handle: int, channel: str, name: str, edge: int, initial: int, direction: int
    ) -> None:
        _only(edge, Edge.RISING)
        _only(direction, CountDirection.COUNT_UP)
        self._adopt(handle, counter := EdgeCounter(self._system, channel))
        counter.edges = initial

    def cfg_samp_clk_timing(self, handle: int, rate_hz: float, source: str, edge: int, mode: int, samples: int) -> None:
        _only(edge, Edge.RISING)
        self._configure(handle, rate_hz=rate_hz, clock=source, sample_mode=mode, samples=samples)

    def cfg_implicit_timing(self, handle: int, mode: int, samples: int) -> None:
        self._configure(handle, sample_mode=mode, samples=samples)

    def cfg_dig_edge_start_trig(self, handle: int, source: str, edge: int) -> None:
        _only(edge, Edge.RISING)
        self._configure(handle, trigger=source)

    def task_control(self, handle: int, action: int) -> None:
        _only(action, TaskMode.TASK_COMMIT)
        with self._task(handle) as task:
            self._system.commit(task)

    def start_task(self, handle: int) -> None:
        with self._task(handle) as task:
            self._system.start(task)

    def stop_task(self, handle: int) -> None:
        with self._task(handle) as task:
            was_running = task.running
            self._system.stop(task)
            if was_running:
                task.raise_error()
            if was_running and math.isfinite(task.count) and not task.is_done():
                warnings.warn(DaqWarning("Stopped early.", DAQmxWarnings.STOPPED_BEFORE_DONE.value), stacklevel=1)

    def is_task_done(self, handle: int) -> bool:
        with self._task(handle) as task:
            task.raise_error()
            return task.is_done() or not task.running

    def wait_until_task_done(self, handle: int, timeout_s: float) -> None:
        with self._task(handle) as task:
            pass
        self._system.wait(task, task.is_done, timeout_s)
        if not self.is_task_done(handle):
            raise refusal(DAQmxErrors.WAIT_UNTIL_DONE_DOES_NOT_INDICATE_DONE)

    def write_analog_f64(self, handle: int, count: int, start: bool, timeout_s: float, _: int, values_v: Floats) -> int:
        with self._task_of_kind(handle, AnalogOutput) as task:
            task.write(values_v, count)
            if start:
                self._system.start(task)
        return count

    def write_ctr_ticks(self, handle: int, count: int, start: bool, timeout_s: float, _: int, *ticks: Any) -> int:
        with self._task_of_kind(handle, Counter) as task:
            task.write(ticks[0], ticks[1], count)
            if start:
                self._system.start(task)
        return count

    def read_analog_f64(self, handle: int, count: int, timeout_s: float, fill: int, into: Floats) -> tuple[Floats, int]:
        _only(fill, FillMode.GROUP_BY_CHANNEL)
        with self._task_of_kind(handle, AnalogInput) as task:
            check_array(into, np.float64, count * len(task.channels))
            if not task.running:
                raise refusal(DAQmxErrors.CANNOT_READ_WHEN_AUTO_START_FALSE_AND_TASK_NOT_RUNNING_OR_COMMITTED)
            task.await_data(count)
        self._system.wait(task, lambda: task.is_done() or task.unread >= count, timeout_s)
        with self._task(handle):
            task.read(count, into)
        return into, count

    @contextmanager
    def _task(self, handle: int) -> Iterator[Task]:
        with self._system.lock:
            self._system.catch_up()
            if handle not in self._tasks:
                raise refusal(DAQmxErrors.INVALID_TASK)
            if (task := self._tasks[handle]) is None:
                raise refusal(DAQmxErrors.CAN_NOT_PERFORM_OP_WHEN_NO_CHANS_IN_TASK)
            yield task

    @contextmanager
    def _task_of_kind(self, handle: int, kind: type[Kind]) -> Iterator[Kind]:
        with self._task(handle) as task:
            if not isinstance(task, kind):
                raise refusal(DAQmxErrors.MULTI_CHAN_TYPES_IN_TASK)
            yield task

    def _adopt(self, handle: int, task: Task) -> None:
        with self._system.lock:
            if self._tasks[handle] is not None:
                raise refusal(DAQmxErrors.MULTI_CHAN_TYPES_IN_TASK)
            self._tasks[handle] = task
            self._system.tasks.append(task)

    def _configure(self, handle: int, **settings: Any) -> None:
        with self._task(handle) as task:
            for name, value in settings.items():
                task.set(name, value)

    def _get(self, handle: int, number: int) -> Any:
        with self._task(handle) as task:
            if number in CHANNEL_COUNTS:
                return len(task.channels) if isinstance(task, AnalogInput) else 1
            return task.get(_name(number))

    def _set(self, handle: int, number: int, value: Any = None) -> None:
        """With no value, this resets the property. So do the other setters."""
        self._configure(handle, **{_name(number): value})

    def _get_on_device(self, handle: int, device: str, number: int) -> Any:
        with self._task(handle) as task:
            return task.get(_name(number), device)

    def _set_on_device(self, handle: int, device: str, number: int, value: Any = None) -> None:
        with self._task(handle) as task:
            task.set(_name(number), value, device)

    def _get_channel(self, handle: int, channel: str, number: int) -> Any:
        with self._task(handle) as task:
            return task.get_channel(channel, _name(number))

    def _set_channel(self, handle: int, channel: str, number: int, value: Any = None) -> None:
        with self._task(handle) as task:
            task.set_channel(channel, _name(number), value)


def _name(number: int) -> str:
    if number not in TASK_PROPERTIES:
        raise NotImplementedError(f"The emulated NI device does not have property {number:#x}.")
    return TASK_PROPERTIES[number]


def _only(value: int, emulated: Any) -> None:
    if value != emulated.value:
        raise NotImplementedError(f"The emulated NI device has only {emulated}.")
