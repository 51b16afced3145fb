"""The [driver] section for kind = "nidaqmx", and the timing that follows from it."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from daq_drivers.channels import ChannelSettings, by_key, channels_of, check_distinct, check_names
from daq_sampler.config.section import Positive, Section
from daq_sampler.data.limits import MAX_INPUTS, MAX_OUTPUTS

EDGE_GUARD_S = 0.25e-6
"""How far conversions keep from the DAC's updates, at most."""
TERMINALS = {"differential": "DIFF", "pseudodifferential": "PSEUDO_DIFF", "rse": "RSE", "nrse": "NRSE"}
_SCAN_MARGIN_S = 1e-6
_MOST_IEPE_A = 0.02
_DEVICE_NAME = r"[A-Za-z0-9_][A-Za-z0-9_\- ]*"
_Emulated: TypeAlias = Literal[
    "x-series",
    "m-series",
    "usb-6001",
    "usb-6002",
    "usb-6003",
    "mydaq",
    "cdaq",
    "cdaq-9205",
    "cdaq-9219",
    "delta-sigma",
    "cdaq-9231",
]


def _check_terminal(text: str, kind: str) -> str:
    if not re.fullmatch(rf"({_DEVICE_NAME}/)?{kind}(0|[1-9][0-9]*)", text, re.IGNORECASE):
        raise ValueError(f'{text!r} does not name one channel. Write "{kind}0", or "Dev2/{kind}0" with its device.')
    return text


class AnalogInput(ChannelSettings):
    channel: str
    range_v: Positive = 10.0
    terminal: Literal["default", "differential", "pseudodifferential", "rse", "nrse"] = "default"
    coupling: Literal["ac", "dc"] | None = None
    iepe_current_a: Annotated[float, Field(ge=0)] | None = None
    time_constant_s: Annotated[float, Field(ge=1e-3, le=1e6)] | None = None

    @property
    def wanted_coupling(self) -> str | None:
        return self.coupling or ("ac" if self.iepe_current_a else None)

    @field_validator("iepe_current_a")
    @classmethod
    def _check_current(cls, current_a: float | None) -> float | None:
        if current_a and current_a > _MOST_IEPE_A:
            raise ValueError(f"{current_a:g} A is more than any IEPE sensor takes. Write 0.002 for 2 mA.")
        return current_a

    @field_validator("channel")
    @classmethod
    def _check_channel(cls, text: str) -> str:
        return _check_terminal(text, "ai")


class DrivenInput(AnalogInput):
    """A further input of the plant, with the output that drives it."""

    drive: str

    @field_validator("drive")
    @classmethod
    def _check_drive(cls, text: str) -> str:
        return _check_terminal(text, "ao")


class ModuleSettings(Section):
    """What a module's datasheet says, and NI-DAQmx does not."""

    ac_corner_hz: Annotated[float, Field(gt=0, le=100)] | None = None
    delay_scans: Annotated[float, Field(ge=0, le=1000)] | None = None
    delay_s: Annotated[float, Field(ge=-1e-3, le=1e-3)] = 0.0
    emulated_device: _Emulated | None = None

    @model_validator(mode="after")
    def _check_delay(self) -> Self:
        if self.delay_s and self.delay_scans is None:
            raise ValueError("delay_scans: delay_s is only the fixed part of the delay. Give the part in scans too.")
        return self


class NidaqSettings(Section):
    device: str = "Dev1"
    mode: Literal["auto", "counter", "dense"] = "auto"
    drive: str = "ao0"
    drive_range_v: Positive = 10.0
    drive_delay_s: Annotated[float, Field(ge=-1e-4, le=1e-4)] | None = None
    update_rate_hz: Annotated[float, Field(ge=10, le=1e7)] | None = None
    input: AnalogInput = Field(default_factory=lambda: AnalogInput(channel="ai0"))
    more_inputs: list[DrivenInput] = Field(default_factory=list, max_length=MAX_INPUTS - 1)
    outputs: list[AnalogInput] = Field(
        default_factory=lambda: [AnalogInput(channel="ai1")], min_length=1, max_length=MAX_OUTPUTS
    )
    sample_rate_hz: Annotated[float, Field(ge=1, le=1e6)] | None = None
    channel_gap_s: Annotated[float, Field(ge=0, le=0.01)] = 11e-6
    channel_gap_std_s: Annotated[float, Field(ge=0, le=0.01)] | None = None
    counter: Annotated[int, Field(ge=0)] = 0
    modules: dict[str, ModuleSettings] = Field(default_factory=dict)
    emulated_device: _Emulated | None = None

    @field_validator("device")
    @classmethod
    def _check_device(cls, text: str) -> str:
        if not re.fullmatch(_DEVICE_NAME, text):
            raise ValueError(f"{text!r} is not a device's name, such as \"Dev1\". 'daq-sampler devices' lists them.")
        return text

    @field_validator("drive")
    @classmethod
    def _check_drive(cls, text: str) -> str:
        return _check_terminal(text, "ao")

    @model_validator(mode="after")
    def _check_modules(self) -> Self:
        unclaimed = {(name := self.device_of(entry.channel)).casefold(): name for entry in self.wiring.values()}
        choices = ", ".join(unclaimed.values())
        for name in self.modules:
            if unclaimed.pop(name.casefold(), None) is None:
                raise ValueError(f"modules.{name}: no channel is on it, or it is here twice. Choose from: {choices}.")
        return self

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        check_names(self.wiring)
        check_distinct(self.wiring, "drive", [self.physical(drive).casefold() for drive in self.drives])
        return self

    @property
    def wiring(self) -> dict[str, AnalogInput]:
        return by_key(self.input, self.outputs, self.more_inputs)

    @property
    def drives(self) -> list[str]:
        return [self.drive, *(entry.drive for entry in self.more_inputs)]

    def playing(self, drive: int) -> "NidaqSettings":
        """With this drive and its input in the first place, and the first in theirs."""
        if not 0 < drive <= len(self.more_inputs):
            return self
        names, further = [channel.name for channel in channels_of(self.wiring)], list(self.more_inputs)
        chosen = further[drive - 1].model_copy(update={"name": names[drive]})
        further[drive - 1] = DrivenInput.model_validate(
            self.input.model_dump(exclude_unset=True) | {"name": names[0], "drive": self.drive}
        )
        return self.model_copy(update={"drive": chosen.drive, "input": chosen, "more_inputs": further})

    def module(self, name: str) -> ModuleSettings:
        matches = (entry for known, entry in self.modules.items() if known.casefold() == name.casefold())
        return next(matches, ModuleSettings())

    def device_of(self, channel: str) -> str:
        return channel.rpartition("/")[0] or self.device

    def physical(self, channel: str) -> str:
        """The name that NI-DAQmx knows the channel by."""
        return f"{self.device_of(channel)}/{channel.rpartition('/')[2].lower()}"

    def scanned(self, input_measured: bool) -> dict[str, AnalogInput]:
        """The channels that are read, in order, by their config keys."""
        return {f"driver.{key}": entry for key, entry in self.wiring.items() if input_measured or key != "input"}

    def scan_length(self, scanned: Mapping[str, AnalogInput]) -> int:
        """The most channels on one module. Modules convert side by side."""
        return max(Counter(self.device_of(entry.channel).casefold() for entry in scanned.values()).values())

    def scan_period_s(self, scanned: Mapping[str, AnalogInput]) -> float:
        """The shortest time from one scan to the next. By default it is a round number that every timebase makes."""
        if self.sample_rate_hz:
            return 1 / self.sample_rate_hz
        needed_us = (self.scan_length(scanned) * self.channel_gap_s + _SCAN_MARGIN_S) * 1e6
        decade = 10 ** math.floor(math.log10(needed_us))
        return float(next(step * decade for step in (1, 2, 2.5, 4, 5, 10) if step * decade >= needed_us - 1e-9)) / 1e6
