"""What the user and the devices allow a measurement to do."""

from collections.abc import Callable
from dataclasses import dataclass

from daq_sampler.arrays import Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Allowance:
    drives: int
    """Each plays every waveform in turn, so the limits are the tightest of them all."""
    unit: str = "V"
    """Of what is played."""
    offset_v: float
    idle_v: float
    swing_v: float
    """How far the tones may go to either side of the offset."""
    slew_v_per_s: float
    resolution_v: float
    least_ramp_s: float
    max_tones: int
    levels: Floats
    """The lowest and highest reading of each channel, in its unit: its abort levels and its range. Drive by drive."""
    units_per_volt: Floats
    """For the input, of what is played."""
    tick_s: float
    longest_window_s: float
    longest_play_s: float
    """From the start of a waveform's first ramp to the end of its second."""
    capacity: Callable[[float], int]
    """How many samples a window of this length can hold, with room to choose their instants."""
    tail_s: Callable[[float], float]
    """How long the tones go on after settling and a window of this duration."""
    mains_hz: tuple[float, ...]
    """The one that is stated, or both that are in use."""
    stated_tones_hz: tuple[float, ...]
