"""Which loop is meant, and its reference: a measured channel, or the drive as it was commanded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from daq_sampler.config.loop import Injection, LoopSection
from daq_sampler.config.problems import suggestion
from daq_sampler.config.schema import Config
from daq_sampler.data.samples import Channel, has_reference, input_count
from daq_sampler.errors import InputError
from daq_sampler.estimation.commanded import with_commanded_input
from daq_sampler.jobs.devices import driver_for
from daq_sampler.jobs.sources.loading import Loaded


@dataclass(frozen=True)
class LoopChoice:
    injection: Injection
    drive_gain: float
    input: str
    output: str

    @classmethod
    def of(
        cls,
        channels: Sequence[Channel],
        section: LoopSection | None,
        injection: Injection | None = None,
        source: str | None = None,
        sink: str | None = None,
    ) -> Self:
        """By default the first input, and the output in the same place as the input."""
        section, inputs = section or LoopSection(), input_count(channels)
        names = [channel.name for channel in channels if channel.role != "reference"]
        axis = _place("input", source, names[:inputs], 0)
        fed_back = _place("output", sink, names[inputs:], min(axis, len(names) - inputs - 1))
        return cls(injection or section.injection, section.drive_gain, names[axis], names[inputs + fed_back])

    @property
    def junction(self) -> str:
        """The channel in whose unit the reference is injected."""
        return self.input if self.injection == "input" else self.output


def _place(role: str, name: str | None, names: list[str], default: int) -> int:
    if name is not None and name not in names:
        raise InputError(f"{role}: there is no {role} {name!r}. {suggestion(name, names)}")
    return default if name is None else names.index(name)


def over_reference(loaded: Loaded, choice: LoopChoice, config: Config | None) -> tuple[Loaded, float]:
    """The reference and the channel that it is injected into, and how much of it arrives there.

    `config` is that of a run, whose driver knows the channels' scales. Series injection needs only its two probes.
    """
    setup = loaded.recording.setup
    if not setup.input_measured:
        raise InputError(
            'estimation.input: under feedback the plant\'s input is not what is played. Wire it, and use "measured".'
        )
    if choice.injection == "series":
        pair, scale = loaded.of_channels([choice.input, choice.output]), 1.0
    elif has_reference(setup.channels):
        pair, scale = loaded.of_channels([setup.channels[-1].name, choice.junction]), choice.drive_gain
    elif config and setup.shared_clock:
        pair = loaded.of_channels([choice.junction, choice.junction])
        channels = (Channel("the drive"), pair.recording.setup.channels[1])
        pair = replace(pair, recording=with_commanded_input(pair.recording)).with_setup(
            input_measured=False, channels=channels
        )
        driver = driver_for(config)
        column = [channel.name for channel in driver.channels()].index(choice.junction)
        divider = config.safety.input_gain if choice.injection == "input" else 1.0
        scale = choice.drive_gain * divider * driver.units_per_volt()[column]
    else:
        raise InputError(
            f"{loaded.name}: its generator and sampler have separate clocks, so the reference must be measured. Wire "
            "the drive to one more channel, last among the outputs, and name that in loop.reference. For two probes "
            "across an injection resistor, give --injection series."
            if config
            else f"{loaded.name}: the loop needs its reference as well. Give --reference-column; or, for two probes "
            "across an injection resistor, --injection series."
        )
    return replace(pair, target=None).with_setup(has_offset=False), scale
