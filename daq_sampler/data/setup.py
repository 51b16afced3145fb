"""What is known about an experiment apart from its samples."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from daq_sampler.data.samples import Channel, Samples
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DaqWarning

Origin: TypeAlias = Literal["hardware", "simulated", "emulated", "imported"]
Excitation: TypeAlias = Literal["tones", "periodic", "sweep", "noise", "binary", "impact", "step", "stepped sine"]


@dataclass(frozen=True)
class Hold:
    """A DAC's staircase: at `edge_s + k * period_s` it steps to the waveform's value for that moment."""

    period_s: float
    edge_s: float = 0.0


@dataclass(frozen=True)
class Setup:
    """All that the estimator is told."""

    frequencies_hz: tuple[float, ...]
    """The tones that the generator really makes, rising."""
    channels: tuple[Channel, ...]
    origin: Origin = "imported"
    has_offset: bool = False
    """Whether the input has a deliberate offset, so that G(0) is reported."""
    shared_clock: bool = False
    """Whether one clock is known to time both the generator and the sampler."""
    hold: Hold | None = None
    """The staircase, where its edges are known on the sampler's clock."""
    waveform: Waveform | None = None
    """What was commanded. Its phases refer to the samples' times only with a shared clock or a trigger."""
    input_measured: bool = True
    """If not, the input column holds the commanded signal (its fundamental, with a hold), free of noise."""
    timing_std_s: float = 0.0
    """How well the time from the commanded signal to the readings is known. A measured input makes it drop out."""
    gain_std: float = 0.0
    """How well the ratio of two channels' gains holds, at best."""
    drive_unit: str = "V"
    """Of the `waveform`."""


@dataclass(frozen=True)
class Recording:
    """Stored samples, from a run file or a table, that can be gone through any number of times."""

    setup: Setup
    count: int
    blocks: Callable[[], Iterator[Samples]]
    """Starts a new pass, in time order, in blocks of bounded size."""
    complete: bool = True
    warnings: tuple[DaqWarning, ...] = ()
    excitation: Excitation = "tones"

    @property
    def is_broadband(self) -> bool:
        """Then its setup has no tones."""
        return self.excitation not in ("tones", "periodic")

    def of_channels(self, columns: Sequence[int]) -> "Recording":
        setup = replace(self.setup, channels=tuple(self.setup.channels[column] for column in columns))
        return replace(self, setup=setup, blocks=lambda: (block.of_channels(columns) for block in self.blocks()))
