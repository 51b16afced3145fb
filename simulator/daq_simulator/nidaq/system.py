"""The emulated hardware as a whole: its tasks, the signals between them, time, and faults."""

import math
import re
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from nidaqmx.error_codes import DAQmxErrors

from daq_sampler.arrays import Floats
from daq_simulator.bench import Bench
from daq_simulator.nidaq.acquisition import AnalogInput
from daq_simulator.nidaq.front_end import Connector
from daq_simulator.nidaq.generation import AnalogOutput, Counter, EdgeCounter
from daq_simulator.nidaq.models import CHASSIS, Wiring
from daq_simulator.nidaq.task import Task, refusal

_START_S = 0.002  # what the call that starts a task takes
_STOP_S = 0.001  # and how long a task runs on into the call that stops it
_SLICE_S = 0.25
_SHORTEST_WAIT_S = 0.01
_HISTORY_S = 5.0
_TASK_FAULTS: dict[str, tuple[type[Task], DAQmxErrors]] = {
    "input-overflow": (AnalogInput, DAQmxErrors.INPUT_FIFO_OVERFLOW_2),
    "adc-overrun": (AnalogInput, DAQmxErrors.ADC_OVERRUN),
    "output-underflow": (AnalogOutput, DAQmxErrors.OUTPUT_FIFO_UNDERFLOW_2),
    "counter-underflow": (Counter, DAQmxErrors.OUTPUT_FIFO_UNDERFLOW_2),
}


@dataclass(frozen=True)
class Fault:
    """What goes wrong at bench time `at_s`. A "reset" aborts every task; an "unplugged" device loses its power."""

    kind: Literal["input-overflow", "adc-overrun", "output-underflow", "counter-underflow", "reset", "unplugged"]
    at_s: float


class System:
    """It does its work when it is called, for all the time that has passed. Callers hold `lock`, except to wait."""

    def __init__(self, wiring: Wiring, bench: Bench, faults: Iterable[Fault] = ()) -> None:
        self.wiring, self.bench = wiring, bench
        self.tasks: list[Task] = []
        self.plugged_in = True
        self.lock = threading.RLock()
        self.all_terminals = {terminal.lower() for device in wiring.devices for terminal in self.terminals(device)}
        self._faults = sorted(faults, key=lambda fault: fault.at_s)
        self._reached_s = bench.now_s
        self._connectors: dict[str, Connector] = {}

    def connector(self, name: str) -> Connector:
        """The physical input of this name, in lower case."""
        if name not in self._connectors:
            wiring = self.wiring
            self._connectors[name] = Connector(
                self.bench, wiring.probes.get(name), name in wiring.iepe_sensors, wiring.time_constants_s.get(name)
            )
        return self._connectors[name]

    def find_device(self, name: str) -> str:
        for known in self.wiring.devices if self.plugged_in else ():
            if known.lower() == name.lower():
                return known
        raise refusal(DAQmxErrors.INVALID_DEVICE_ID, name)

    def find_channel(self, name: str, kind: str) -> str:
        """The device of a physical channel."""
        device, _, channel = name.partition("/")
        model = self.wiring.devices[device := self.find_device(device)]
        count = {"ai": model.inputs, "ao": model.outputs, "ctr": model.counters}[kind]
        match = re.fullmatch(f"{'_' if model.category == CHASSIS.category else ''}{kind}([0-9]+)", channel.lower())
        if not match or int(match[1]) >= count:
            raise refusal(DAQmxErrors.PHYSICAL_CHAN_DOES_NOT_EXIST, name)
        return device

    def terminals(self, device: str) -> list[str]:
        model = self.wiring.devices[device]
        names = [f"{mhz}MHzTimebase" for mhz in model.counter_timebases_mhz]
        names += [f"Ctr{number}InternalOutput" for number in range(model.counters)]
        names += ["PFI0", "ai/StartTrigger", "ao/StartTrigger", "ao/SampleClock"]
        return [f"/{device}/{name}" for name in names] if self.wiring.timer_of(device) == device else []

    def commit(self, task: Task) -> None:
        self.find_device(task.device)
        task.verify()
        if any(other is not task and other.committed and other.resource == task.resource for other in self.tasks):
            raise refusal(DAQmxErrors.PAL_RESOURCE_RESERVED)
        task.commit()

    def start(self, task: Task) -> None:
        if task.running:
            raise refusal(DAQmxErrors.CAN_NOT_PERFORM_OP_WHILE_TASK_RUNNING)
        self.bench.wait_until(self.bench.now_s + _START_S)
        self.catch_up()
        self.commit(task)
        task.arm()
        if not task.settings["trigger"]:
            task.begin(self._reached_s)

    def stop(self, task: Task) -> None:
        if task.running:
            self.bench.wait_until(self.bench.now_s + _STOP_S)
            self.catch_up()
        task.running = False

    def signal(self, terminal: str, time_s: float, edges: int = 1) -> None:
        """Edges from `time_s` on. The first begins the armed tasks that wait for it."""
        for task in self._active(EdgeCounter):
            if isinstance(task, EdgeCounter) and task.settings["edge_terminal"].lower() == terminal.lower():
                task.edges += edges
        for task in self.tasks:
            if task.running and task.begun_s is None and task.settings["trigger"].lower() == terminal.lower():
                task.begin(time_s)

    def clock(self, terminal: str, edges_s: Floats) -> None:
        for task in self._active(AnalogInput):
            if isinstance(task, AnalogInput) and task.settings["clock"].lower() == terminal.lower():
                task.clocked(edges_s)

    def catch_up(self) -> None:
        now_s = self.bench.now_s
        while self._reached_s < now_s:
            fault_s = max(self._reached_s, self._faults[0].at_s) if self._faults else math.inf
            self._reached_s = min(now_s, self._reached_s + _SLICE_S, fault_s)
            # In the order that signals flow.
            for kind in (AnalogOutput, Counter, AnalogInput):
                for task in self._active(kind):
                    task.advance(self._reached_s)
            if self._reached_s == fault_s:
                self._strike(self._faults.pop(0))
            self.bench.forget_before(self._reached_s - _HISTORY_S)

    def wait(self, task: Task, is_over: Callable[[], bool], timeout_s: float) -> None:
        """Let time pass until `is_over`, or the task fails, or the timeout is up."""
        began_s = self.bench.now_s
        step_s = _SHORTEST_WAIT_S
        if not self.bench.realtime and timeout_s > 0:
            # Waking late, as a busy PC may, spares a long run thousands of tiny blocks.
            step_s = min(max(5 * _SHORTEST_WAIT_S, 0.02 * began_s), 2 * _SLICE_S)
            timeout_s = max(timeout_s, step_s)
        while True:
            with self.lock:
                self.catch_up()
                if is_over() or task.error or not task.running or self._reached_s >= began_s + timeout_s:
                    return
                done_s = task.done_by_s() if task.done_by_s() > self._reached_s else math.inf
            self.bench.wait_until(min(began_s + timeout_s, self._reached_s + step_s, done_s))

    def _active(self, kind: type[Task]) -> list[Task]:
        return [t for t in self.tasks if isinstance(t, kind) and t.running and t.begun_s is not None and not t.error]

    def _strike(self, fault: Fault) -> None:
        if fault.kind in _TASK_FAULTS:
            kind, code = _TASK_FAULTS[fault.kind]
            victims = self._active(kind)
        else:
            code = DAQmxErrors.RUNTIME_ABORTED_ROUTING if fault.kind == "reset" else DAQmxErrors.DEVICE_REMOVED
            victims = [task for task in self.tasks if task.running]
        for task in victims:
            task.error = refusal(code)
        if fault.kind in ("reset", "unplugged"):
            for drive in range(len(self.wiring.drives)):
                self.bench.step(np.array([self._reached_s]), np.zeros(1), drive)
            self.plugged_in = fault.kind == "reset"
