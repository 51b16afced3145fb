"""The keys of [driver] for kind = "soundcard". Channels count from 1, as on the card's sockets."""

from typing import Annotated, Self, TypeAlias

from pydantic import Field, model_validator

from daq_drivers.channels import ChannelSettings, by_key, check_distinct, check_names
from daq_sampler.config.section import Positive, Section
from daq_sampler.data.limits import MAX_INPUTS, MAX_OUTPUTS

_Socket: TypeAlias = Annotated[int, Field(ge=1, le=256)]
_Name: TypeAlias = Annotated[str, Field(min_length=1)]


class CardInput(ChannelSettings):
    channel: _Socket | None = None


class DrivenCardInput(CardInput):
    drive: _Socket


class SoundCardSettings(Section):
    device: _Name | None = None
    playback_device: _Name | None = None
    host_api: _Name | None = None
    sample_rate_hz: Annotated[float, Field(ge=4000, le=768_000)] = 48_000.0
    buffer_s: Annotated[float, Field(ge=0.001, le=0.4)] = 0.1
    drive: _Socket | Annotated[list[_Socket], Field(min_length=1)] | None = None
    dac_full_scale_v: Positive | None = None
    adc_full_scale_v: Positive | None = None
    input: CardInput = CardInput()
    more_inputs: list[DrivenCardInput] = Field(default_factory=list, max_length=MAX_INPUTS - 1)
    outputs: list[CardInput] = Field(default_factory=lambda: [CardInput()], min_length=1, max_length=MAX_OUTPUTS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_names(self.wiring)
        if (self.dac_full_scale_v is None) != (self.adc_full_scale_v is None):
            raise ValueError(
                "adc_full_scale_v: levels are in volts only with dac_full_scale_v too. Give both, or none."
            )
        for key, entry in self.wiring.items():
            if entry.sensitivity and not self.adc_full_scale_v:
                raise ValueError(f"{key}.sensitivity: it is for volts. Add adc_full_scale_v and dac_full_scale_v.")
        if self.more_inputs and len(drives := sum(self.drives(2), ())) > len(set(drives)):
            raise ValueError("more_inputs: two drives are on one output of the card. Give each its own drive.")
        return self

    @property
    def wiring(self) -> dict[str, CardInput]:
        return by_key(self.input, self.outputs, self.more_inputs)

    def sockets(self, *, input_measured: bool, card_inputs: int = 2) -> list[int]:
        """The card's input for each channel that is read. By default that is the channel's place, with u first."""
        places = {key: place for place, key in enumerate(self.wiring, 1)}
        read = {key: entry for key, entry in self.wiring.items() if input_measured or key != "input"}
        is_lone = len(read) == card_inputs == 1
        sockets = [entry.channel or (1 if is_lone else places[key]) for key, entry in read.items()]
        check_distinct(read, "channel", sockets)
        return sockets

    def drives(self, card_outputs: int) -> list[tuple[int, ...]]:
        """The card's outputs for each drive. A lone drive plays on both of a stereo pair, unless told otherwise."""
        first = self.drive or ([1] if self.more_inputs else [1, 2][:card_outputs])
        return [tuple(first) if isinstance(first, list) else (first,), *((each.drive,) for each in self.more_inputs)]
