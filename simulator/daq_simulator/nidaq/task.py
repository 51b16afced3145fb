"""What all kinds of task have in common."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from nidaqmx.constants import AcquisitionType
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.errors import DaqError

if TYPE_CHECKING:
    from daq_simulator.nidaq.system import System


def refusal(code: DAQmxErrors, detail: str = "") -> DaqError:
    return DaqError(f"{code.name.replace('_', ' ').capitalize()}. {detail}".strip(), code.value)


def unsupported(name: str) -> DaqError:
    return refusal(DAQmxErrors.ATTRIBUTE_NOT_SUPPORTED_IN_TASK_CONTEXT, f"Property: {name}")


def coerced_up(timebase_hz: float, rate_hz: float) -> float:
    """The slowest rate that is a whole fraction of the timebase and no less than `rate_hz`."""
    return timebase_hz / max(1, math.floor(timebase_hz / rate_hz * (1 + 1e-12)))


def coerced_to_nearest(timebase_hz: float, rate_hz: float) -> float:
    return timebase_hz / max(1, round(timebase_hz / rate_hz))


class Task(ABC):
    """A task's settings and state. Once started it is armed, and once triggered it has begun."""

    def __init__(self, system: "System", device: str) -> None:
        self.system, self.device = system, device
        self.model = system.wiring.devices[device]
        self.timer = system.wiring.timer_of(device)
        self.settings: dict[str, Any] = {"sample_mode": AcquisitionType.FINITE.value, "clock": "", "trigger": ""}
        self.committed = self.running = False
        self.begun_s: float | None = None
        self.error: DaqError | None = None

    @property
    def count(self) -> float:
        """How many samples there are in all."""
        finite = self.settings["sample_mode"] == AcquisitionType.FINITE.value
        return float(self.settings["samples"]) if finite else math.inf

    @property
    @abstractmethod
    def resource(self) -> str:
        """What no other task can have while this one is committed."""

    @abstractmethod
    def verify(self) -> None:
        """Raise what NI-DAQmx would for these settings."""

    @abstractmethod
    def advance(self, now_s: float) -> None:
        """Do all that the hardware would have done by now."""

    @abstractmethod
    def is_done(self) -> bool: ...

    @abstractmethod
    def done_by_s(self) -> float:
        """When it will be done, as far as can be told."""

    def get(self, name: str, device: str = "") -> Any:
        """`device` is the active device, for a timing property that each module has for itself."""
        raise unsupported(name)

    def set(self, name: str, value: Any, device: str = "") -> None:
        self.change(self.settings, name, value)

    def get_channel(self, channel_name: str, name: str) -> Any:
        return self.get(name)

    def set_channel(self, channel_name: str, name: str, value: Any) -> None:
        self.set(name, value)

    def change(self, settings: dict[str, Any], name: str, value: Any) -> None:
        """None puts back the default. As in NI-DAQmx, a bad value is refused only when the task is next verified."""
        if self.running:
            raise refusal(DAQmxErrors.CANNOT_SET_PROPERTY_WHEN_TASK_RUNNING, f"Property: {name}")
        settings[name], self.committed = value, False
        if value is None:
            del settings[name]

    def release(self) -> None:
        """The task is being cleared."""
        self.running = self.committed = False

    def commit(self) -> None:
        self.committed = True

    def arm(self) -> None:
        self.running, self.begun_s, self.error = True, None, None

    def begin(self, time_s: float) -> None:
        self.begun_s = time_s

    def raise_error(self) -> None:
        if self.error:
            raise self.error

    def verify_timing(self) -> None:
        if self.count < 2:
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, "Samples per channel: at least 2.")
        for terminal in filter(None, (self.settings["clock"], self.settings["trigger"])):
            if terminal.lower() not in self.system.all_terminals:
                raise refusal(DAQmxErrors.INVALID_ROUTING_SOURCE_TERMINAL_NAME_ROUTING, terminal)
            if not terminal.lower().startswith(f"/{self.timer.lower()}/"):
                raise refusal(DAQmxErrors.TRIG_LINE_NOT_FOUND_ROUTING, terminal)
            if not self.model.routes_clocks:
                raise refusal(DAQmxErrors.ROUTE_NOT_SUPPORTED_BY_HW_ROUTING, terminal)
