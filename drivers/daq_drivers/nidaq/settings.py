"""The [driver] section for kind = "nidaqmx", and the timing that follows from it."""

import math
import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from daq_drivers.channels import ChannelSettings, by_key, check_names
from daq_sampler.config.section import Positive, Section
from daq_sampler.data.limits import MAX_OUTPUTS

EDGE_GUARD_S = 0.25e-6
"""How far conversions keep from the DAC's updates, at most."""
_SCAN_MARGIN_S = 1e-6
_DEVICE_NAME = r"[A-Za-z0-9_][A-Za-z0-9_\- ]*"


def _check_terminal(text: str, kind: str) -> str:
    if not re.fullmatch(rf"({_DEVICE_NAME}/)?{kind}(0|[1-9][0-9]*)", text, re.IGNORECASE):
        raise ValueError(f'{text!r} does not name one channel. Write "{kind}0", or "Dev2/{kind}0" with its device.')
    return text


class AnalogInput(ChannelSettings):
    channel: str
    range_v: Positive = 10.0
    terminal: Literal["default", "differential", "pseudodifferential", "rse", "nrse"] = "default"

    @field_validator("channel")
    @classmethod
    def _check_channel(cls, text: str) -> str:
        return _check_terminal(text, "ai")


class NidaqSettings(Section):
    device: str = "Dev1"
    mode: Literal["auto", "counter", "dense"] = "auto"
    drive: str = "ao0"
    drive_range_v: Positive = 10.0
    update_rate_hz: Annotated[float, Field(ge=10, le=1e7)] | None = None
    input: AnalogInput = Field(default_factory=lambda: AnalogInput(channel="ai0"))
    outputs: list[AnalogInput] = Field(
        default_factory=lambda: [AnalogInput(channel="ai1")], min_length=1, max_length=MAX_OUTPUTS
    )
    sample_rate_hz: Annotated[float, Field(ge=1, le=1e6)] | None = None
    channel_gap_s: Annotated[float, Field(ge=0, le=0.01)] = 11e-6
    counter: Annotated[int, Field(ge=0)] = 0
    emulated_device: Literal["x-series", "m-series", "usb-6002", "cdaq", "delta-sigma"] | None = None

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
    def _check_channels(self) -> Self:
        for entry in self.wiring.values():
            if self.device_of(entry.channel).casefold() != self.device.casefold():
                raise ValueError(
                    f"device: {entry.channel} is not on {self.device}. All that is measured must be on one device or "
                    "module, and this key must name it."
                )
        return self

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        check_names(self.wiring)
        return self

    @property
    def wiring(self) -> dict[str, AnalogInput]:
        return by_key(self.input, self.outputs)

    def device_of(self, channel: str) -> str:
        return channel.rpartition("/")[0] or self.device

    def physical(self, channel: str) -> str:
        """The name that NI-DAQmx knows the channel by."""
        return f"{self.device_of(channel)}/{channel.rpartition('/')[2].lower()}"

    def scanned(self, input_measured: bool) -> dict[str, AnalogInput]:
        """The channels that are read, in order, by their config keys."""
        return {f"driver.{key}": entry for key, entry in self.wiring.items() if input_measured or key != "input"}

    def scan_period_s(self, channels: int) -> float:
        """The shortest time from one scan to the next. By default it is a round number that every timebase makes."""
        if self.sample_rate_hz:
            return 1 / self.sample_rate_hz
        needed_us = (channels * self.channel_gap_s + _SCAN_MARGIN_S) * 1e6
        decade = 10 ** math.floor(math.log10(needed_us))
        return float(next(step * decade for step in (1, 2, 2.5, 4, 5, 10) if step * decade >= needed_us - 1e-9)) / 1e6
