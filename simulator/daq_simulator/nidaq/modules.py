"""One device's share of an analog input task: its channels, what it refuses, and when in a scan it converts."""

from dataclasses import dataclass
from typing import Any

from nidaqmx.constants import (
    Coupling,
    DigitalWidthUnits,
    ExcitationIdleOutputBehavior,
    ExcitationSource,
    TerminalConfiguration,
)
from nidaqmx.error_codes import DAQmxErrors

from daq_simulator.nidaq.models import Model
from daq_simulator.nidaq.task import coerced_up, refusal, unsupported

CONVERT_CLOCK_SETTINGS = ("convert_rate_hz", "delay", "delay_units")
_SETTLING_S = 10e-6  # what NI-DAQmx adds between channels unless it is told otherwise
_DEFAULT_DELAY_TICKS = 3


def terminal_configurations(model: Model, number: int) -> list[TerminalConfiguration]:
    """The default comes first. The upper half of each bank of 16 serves the lower as negative inputs."""
    if not (model.multiplexed and model.single_ended):
        return [TerminalConfiguration.PSEUDO_DIFF if model.delta_sigma else TerminalConfiguration.DIFF]
    bank = min(16, model.inputs)
    single_ended = [TerminalConfiguration.RSE, *([TerminalConfiguration.NRSE] if bank == 16 else [])]
    return [TerminalConfiguration.DIFF, *single_ended] if number % bank < bank // 2 else single_ended


@dataclass(eq=False)
class Channel:
    name: str
    model: Model
    terminal: int
    asked_v: float
    settings: dict[str, Any]

    @property
    def range_v(self) -> float:
        ranges_v = self.model.input_ranges_v
        if self.asked_v > ranges_v[-1]:
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, f"Input maximum: {ranges_v[-1]} V.")
        return next(range_v for range_v in ranges_v if range_v >= self.asked_v)

    @property
    def ac_coupled(self) -> bool:
        usual = Coupling.AC if self.model.ac_corner_hz else Coupling.DC
        return bool(self.settings.get("coupling", usual.value) == Coupling.AC.value)

    @property
    def current_a(self) -> float:
        internal = self.settings.get("excitation_source") == ExcitationSource.INTERNAL.value
        return float(self.settings.get("excitation", 0.0)) if internal else 0.0

    @property
    def excitation_when_idle(self) -> int:
        """NI does not say which modules keep their current by default, so here none does."""
        return int(self.settings.get("excitation_when_idle", ExcitationIdleOutputBehavior.ZERO_VOLTS_OR_AMPERES.value))

    @property
    def timing_mode(self) -> int | None:
        modes = self.model.conversion_times_s
        return self.settings.get("timing_mode", modes[0][0].value) if modes else None

    @property
    def conversion_s(self) -> float | None:
        """Of a slow module."""
        return {mode.value: time_s for mode, time_s in self.model.conversion_times_s}.get(self.timing_mode)

    def check_supported(self, name: str) -> None:
        if name == "timing_mode" and not self.model.conversion_times_s:
            raise unsupported(name)
        converter = self.model.delta_sigma
        if name.startswith("excitation") and not self.model.iepe_currents_a:
            raise unsupported(name)
        if name.startswith("filter_delay") and not (converter and converter.tells_delay):
            raise unsupported(name)

    def verify(self) -> None:
        model, _ = self.model, self.range_v
        allowed = terminal_configurations(model, int(self.name.rpartition("ai")[2]))
        if TerminalConfiguration(self.terminal) not in (TerminalConfiguration.DEFAULT, *allowed):
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, f"Terminal configuration of {self.name}.")
        if not (model.ac_corner_hz if self.ac_coupled else model.dc_coupling):
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, f"Coupling of {self.name}.")
        if model.conversion_times_s and self.conversion_s is None:
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, f"ADC timing mode of {self.name}.")
        if self.current_a not in (0.0, *model.iepe_currents_a):
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, f"Excitation: 0 or one of {model.iepe_currents_a}.")
        if self.current_a and model.iepe_needs_ac and not self.ac_coupled:
            raise refusal(DAQmxErrors.IEPE_WITH_DC_NOT_ALLOWED, self.name)


class Module:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.channels: list[Channel] = []
        self.settings: dict[str, Any] = {}

    def check_supported(self, name: str) -> None:
        if not self.model.multiplexed or (name == "convert_rate_hz" and not self.model.has_convert_clock):
            raise unsupported(name)

    def get(self, name: str, rate_hz: float) -> Any:
        self.check_supported(name)
        if name == "convert_rate_hz":
            return 1 / self.channel_gap_s(rate_hz)
        if name == "delay":
            return self._delay_ticks() / self._ticks_per_unit()
        return self.settings.get(name, DigitalWidthUnits.TICKS.value)

    def verify(self, rate_hz: float, made_hz: float) -> None:
        """`rate_hz` is the scan rate that was asked for."""
        model, scanned = self.model, len(self.channels) if self.model.multiplexed else 1
        for channel in self.channels:
            channel.verify()
        if len({channel.timing_mode for channel in self.channels}) > 1:
            raise refusal(DAQmxErrors.ATTRIBUTE_INCONSISTENT_ACROSS_CHANNELS_ON_DEVICE, "ADC timing mode.")
        if rate_hz * scanned > model.max_sample_rate_hz * (1 + 1e-12) and not model.conversion_times_s:
            raise refusal(DAQmxErrors.SAMP_RATE_TOO_HIGH)
        if self.settings.get("convert_rate_hz", 0) > model.max_sample_rate_hz * (1 + 1e-12):
            raise refusal(DAQmxErrors.AI_CONV_RATE_TOO_HIGH)
        if scanned * self.channel_gap_s(made_hz) * made_hz > 1 + 1e-9:
            raise refusal(DAQmxErrors.SAMPLE_RATE_NUM_CHANS_CONVERT_PERIOD_COMBO)
        if self.settings and not model.has_convert_clock:
            raise refusal(DAQmxErrors.INVALID_ATTRIBUTE_VALUE, "The delay from the sample clock is fixed.")

    def offsets_s(self, rate_hz: float) -> dict[Channel, float]:
        """From the sample clock's edge to each channel's conversion."""
        delay_s, gap_s = self._delay_ticks() / self.model.timebase_hz, self.channel_gap_s(rate_hz)
        return {channel: delay_s + place * gap_s for place, channel in enumerate(self.channels)}

    def busy_s(self, rate_hz: float) -> float:
        if self.model.conversion_times_s:  # it takes any clock
            return 0.0
        return max(len(self.channels) * self.channel_gap_s(rate_hz), 1 / self.model.max_sample_rate_hz)

    def channel_gap_s(self, rate_hz: float) -> float:
        model = self.model
        if not model.multiplexed:
            return 0.0
        if not model.has_convert_clock:
            return 1 / model.max_sample_rate_hz
        usual_hz = max(1 / (1 / model.max_sample_rate_hz + _SETTLING_S), rate_hz * len(self.channels))
        return 1 / coerced_up(model.timebase_hz, self.settings.get("convert_rate_hz", usual_hz))

    def _ticks_per_unit(self) -> float:
        return self.model.timebase_hz if self.settings.get("delay_units") == DigitalWidthUnits.SECONDS.value else 1

    def _delay_ticks(self) -> int:
        if "delay" not in self.settings:
            return _DEFAULT_DELAY_TICKS if self.model.multiplexed else 0
        return max(2, round(float(self.settings["delay"]) * self._ticks_per_unit()))
