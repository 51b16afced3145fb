"""What only a time record has, beside its response: the tones in each channel, and whatever else was found."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from daq_sampler.arrays import Complexes, Floats


@dataclass(frozen=True)
class Nuisance:
    """Something in a channel beside the tones, such as hum or drift."""

    channel: str
    kind: Literal["stated", "tone", "distortion", "drift", "transient"]
    f_hz: float
    amplitude: float
    """In the channel's unit: a tone's amplitude, a transient's peak, or drift from lowest to highest."""
    time_constant_s: float | None = None
    product: str | None = None
    """For distortion, the tones that make it, as in "2 f1 - f3"; with f_hz 0, "order 2" or "on the lines"."""
    order: int | None = None
    """For distortion, the order of the product, where that is known."""


def fading_s(term: Nuisance) -> float:
    """The shortest record in which a transient is seen to die away. 0 for other kinds."""
    return 2 * (term.time_constant_s or 0.0)


@dataclass(frozen=True, eq=False)
class ChannelLines:
    """What was found in one channel. Arrays have an entry for the offset, and then one for each tone."""

    phasors: Complexes
    error_rms: Floats
    noise_std: float
    waveform: Callable[[Floats], Floats] | None
    """The offset and the tones at any times on the sampler's clock. None if the input has no tones."""


@dataclass(frozen=True, eq=False)
class RecordFit:
    channels: tuple[ChannelLines | None, ...] = ()
    """None for one that could not be solved. Empty unless the lines are all those of one record."""
    nuisance: tuple[Nuisance, ...] = ()
    clock_error_ppm: float | None = None
