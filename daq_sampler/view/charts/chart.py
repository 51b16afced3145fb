"""A chart, whatever draws it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from daq_sampler.arrays import Floats

# Okabe and Ito's colours, which colour-blind eyes tell apart. Series differ in shape as well.
BLUE, SKY, ORANGE, GREEN, VERMILION = "#0072b2", "#56b4e9", "#e69f00", "#009e73", "#d55e00"
PALE_ORANGE = "#f5d48c"
INK, MUTED, FAINT, GRID = "#1c2733", "#566373", "#aab4c0", "#e6eaef"

Limits: TypeAlias = tuple[float, float]
Style: TypeAlias = Literal["line", "dashed", "guide", "bars", "loops", "area", "dots", "crosses", "ring"]


@dataclass(frozen=True, eq=False)
class Series:
    style: Style
    """Lines break at each NaN. `bars`, `loops` and a `guide`, which is no data, are lines; `area` is filled to 0."""
    colour: str
    size: float
    """Of a marker, or the width of a line, in pixels."""
    x: Floats
    y: Floats
    label: str = ""
    shape: int = 0
    """Which marker or dashes it has in print, so that curves differ in black and white too."""


@dataclass(frozen=True, eq=False)
class Tag:
    """Text that points at a place. It is for print; the window has its cursor."""

    text: str
    places: Sequence[tuple[float, float]]
    """Any of them will do, and the first is best."""
    colour: str = MUTED
    is_inline: bool = False
    """If so it stands on the place, as on a contour."""


@dataclass(frozen=True)
class Axis:
    label: str
    limits: Limits | None = None
    """What must be in view; None while there is nothing to show."""
    scale: Literal["linear", "log", "degrees", "positive", "hidden"] = "linear"
    unit_size: float = 1.0
    """Of the label's unit, in that of the values: 0.001 for ohms that are read in mΩ."""


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    x: Axis
    y: Axis
    series: tuple[Series, ...] = ()
    note: str = ""
    """Written across the plot, to say why something is missing."""
    remark: str = ""
    """Written after the title."""
    equal_scales: bool = False
    tones: tuple[Floats, Floats] | None = None
    """Where each tone's estimate lies, for the cursor."""
    tags: tuple[Tag, ...] = ()
    """One that finds no room is left out, so the most important come first."""

    def raised(self, by: float) -> "Chart":
        """As for a phase on another turn."""
        return replace(
            self,
            y=replace(self.y, limits=self.y.limits and (self.y.limits[0] + by, self.y.limits[1] + by)),
            series=tuple(replace(each, y=each.y + by) for each in self.series),
            tones=self.tones and (self.tones[0], self.tones[1] + by),
        )


def pale(colour: str) -> str:
    return "#" + bytes(round(0.4 * part + 0.6 * 255) for part in bytes.fromhex(colour[1:])).hex()


def guide(x: Sequence[float] | Floats, y: Sequence[float] | Floats, label: str = "") -> Series:
    return Series("guide", FAINT, 1, np.asarray(x, np.float64), np.asarray(y, np.float64), label)


def limits_of(*values: Floats, least_span: float = 0.0) -> Limits | None:
    """The range of the finite values, widened about its middle to `least_span`."""
    joined = np.concatenate([np.ravel(part) for part in values])
    if not len(finite := joined[np.isfinite(joined)]):
        return None
    low, high = float(finite.min()), float(finite.max())
    if high - low <= 1e-9 * abs(high):
        least_span = least_span or 0.02 * abs(high) or 1.0
    extra = max(0.0, least_span - (high - low)) / 2
    return low - extra, high + extra


def log_limits_of(*values: Floats, least_decades: float = 0.0) -> Limits | None:
    with np.errstate(divide="ignore", invalid="ignore"):
        decades = limits_of(*map(np.log10, values), least_span=least_decades)
    return (10 ** decades[0], 10 ** decades[1]) if decades else None


def broken(rows: Floats) -> Floats:
    """The rows end to end with a NaN after each, so that each is drawn as a stroke of its own."""
    return np.column_stack([rows, np.full(len(rows), np.nan)]).ravel()


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def equally_scaled(x: Limits, y: Limits, width: float, height: float) -> tuple[Limits, Limits]:
    """The ranges widened so that a circle looks round on a plot of this size."""
    per_pixel = max((x[1] - x[0]) / width, (y[1] - y[0]) / height)
    across, up = sum(x) / 2, sum(y) / 2
    return (
        (across - per_pixel * width / 2, across + per_pixel * width / 2),
        (up - per_pixel * height / 2, up + per_pixel * height / 2),
    )
