"""A chart, whatever draws it."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from daq_sampler.arrays import Floats

# Okabe and Ito's colours, which colour-blind eyes tell apart. Series differ in shape as well.
BLUE, SKY, ORANGE, GREEN, VERMILION = "#0072b2", "#56b4e9", "#e69f00", "#009e73", "#d55e00"
PALE_ORANGE = "#f5d48c"
INK, MUTED, FAINT, GRID = "#1c2733", "#566373", "#aab4c0", "#e6eaef"

Limits: TypeAlias = tuple[float, float]
Style: TypeAlias = Literal["line", "dashed", "bars", "loops", "area", "dots", "crosses", "ring"]


@dataclass(frozen=True, eq=False)
class Series:
    style: Style
    """Lines break at each NaN, and `bars` and `loops` are lines but for their key; `area` is filled down to 0."""
    colour: str
    size: float
    """Of a marker, or the width of a line, in pixels."""
    x: Floats
    y: Floats
    label: str = ""


@dataclass(frozen=True)
class Axis:
    label: str
    limits: Limits | None = None
    """What must be in view; None while there is nothing to show."""
    scale: Literal["linear", "log", "degrees", "positive", "hidden"] = "linear"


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
