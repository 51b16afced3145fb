"""A plot's axes. Logarithmic ones hold log10 of the values."""

import html
from collections.abc import Sequence

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QRectF
from PySide6.QtGui import QFont

from daq_sampler.arrays import Floats
from daq_sampler.view.charts.chart import FAINT, MUTED, Axis, Limits, Series, limits_of
from daq_sampler.view.charts.ticks import ticks_for

_PIXELS_PER_TICK = {"bottom": 56, "left": 26}
_LEFT_WIDTH, _BOTTOM_HEIGHT, _NAME_HEIGHT = 62, 35, 16
_MARGIN, _HEADROOM = 0.05, 0.14
_LEAST_FILL, _LEAST_ZOOMED = 0.6, 1e-3


class PlotAxis(pg.AxisItem):  # type: ignore[misc]
    def __init__(self, orientation: str) -> None:
        self.shown = Axis("")
        self._is_named = True
        self._labels: dict[float, str] = {}
        super().__init__(orientation, pen=FAINT, textPen=MUTED, tickPen="#7d8b9c", maxTickLength=0)
        font = QFont()
        font.setPixelSize(12)
        self.setStyle(tickFont=font, maxTextLevel=0, tickTextOffset=4, hideOverlappingLabels=False)
        self.label.setFont(font)
        self.enableAutoSIPrefix(False)
        if orientation == "left":
            self.setWidth(_LEFT_WIDTH)
        else:
            self.setHeight(_BOTTOM_HEIGHT)

    def boundingRect(self) -> QRectF:
        """Wider than pyqtgraph's, which leaves out the label of a tick near an end."""
        across, up = (0, 9) if self.orientation == "left" else (16, 0)
        return QRectF(super().boundingRect()).adjusted(-2 * across, -up, across, up)

    def show_axis(self, axis: Axis) -> bool:
        """Returns whether it now measures something else."""
        before, self.shown = self.shown, axis
        is_other = (before.label, before.scale) != (axis.label, axis.scale)
        if is_other:
            self.setLabel(html.escape(axis.label), color=MUTED)
            self.showLabel(self._is_named)
        if is_other or (before.limits is None) != (axis.limits is None):
            self.picture = None
            self.update()
        if axis.scale == "hidden" and is_other:
            self.setWidth(8)
            self.setPen(None)
        return is_other

    def show_name(self, is_named: bool) -> None:
        """Of a bottom axis. One that stands above another like it leaves that room to the plot."""
        self._is_named = is_named
        self.showLabel(is_named)
        self.setHeight(_BOTTOM_HEIGHT - _NAME_HEIGHT * (not is_named))

    def placed(self, values: Floats) -> Floats:
        if self.shown.scale != "log":
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log10(values)

    def value_at(self, position: float) -> float:
        return 10.0 ** min(300.0, max(-300.0, position)) if self.shown.scale == "log" else position

    def tickValues(self, low: float, high: float, pixels: float) -> list[tuple[float, list[float]]]:
        if self.shown.limits is None:
            return []
        length = self.height() if self.orientation == "left" else self.width()  # `pixels` grows with the density
        most = int(length / _PIXELS_PER_TICK[self.orientation])
        span = self.value_at(low), self.value_at(high)
        ticks = ticks_for(self.shown.scale, *span, most, self.shown.unit_size)
        longest = max(map(len, ticks.labels), default=0)
        if self.orientation == "bottom" and longest > 6:
            ticks = ticks_for(self.shown.scale, *span, most * 6 // longest, self.shown.unit_size)
        needed = max(_LEFT_WIDTH, 27 + 7 * longest)
        if self.orientation == "left" and longest and not needed <= self.width() <= needed + 14:
            self.setWidth(needed)
        major, minor = (self.placed(np.array(values)).tolist() for values in (ticks.values, ticks.minor))
        self._labels = dict(zip(major, ticks.labels, strict=True))
        return [(1.0, major), (0.1, minor)]

    def tickStrings(self, values: Sequence[float], scale: float, spacing: float) -> list[str]:
        return [self._labels.get(value, "") for value in values]


def range_within(placed: Sequence[tuple[Series, Floats, Floats]], across: Limits, whole: Limits) -> Limits | None:
    """Of what the series show between two ends of the x axis. Error bars may treble that, and no more."""
    values: list[Floats] = [np.empty(0)]
    bars = values.copy()
    for series, x, y in placed:
        (bars if series.style == "bars" else values).append(y[(x >= across[0]) & (x <= across[1])])
        for end in across if series.style in ("line", "dashed") else ():
            cut = np.flatnonzero((x[:-1] < end) & (x[1:] > end))
            with np.errstate(invalid="ignore"):
                values.append(y[cut] + (y[cut + 1] - y[cut]) * (end - x[cut]) / (x[cut + 1] - x[cut]))
    if not (found := limits_of(*values, least_span=_LEAST_ZOOMED * (whole[1] - whole[0]))):
        return None
    reach = found[1] - found[0]
    return limits_of(np.array(found), np.clip(np.concatenate(bars), found[0] - reach, found[1] + reach))


def steady_range(present: Limits | None, wanted: Limits, *, is_final: bool) -> Limits:
    """Keep the range while it will do: axes that twitch with every frame cannot be read."""
    low, high = wanted
    if present and not is_final:
        holds_all = present[0] <= low and high <= present[1]
        if holds_all and high - low >= _LEAST_FILL * (present[1] - present[0]):
            return present
    room = (high - low) * (_MARGIN if is_final else _HEADROOM)
    return low - room, high + room
