"""The contract between the scheduler and devices.

A run calls `connect`, `prepare`, `start`, `read` until every instant has its row, `stop` and `close`.
`stop` and `close` are called however the run ends. In a measurement, a device that `prepares_again` is connected
and closed once, and gets `reconfigure` before each later round's `prepare`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.config.problems import validate
from daq_sampler.config.schema import Config, DeviceSection
from daq_sampler.config.section import Section
from daq_sampler.data.limits import Limits, OutputLimits
from daq_sampler.data.samples import Channel, Samples, default_channels
from daq_sampler.data.setup import Hold
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DaqWarning


@dataclass(frozen=True, eq=False)
class Plan:
    """One run, handed to the driver ahead of time. It already keeps the driver's limits."""

    ticks: Ints
    """The instants, in the driver's own ticks from the start of the window. See `Limits.reads_before_window`."""
    tick_s: float
    waveform: Waveform
    generates: bool = True
    """Whether this driver plays the waveform. If not, it leaves its output alone."""
    input_measured: bool = True
    """If not, the driver may put anything in the input column."""

    @property
    def lead_s(self) -> float:
        """The time from `start`, or from the trigger, to the start of the window: ramp and settling."""
        return -self.waveform.start_s

    @property
    def early(self) -> int:
        """How many instants come before the window. They serve only the abort levels."""
        return int(np.searchsorted(self.ticks, 0))

    @property
    def instants_s(self) -> Floats:
        return self.ticks * self.tick_s


@dataclass(frozen=True)
class Playback:
    """What a prepared device will really do."""

    waveform: Waveform
    """With frequencies, amplitudes and phases as the device makes them."""
    hold: Hold | None = None
    shared_clock: bool = True
    """Whether the clock that plays the waveform also times the samples. Ignored with a [generator]."""
    warnings: tuple[DaqWarning, ...] = ()
    timing_std_s: float = 0.0
    """The standard uncertainty of when the output really moves, on the sampler's clock: settling, trigger latency."""
    delay_stds_s: tuple[float, ...] = ()
    """Each channel's `Channel.delay_std_s`, where that shows only once the device is set up."""
    gain_std: float = 0.0
    """By how much the channels' gains wander against each other, as a share. No error bar is narrower."""

    def fundamental(self) -> Waveform:
        """The tones that reach the plant. A staircase delays them by half an update and shrinks them a little."""
        if self.hold is None:
            return self.waveform
        cycles = np.asarray(self.waveform.frequencies_hz) * self.hold.period_s
        return replace(
            self.waveform,
            amplitudes_v=tuple(np.multiply(self.waveform.amplitudes_v, np.sinc(cycles)).tolist()),
            phases_rad=tuple(np.subtract(self.waveform.phases_rad, np.pi * cycles).tolist()),
        )


@dataclass(frozen=True)
class FoundDevice:
    """One line of `daq-sampler devices`."""

    address: str
    description: str


class Device(ABC):
    """What drivers and generators have in common. Making one touches no device and loads no vendor library."""

    Settings: ClassVar[type[Section]] = Section
    """The model of this device's config section, without `kind`."""
    settings: Any
    prepares_again: bool = False
    """Whether it can stay connected for another round after `stop`. If not, each round makes a new one."""

    def __init__(self, config: Config, section: DeviceSection, role: str) -> None:
        self.config = config
        self.settings = validate(self.Settings, section.options, role)

    @classmethod
    def discover(cls) -> list[FoundDevice]:
        """The devices of this kind that are attached. Raises DeviceError if they cannot be listed."""
        return []

    def addresses(self) -> tuple[str, ...]:
        """Names of the physical devices used. Two runs cannot hold the same name."""
        return ()

    @abstractmethod
    def connect(self) -> dict[str, str]:
        """Open the device, check it against the settings and return its identity. The output is not driven."""

    def reconfigure(self, config: Config) -> None:
        """Take the next round's config, while connected and stopped. The output stays at its idle level.

        The tones, the window and the drive that plays may have changed. The device's own section has not.
        """
        self.config = config

    @abstractmethod
    def start(self) -> None:
        """Set the prepared run going, and return at once."""

    @abstractmethod
    def stop(self) -> None:
        """Ramp the output to the idle level, and return when it is there.

        May be called at any stage, more than once, and from another thread while a call is stuck.
        Raises DeviceError if the output may not be idle.
        """

    @abstractmethod
    def close(self) -> None:
        """Release the device. May be called at any stage."""


class Driver(Device):
    """A device that samples at given instants on its own timer, and usually plays the waveform too."""

    round_trip_s: float | None = None
    """From its output back to its input, if it measured that in its last run."""

    def __init__(self, config: Config) -> None:
        super().__init__(config, config.driver, "driver")

    @abstractmethod
    def limits(self) -> Limits:
        """What the device can do with these settings."""

    def channels(self) -> tuple[Channel, ...]:
        """The input, then each output."""
        return default_channels(outputs=1)

    def units_per_volt(self) -> tuple[float, ...]:
        """For each channel, what one volt on its wire reads as. Dry runs and the loopback check need it."""
        return (1.0,) * len(self.channels())

    def units_at_zero_v(self) -> tuple[float, ...]:
        """For each channel, what 0 V on its wire reads as. Dry runs need it."""
        return (0.0,) * len(self.channels())

    @abstractmethod
    def prepare(self, plan: Plan) -> Playback:
        """Load the `plan` into the device, without driving the output beyond its idle level."""

    @abstractmethod
    def read(self) -> Samples | None:
        """The next rows of the schedule, or None if none came within about 0.1 s.

        Every instant gets one row, in order, flagged if it was missed. On a failure, hand over the rows that did
        arrive, and raise DeviceError at the next call.
        """


class Generator(Device):
    """A separate signal source, named in [generator]."""

    def __init__(self, config: Config) -> None:
        assert config.generator is not None
        super().__init__(config, config.generator, "generator")

    @abstractmethod
    def limits(self) -> OutputLimits:
        """What the device can play with these settings."""

    @abstractmethod
    def prepare(self, waveform: Waveform) -> Playback:
        """Load the `waveform`, without driving the output beyond its idle level."""
