"""The analog input task."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from nidaqmx.constants import Coupling, DigitalWidthUnits, TerminalConfiguration
from nidaqmx.error_codes import DAQmxErrors
from nidaqmx.errors import DaqReadError

from daq_sampler.arrays import Floats
from daq_simulator.nidaq import delta_sigma
from daq_simulator.nidaq.models import Model
from daq_simulator.nidaq.task import Task, divided, refusal, unsupported

if TYPE_CHECKING:
    from daq_simulator.nidaq.system import System

_SETTLING_S = 10e-6  # what NI-DAQmx adds between channels unless it is told otherwise
_DEFAULT_DELAY_TICKS = 3
_CONVERT_CLOCK_SETTINGS = ("convert_rate_hz", "delay", "delay_units")
_FILTER_SETTINGS = ("filter_delay", "filter_delay_units")


def terminal_configurations(model: Model, number: int) -> list[TerminalConfiguration]:
    """The default comes first. The upper half of each bank of 16 serves the lower as negative inputs."""
    if not model.multiplexed:
        return [TerminalConfiguration.PSEUDO_DIFF if model.delta_sigma else TerminalConfiguration.DIFF]
    bank = min(16, model.inputs)
    single_ended = [TerminalConfiguration.RSE, *([TerminalConfiguration.NRSE] if bank == 16 else [])]
    return [TerminalConfiguration.DIFF, *single_ended] if number % bank < bank // 2 else single_ended


@dataclass
class _Channel:
    name: str
    terminal: int
    asked_v: float
    coupling: int


class AnalogInput(Task):
    def __init__(self, system: "System", device: str) -> None:
        super().__init__(system, device)
        self.channels: dict[str, _Channel] = {}
        self._scans: deque[Floats] = deque()
        self._acquired = self._read = 0
        self._last_edge_s = -math.inf
        self._filters: dict[str, delta_sigma.Filter] = {}

    @property
    def resource(self) -> str:
        return f"{self.timer}/ai"

    def add(self, name: str, terminal: int, low_v: float, high_v: float) -> None:
        self.system.find_channel(name, "ai")
        if name.lower() in self.channels:
            raise refusal(DAQmxErrors.CHAN_ALREADY_IN_TASK, name)
        coupling = Coupling.AC if self.model.delta_sigma else Coupling.DC
        self.channels[name.lower()] = _Channel(name.lower(), terminal, max(-low_v, high_v), coupling.value)

    def get(self, name: str) -> Any:
        if name == "available":
            return self._acquired - self._read
        self.verify()
        self._check_supported(name)
        getters: dict[str, Callable[[], float]] = {
            "rate_hz": self._rate_hz,
            "convert_rate_hz": lambda: 1 / self._channel_gap_s(),
            "delay": lambda: self._delay_ticks() / (self.model.timebase_hz if self._in_seconds("delay") else 1),
            "filter_delay": lambda: delta_sigma.DELAY_SCANS / (self._rate_hz() if self._in_seconds(name) else 1),
        }
        return getters[name]() if name in getters else super().get(name)

    def set(self, name: str, value: Any) -> None:
        self._check_supported(name)
        super().set(name, value)

    def range_v(self, name: str) -> float:
        asked_v, ranges_v = self.channels[name.lower()].asked_v, self.model.input_ranges_v
        if asked_v > ranges_v[-1]:
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, f"Input maximum: {ranges_v[-1]} V.")
        return next(range_v for range_v in ranges_v if range_v >= asked_v)

    def verify(self) -> None:
        model, scanned = self.model, len(self.channels) if self.model.multiplexed else 1
        for channel in self.channels.values():
            self.range_v(channel.name)
            allowed = terminal_configurations(model, int(channel.name.rpartition("ai")[2]))
            if TerminalConfiguration(channel.terminal) not in (TerminalConfiguration.DEFAULT, *allowed):
                raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, f"Terminal configuration of {channel.name}.")
        if self.settings["rate_hz"] * scanned > model.max_sample_rate_hz * (1 + 1e-12):
            raise refusal(DAQmxErrors.SAMP_RATE_TOO_HIGH)
        if self.settings.get("convert_rate_hz", 0) > model.max_sample_rate_hz * (1 + 1e-12):
            raise refusal(DAQmxErrors.AI_CONV_RATE_TOO_HIGH)
        if scanned * self._channel_gap_s() * self._rate_hz() > 1 + 1e-9:
            raise refusal(DAQmxErrors.SAMPLE_RATE_NUM_CHANS_CONVERT_PERIOD_COMBO)
        if model.delta_sigma and self.settings["clock"]:
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, "A delta-sigma converter takes no sample clock.")
        self.verify_timing()

    def is_done(self) -> bool:
        return self._acquired >= self.count

    def done_by_s(self) -> float:
        if self.begun_s is None or self.settings["clock"]:
            return math.inf
        return self.begun_s + (self.count + 1) * self._true_period_s()

    def begin(self, time_s: float) -> None:
        super().begin(time_s + self.model.start_delay_ticks / self.model.timebase_hz)
        self._edges_s: Floats = np.empty(0)

    def clocked(self, edges_s: Floats) -> None:
        self._edges_s = np.append(self._edges_s, edges_s)

    def advance(self, now_s: float) -> None:
        assert self.begun_s is not None
        offsets_s = self._delay_ticks() / self.model.timebase_hz + self._channel_gap_s() * np.arange(len(self.channels))
        if self.settings["clock"]:
            ready = np.searchsorted(self._edges_s, now_s - offsets_s[-1], side="right")
            edges_s, self._edges_s = self._edges_s[:ready], self._edges_s[ready:]
        else:
            due = math.floor((now_s - offsets_s[-1] - self.begun_s) / self._true_period_s()) + 1
            edges_s = self.begun_s + self._true_period_s() * np.arange(self._acquired, min(due, self.count))
        edges_s = self._accepted(edges_s[: int(min(len(edges_s), self.count - self._acquired))])
        if len(edges_s):
            pairs = zip(self.channels.values(), offsets_s, strict=True)
            self._scans.append(np.array([self._convert(channel, edges_s + offset_s) for channel, offset_s in pairs]))
            self._acquired += len(edges_s)
        if self._acquired - self._read > self.settings.get("buffer_size", self.settings["samples"]):
            self.error = refusal(DAQmxErrors.SAMPLES_NO_LONGER_AVAILABLE)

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

    def _check_supported(self, name: str) -> None:
        if name in _CONVERT_CLOCK_SETTINGS and not (self.model.multiplexed and self.model.has_convert_clock):
            raise unsupported(name)
        if name in _FILTER_SETTINGS and not self.model.delta_sigma:
            raise unsupported(name)

    def _in_seconds(self, name: str) -> bool:
        return bool(self.settings.get(f"{name}_units") == DigitalWidthUnits.SECONDS.value)

    def _rate_hz(self) -> float:
        asked_hz: float = self.settings["rate_hz"]
        if self.model.delta_sigma:
            return max(divided(self.model.max_sample_rate_hz, asked_hz), self.model.min_sample_rate_hz)
        return asked_hz if self.settings["clock"] else divided(self.model.timebase_hz, asked_hz)

    def _true_period_s(self) -> float:
        return 1 / self._rate_hz() / (1 + delta_sigma.CLOCK_ERROR if self.model.delta_sigma else 1)

    def _channel_gap_s(self) -> float:
        model = self.model
        if not model.multiplexed:
            return 0.0
        if not model.has_convert_clock:
            return 1 / model.max_sample_rate_hz
        usual_hz = max(1 / (1 / model.max_sample_rate_hz + _SETTLING_S), self._rate_hz() * len(self.channels))
        return 1 / divided(model.timebase_hz, self.settings.get("convert_rate_hz", usual_hz))

    def _delay_ticks(self) -> int:
        if "delay" not in self.settings:
            return _DEFAULT_DELAY_TICKS if self.model.multiplexed else 0
        return max(
            2, round(float(self.settings["delay"]) * (self.model.timebase_hz if self._in_seconds("delay") else 1))
        )

    def _accepted(self, edges_s: Floats) -> Floats:
        """The edges up to one that comes while the converter is busy, which stops the task."""
        busy_s = max(len(self.channels) * self._channel_gap_s(), 1 / self.model.max_sample_rate_hz)
        early = np.flatnonzero(np.diff(edges_s, prepend=self._last_edge_s) < busy_s - 1e-9)
        if len(early):
            self.error, edges_s = refusal(DAQmxErrors.ADC_OVERRUN), edges_s[: early[0]]
        self._last_edge_s = edges_s[-1] if len(edges_s) else self._last_edge_s
        return edges_s

    def _convert(self, channel: _Channel, times_s: Floats) -> Floats:
        def voltage(times_s: Floats) -> Floats:
            probe = self.system.wiring.probes.get(channel.name)
            return np.zeros(len(times_s)) if probe is None else self.system.bench.read(probe, times_s)

        if self.model.delta_sigma:
            ac_coupled = channel.coupling == Coupling.AC.value
            converter = self._filters.setdefault(channel.name, delta_sigma.Filter(self._true_period_s(), ac_coupled))
            values_v = converter.convert(voltage, times_s)
        else:
            values_v = voltage(times_s)
        range_v = self.range_v(channel.name)
        step_v = 2 * range_v / 2**self.model.input_bits
        codes_v: Floats = np.clip(np.rint(values_v / step_v) * step_v, -range_v, range_v - step_v)
        return codes_v
