"""The keys that `input` and each of `outputs` have in every driver."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Self, TypeAlias, TypeVar

from pydantic import AfterValidator, Field, field_validator, model_validator

from daq_drivers.sensitivity import Sensitivity
from daq_sampler.acquisition.driver import Driver
from daq_sampler.arrays import Floats
from daq_sampler.config.section import Number, Section
from daq_sampler.data.samples import Channel, default_channels


def _plain(text: str) -> str:
    if not text.isprintable() or text != text.strip():
        raise ValueError(f"{text!r} is not one plain line. Remove line breaks, tabs and spaces at its ends.")
    return text


_Label: TypeAlias = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(_plain)]


class ChannelSettings(Section):
    name: _Label | None = None
    unit: _Label = "V"
    scale: Number = 1.0
    offset: Number = 0.0
    sensitivity: _Label | None = None

    @property
    def stored_unit(self) -> str:
        if self.sensitivity is None or "unit" in self.model_fields_set:
            return self.unit
        return Sensitivity.parse(self.sensitivity).unit

    @property
    def units_per_volt(self) -> float:
        if self.sensitivity is None:
            return self.scale
        return Sensitivity.parse(self.sensitivity).per_volt(self.stored_unit)

    @model_validator(mode="after")
    def _check_sensitivity(self) -> Self:
        if self.sensitivity is not None:
            if "scale" in self.model_fields_set:
                raise ValueError("scale: it follows from the sensitivity. Leave one of the two out.")
            Sensitivity.parse(self.sensitivity).per_volt(self.stored_unit)
        return self

    @field_validator("scale")
    @classmethod
    def _check_scale(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("0 would erase the signal. Give the sensor's units per volt.")
        return scale


Wired = TypeVar("Wired", bound=ChannelSettings)


def by_key(source: Wired, outputs: Sequence[Wired], more_inputs: Sequence[Wired] = ()) -> dict[str, Wired]:
    """The inputs and then each output, by their keys in [driver]."""
    further = {f"more_inputs[{index}]": entry for index, entry in enumerate(more_inputs)}
    return {"input": source} | further | {f"outputs[{index}]": output for index, output in enumerate(outputs)}


def channels_of(wiring: Mapping[str, ChannelSettings]) -> tuple[Channel, ...]:
    inputs = 1 + sum("more_inputs" in key for key in wiring)
    pairs = zip(wiring.values(), default_channels(len(wiring) - inputs, inputs), strict=True)
    return tuple(Channel(wired.name or default.name, wired.stored_unit, default.role) for wired, default in pairs)


class WiredDriver(Driver):
    """A driver whose settings have a `wiring`, which gives its channels and their units."""

    def channels(self) -> tuple[Channel, ...]:
        return channels_of(self.settings.wiring)

    def units_per_volt(self) -> tuple[float, ...]:
        return tuple(wired.units_per_volt for wired in self.settings.wiring.values())

    def units_at_zero_v(self) -> tuple[float, ...]:
        return tuple(wired.offset for wired in self.settings.wiring.values())


def instrument_ratings(ranges_v: Sequence[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    """Limits.input_ratings_v of a DAQ card, scope or meter. On any range it is taken to stand 10 V either way."""
    return tuple((min(low_v, -10.0), max(high_v, 10.0)) for low_v, high_v in ranges_v)


def readable(ranges_v: Sequence[tuple[float, float]], *, input_measured: bool) -> tuple[tuple[float, float], ...]:
    """Limits.input_ranges_v, given each channel's range. An input that is not read cannot clip."""
    return (ranges_v[0] if input_measured else (-math.inf, math.inf), *ranges_v[1:])


def in_units(volts: Floats, columns: Iterable[ChannelSettings]) -> Floats:
    """Readings as they are stored."""
    scales, offsets = zip(*((wired.units_per_volt, wired.offset) for wired in columns), strict=True)
    values: Floats = volts * scales + offsets
    return values


def check_names(wiring: Mapping[str, ChannelSettings]) -> None:
    check_distinct(wiring, "name", [channel.name for channel in channels_of(wiring)])


def check_distinct(wiring: Mapping[str, ChannelSettings], key: str, values: Sequence[object]) -> None:
    """For a section's validator. `values` has each channel's `key`, or None where it has none."""
    places = list(wiring)
    for index, value in enumerate(values):
        if value is not None and (first := values.index(value)) < index:
            raise ValueError(f"{places[index]}.{key}: {places[first]} has {value!r} already. Give each its own.")
