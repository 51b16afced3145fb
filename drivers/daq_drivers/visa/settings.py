"""The [generator] and [driver] sections of VISA instruments."""

from typing import Annotated, Any, ClassVar, Self, TypeAlias, TypeVar

from pydantic import AfterValidator, Field, model_validator

from daq_drivers.channels import ChannelSettings, by_key, check_distinct, check_names
from daq_drivers.visa.discovery import instrument_name
from daq_drivers.visa.link import Link
from daq_drivers.visa.profiles import TYPES, Profile, built_in
from daq_sampler.config.problems import suggestion, validate
from daq_sampler.config.section import NonNegative, Number, Positive, Section
from daq_sampler.data.limits import MAX_OUTPUTS
from daq_sampler.errors import InputError

P = TypeVar("P", bound=Profile)


def _plain_address(address: str) -> str:
    if not (address and address.isascii() and address.isprintable()) or address != address.strip():
        raise ValueError(f"{address!r} is not a VISA address. Copy one from 'daq-sampler devices --visa'.")
    return address


Address: TypeAlias = Annotated[str, AfterValidator(_plain_address)]


class _InstrumentSettings(Section):
    types: ClassVar[tuple[str, ...]]

    model: str
    profile: dict[str, Any] = Field(default_factory=dict)
    library: str | None = None
    timeout_s: Annotated[float, Field(ge=0.01, le=3600)] = 2.0

    @property
    def instrument_type(self) -> str:
        return str(built_in()[self.model]["type"])

    def profile_as(self, kind: type[P]) -> P:
        """The model's profile, with the config's changes."""
        keys = {key: value for key, value in built_in()[self.model].items() if key != "type"}
        return validate(kind, keys | self.profile, "profile")

    def link(self, role: str, address: str, profile: Profile) -> Link:
        return Link(role, address, self.library, self.timeout_s, profile.error_query)

    @model_validator(mode="after")
    def _check_profile(self) -> Self:
        models = [name for name, keys in built_in().items() if keys["type"] in self.types]
        if self.model not in models:
            raise ValueError(
                f"model: {self.model!r} is not a built-in {' or '.join(self.types)}. {suggestion(self.model, models)} "
                "For another instrument, name the nearest one and list the differences under profile."
            )
        try:
            self.profile_as(TYPES[self.instrument_type])
        except InputError as error:
            raise ValueError(str(error)) from error
        return self


class GeneratorSettings(_InstrumentSettings):
    types = ("generator",)

    model: str = "keysight-33500b"
    address: Address
    load_ohms: Annotated[float, Field(ge=1, le=10_000)] | None = None
    fade_s: NonNegative | None = None


class DigitiserChannel(ChannelSettings):
    range_v: Positive = 10.0

    channel: Annotated[int, Field(ge=1, le=16)] | None = None
    probe: Positive = 1.0
    centre_v: Number = 0.0

    address: Address | None = None
    clock_error_ppm: Annotated[float, Field(ge=-1000, le=1000)] | None = None


class DigitiserSettings(_InstrumentSettings):
    types = ("scope", "meter")

    address: Address | None = None
    aperture_s: Positive | None = None
    coarse_record: bool = False
    input: DigitiserChannel = Field(default_factory=DigitiserChannel)
    outputs: Annotated[list[DigitiserChannel], Field(min_length=1, max_length=MAX_OUTPUTS)] = Field(
        default_factory=lambda: [DigitiserChannel()]
    )

    @property
    def wiring(self) -> dict[str, DigitiserChannel]:
        return by_key(self.input, self.outputs)

    @property
    def scope_channels(self) -> list[int]:
        return [given.channel or number for number, given in enumerate(self.wiring.values(), 1)]

    @model_validator(mode="after")
    def _check_wiring(self) -> Self:
        check_names(self.wiring)
        if self.instrument_type == "scope":
            self._refuse_keys({"aperture_s"}, {"address", "clock_error_ppm"})
            if self.address is None:
                raise ValueError("address: this is required. Add the scope's VISA address.")
            check_distinct(self.wiring, "channel", self.scope_channels)
        else:
            self._refuse_keys({"address", "coarse_record"}, {"channel", "probe", "centre_v"})
            names = [instrument_name(given.address) if given.address else None for given in self.wiring.values()]
            check_distinct(self.wiring, "address", names)
        return self

    def _refuse_keys(self, section_keys: set[str], channel_keys: set[str]) -> None:
        keys = sorted(self.model_fields_set & section_keys)
        for place, given in self.wiring.items():
            keys += [f"{place}.{key}" for key in sorted(given.model_fields_set & channel_keys)]
        if keys:
            remedy = "Give input and each of outputs its own." if keys[0] == "address" else "Remove it."
            raise ValueError(f"{keys[0]}: this does not apply to {self.instrument_type}s. {remedy}")
