"""What is kept of a measurement beside its runs."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Intent:
    """Why a round was played."""

    purpose: str
    """A sentence for the user."""
    is_probe: bool
    """A probe only shows how loud the plant is. It is too short for its lines to count."""
    wanted_hz: tuple[float, ...]
    """The lines that the measurement needed by then, whether or not this round plays them."""
    rms_v: float | None = None
    """The level, if it is one of a series that plays all the wanted lines with random phases."""
    window_s: float | None = None
    """Its window, likewise."""


@dataclass(frozen=True)
class Conclusion:
    """Why a measurement ended by itself."""

    reached: bool
    reason: str
    wanted_hz: tuple[float, ...]
    remedy: str = ""
    time_needed_s: float | None = None
    """How much more rig time the target would take, where that can be told."""
    silent_channels: tuple[str, ...] = ()
    """If it ended because these showed nothing of the drive."""
