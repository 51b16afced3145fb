"""The analog input task."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from nidaqmx.constants import DigitalWidthUnits, ExcitationIdleOutputBehavior
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.errors import DaqReadError

from daq_sampler.arrays import Floats
from daq_simulator.nidaq import delta_sigma, slow_converter
from daq_simulator.nidaq.front_end import FrontEnd
from daq_simulator.nidaq.models import Model
from daq_simulator.nidaq.modules import CONVERT_CLOCK_SETTINGS, Channel, Module
from daq_simulator.nidaq.task import Task, coerced_up, refusal, unsupported

if TYPE_CHECKING:
    from daq_simulator.nidaq.system import System

POLLS_TO_STALL = 20
"""After so many queries of the available count, a USB device sends no more until a read waits for its data."""


class AnalogInput(Task):
    """All its modules are in one chassis, and convert on one sample clock."""

    def __init__(self, system: "System", device: str) -> None:
        super().__init__(system, device)
        self.channels: dict[str, Channel] = {}
        self._modules: dict[str, Module] = {}
        self._scans: deque[Floats] = deque()
        self._acquired = self._read = self._polls = 0
        self._last_edge_s = -math.inf

    @property
    def resource(self) -> str:
        return f"{self.timer}/ai"

    @property
    def unread(self) -> int:
        return self._acquired - self._read

    def add(self, name: str, terminal: int, low_v: float, high_v: float) -> None:
        device = self.system.find_channel(name, "ai")
        if self.system.wiring.timer_of(device) != self.timer:
            raise refusal(DAQmxErrors.MULTI_DEVS_IN_TASK, name)
        if name.lower() in self.channels:
            raise refusal(DAQmxErrors.CHAN_ALREADY_IN_TASK, name)
        module = self._modules.setdefault(device, Module(self.system.wiring.devices[device]))
        self.channels[name.lower()] = Channel(name.lower(), module.model, terminal, max(-low_v, high_v), {})
        module.channels.append(self.channels[name.lower()])

    def get(self, name: str, device: str = "") -> Any:
        if name == "available":
            self._polls += self.model.on_usb
            return 0 if self._polls > POLLS_TO_STALL else self.unread
        self.verify()
        if name in CONVERT_CLOCK_SETTINGS:
            return self._active(name, device).get(name, self._rate_hz())
        if name == "timebase_hz":
            return self.model.timebase_hz
        return self._rate_hz() if name == "rate_hz" else super().get(name)

    def set(self, name: str, value: Any, device: str = "") -> None:
        if name in CONVERT_CLOCK_SETTINGS:
            (module := self._active(name, device)).check_supported(name)
            self.change(module.settings, name, value)
        else:
            super().set(name, value)

    def get_channel(self, channel_name: str, name: str) -> Any:
        self.verify()
        (channel := self.channels[channel_name.lower()]).check_supported(name)
        units = channel.settings.get("filter_delay_units", DigitalWidthUnits.SAMPLE_CLOCK_PERIODS.value)
        if name == "filter_delay" and (converter := channel.model.delta_sigma):
            return converter.delay_scans / (self._rate_hz() if units == DigitalWidthUnits.SECONDS.value else 1)
        answers = {"highest_v": channel.range_v, "lowest_v": -channel.range_v, "excitation": channel.current_a}
        chosen = {"excitation_when_idle": channel.excitation_when_idle, "timing_mode": channel.timing_mode}
        return (answers | chosen | {"filter_delay_units": units})[name]

    def set_channel(self, channel_name: str, name: str, value: Any) -> None:
        (channel := self.channels[channel_name.lower()]).check_supported(name)
        self.change(channel.settings, name, value)

    def verify(self) -> None:
        for module in self._modules.values():
            module.verify(self.settings["rate_hz"], self._rate_hz())
        if self._pacer() and self.settings["clock"]:
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, "A delta-sigma converter takes no sample clock.")
        self.verify_timing()

    def commit(self) -> None:
        super().commit()
        for name, channel in self.channels.items():
            self.system.connector(name).excite(channel.current_a)

    def release(self) -> None:
        for name, channel in self.channels.items() if self.committed else ():
            if channel.excitation_when_idle != ExcitationIdleOutputBehavior.MAINTAIN_EXISTING_VALUE.value:
                self.system.connector(name).excite(0.0)
        super().release()

    def is_done(self) -> bool:
        return self._acquired >= self.count

    def done_by_s(self) -> float:
        if self.begun_s is None or self.settings["clock"]:
            return math.inf
        return self.begun_s + (self.count + 1) * self._true_period_s()

    def begin(self, time_s: float) -> None:
        super().begin(time_s + self.model.start_delay_ticks / self.model.timebase_hz)
        self._edges_s: Floats = np.empty(0)
        modules, rate_hz = self._modules.values(), self._rate_hz()
        self._offsets_s = {channel: at_s for module in modules for channel, at_s in module.offsets_s(rate_hz).items()}
        self._busy_s = max(module.busy_s(rate_hz) for module in modules)
        self._paths = {channel: self._signal_path(channel) for channel in self.channels.values()}

    def clocked(self, edges_s: Floats) -> None:
        self._edges_s = np.append(self._edges_s, edges_s)

    def advance(self, now_s: float) -> None:
        assert self.begun_s is not None
        latest_edge_s = now_s - max(self._offsets_s.values())
        if self.settings["clock"]:
            ready = np.searchsorted(self._edges_s, latest_edge_s, side="right")
            edges_s, self._edges_s = self._edges_s[:ready], self._edges_s[ready:]
        else:
            due = math.floor((latest_edge_s - self.begun_s) / self._true_period_s()) + 1
            edges_s = self.begun_s + self._true_period_s() * np.arange(self._acquired, min(due, self.count))
        edges_s = self._accepted(edges_s[: int(min(len(edges_s), self.count - self._acquired))])
        if len(edges_s):
            self._scans.append(np.array([self._convert(channel, edges_s) for channel in self.channels.values()]))
            self._acquired += len(edges_s)
        if self.unread > self.settings.get("buffer_size", self.settings["samples"]):
            self.error = refusal(DAQmxErrors.SAMPLES_NO_LONGER_AVAILABLE)

    def await_data(self, count: int) -> None:
        """A read of `count` scans begins."""
        if self._polls > POLLS_TO_STALL or count > self.unread:
            self._polls = 0

    def read(self, count: int, into: Floats) -> None:
        """Take `count` scans, grouped by channel. Those that came before a hardware fault can still be had."""
        if self.error and self.error.error_code == DAQmxErrors.SAMPLES_NO_LONGER_AVAILABLE:
            raise DaqReadError(str(self.error), self.error.error_code, 0)
        scans = np.hstack([np.empty((len(self.channels), 0)), *self._scans])
        taken = min(count, scans.shape[1])
        into.reshape(len(self.channels), -1)[:, :taken] = scans[:, :taken]
        self._scans, self._read = deque([scans[:, taken:]]), self._read + taken
        if taken < count:
            never = self._read + count - taken > self.count
            code = DAQmxErrors.SAMPLES_WILL_NEVER_BE_AVAILABLE if never else DAQmxErrors.SAMPLES_NOT_YET_AVAILABLE
            error = self.error or refusal(code)
            raise DaqReadError(str(error), error.error_code, taken)

    def _active(self, name: str, device: str) -> Module:
        """In a chassis each module has its own convert clock, so it must be named."""
        if device:
            return self._modules[self.system.find_device(device)]
        if self.timer != self.device:
            raise unsupported(name)
        return self._modules[self.device]

    def _pacer(self) -> Model | None:
        """The delta-sigma module whose oscillator makes the sample clock."""
        return next((module.model for module in self._modules.values() if module.model.delta_sigma), None)

    def _rate_hz(self) -> float:
        asked_hz: float = self.settings["rate_hz"]
        if pacer := self._pacer():
            return max(coerced_up(pacer.max_sample_rate_hz, asked_hz), pacer.min_sample_rate_hz)
        return asked_hz if self.settings["clock"] else coerced_up(self.model.timebase_hz, asked_hz)

    def _true_period_s(self) -> float:
        return 1 / self._rate_hz() / (1 + delta_sigma.CLOCK_ERROR if self._pacer() else 1)

    def _accepted(self, edges_s: Floats) -> Floats:
        """The edges up to one that comes while a converter is busy, which stops the task."""
        early = np.flatnonzero(np.diff(edges_s, prepend=self._last_edge_s) < self._busy_s - 1e-9)
        if len(early) and self.settings["clock"]:
            self.error, edges_s = refusal(DAQmxErrors.ADC_OVERRUN), edges_s[: early[0]]
        self._last_edge_s = edges_s[-1] if len(edges_s) else self._last_edge_s
        return edges_s

    def _signal_path(self, channel: Channel) -> Callable[[Floats], Floats]:
        connector, model = self.system.connector(channel.name), channel.model
        converter: delta_sigma.Filter | slow_converter.Converter
        if model.delta_sigma:
            converter = delta_sigma.Filter(model.delta_sigma, self._true_period_s())
        elif channel.conversion_s and self.begun_s is not None:
            converter = slow_converter.Converter(channel.conversion_s, self.begun_s)
        else:
            return FrontEnd(connector, 0.0, self._true_period_s()).voltage
        corner_hz = model.ac_corner_hz if channel.ac_coupled else 0.0
        return partial(converter.convert, FrontEnd(connector, corner_hz, converter.step_s).voltage)

    def _convert(self, channel: Channel, edges_s: Floats) -> Floats:
        values_v, range_v = self._paths[channel](edges_s + self._offsets_s[channel]), channel.range_v
        step_v = 2 * range_v / 2**channel.model.input_bits
        codes_v: Floats = np.clip(np.rint(values_v / step_v) * step_v, -range_v, range_v - step_v)
        return codes_v
