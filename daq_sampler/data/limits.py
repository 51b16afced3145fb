"""What devices can do, and the most that this program takes on."""

import math
from dataclasses import dataclass

MAX_TONES = 2_000
MAX_SAMPLES = 100_000_000
MAX_INPUTS = 16
MAX_OUTPUTS = 64
MAX_TICKS = 2**53  # beyond this, ticks no longer convert to seconds exactly
FULL_SCALE = "FS"
"""The unit of levels that are shares of a converter's full scale."""


@dataclass(frozen=True)
class RateLimit:
    """At most `samples` instants in any half-open span of `span_s`: a small buffer behind a slow link."""

    samples: int
    span_s: float


@dataclass(frozen=True)
class OutputLimits:
    """What a signal source can play."""

    min_v: float = -math.inf
    max_v: float = math.inf
    max_tones: int = MAX_TONES
    max_frequency_hz: float = math.inf
    resolution_v: float = 0.0
    """The smallest step that the output can make. `measure` keeps its quietest signals clear of it."""
    max_cycles: float = math.inf
    """Of the top tone in a whole waveform, ramps included, for a source that plays from its memory."""
    unit: str = "V"
    """Of every level whose name ends in _v. "FS", for shares of full scale, where the volts are not known."""


@dataclass(frozen=True)
class Limits:
    """What a sampler can do, known with no device attached."""

    tick_s: float
    """Instants are whole multiples of this."""
    min_gap_s: float
    """The shortest time from one instant to the next, with all channels read."""
    output: OutputLimits | None = None
    """None for a device that only samples, and so needs a [generator]."""
    max_samples: int = MAX_SAMPLES
    max_window_s: float = math.inf
    rate_limit: RateLimit | None = None
    max_offset_s: float = 0.0
    """The most by which a channel's reported time differs from its instant, for instance through a multiplexer."""
    latency_s: float = 0.0
    """How long after its instant a sample may reach the PC. A sample much later than this fails the run."""
    waits_for_trigger: bool = False
    """Whether `start` only arms the device, and the generator's trigger output sets it going."""
    input_ranges_v: tuple[tuple[float, float], ...] = ()
    """The lowest and highest voltage that each channel can read, if known. A dry run clips there."""
    input_ratings_v: tuple[tuple[float, float], ...] = ()
    """What each channel takes without harm, where that is more. A waveform beyond it is refused."""
    reads_before_window: bool = False
    """Whether a plan may have negative ticks, back to the start of the ramp, for the abort levels to watch."""
    coarsest_grid_s: float = 0.0
    """For a device that chooses its own even grid: the widest step that it may take. `measure` plans for that."""
    free_running: bool = False
    """Whether it reads at every tick anyway, and finds the window in what it reads. No instants are designed then."""
