"""A chart on matplotlib's axes."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, Locator, NullFormatter

from daq_sampler.view.charts.chart import GRID, MUTED, Axis, Chart, Series
from daq_sampler.view.charts.ticks import Ticks, ticks_for

_MARKERS = "osD^vPX*"
_DASHES = ("--", "-.", ":")
_POINTS_PER_TICK, _FEWEST_TICKS = {"x": 46, "y": 21}, {"x": 3, "y": 5}
_LEGEND = {"borderaxespad": 0.1, "borderpad": 0.1, "handlelength": 1.5, "handletextpad": 0.35, "columnspacing": 1.0}
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,  # a channel may be named with $ signs
    "text.usetex": False,
    "axes.axisbelow": True,
    "legend.frameon": False,
    "svg.hashsalt": "daq-sampler",
}


@contextmanager
def styled(*styles: Any) -> Iterator[None]:
    with matplotlib.style.context([*styles, _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def draw_chart(axes: Axes, chart: Chart, points_per_pixel: float) -> None:
    """All but its title, keys and tags. The axes stay free to be changed, and their ticks follow."""
    axes.set(xscale="log" if chart.x.scale == "log" else "linear", yscale="log" if chart.y.scale == "log" else "linear")
    for order, series in enumerate(chart.series):
        if series.style == "area":
            axes.fill_between(series.x, series.y, color=series.colour, linewidth=0, zorder=2 + order / 1000)
        else:
            line = _line(series, series.size * points_per_pixel)
            axes.add_artist(line).set(zorder=2 + order / 1000, xdata=series.x, ydata=series.y)
    # The chart's limits set the scale, and not its series: a line that is lost in noise has an endless bar.
    axes.ignore_existing_data_limits = True
    axes.update_datalim(np.transpose([axis.limits or (1.0, 10.0) for axis in (chart.x, chart.y)]))
    axes.margins(0.08 if chart.equal_scales else 0.015, 0.08 if chart.equal_scales else 0.06)
    if chart.equal_scales:
        axes.set_aspect("equal", adjustable="datalim")
    for drawn, axis in ((axes.xaxis, chart.x), (axes.yaxis, chart.y)):
        major = _Ticks(axis)
        drawn.set(major_locator=major, major_formatter=FuncFormatter(major.label), label_text=axis.label)
        drawn.set(minor_locator=_Ticks(axis, is_minor=True), minor_formatter=NullFormatter())
    axes.grid(color=GRID, linewidth=0.8)
    axes.grid(which="minor", color=GRID, linewidth=0.4)
    if chart.note:
        axes.text(0.5, 0.5, chart.note, transform=axes.transAxes, ha="center", color=MUTED, wrap=True)


def add_legend(holder: Axes | Figure, series: Sequence[Series], **options: Any) -> None:
    keys = [_line(each, 0.75 * each.size if each.style in ("line", "dashed", "guide") else 5) for each in series]
    for key, each in zip(keys, series, strict=True):
        if marker := {"bars": "|", "area": "s", "loops": "o"}.get(each.style):
            key.set(linestyle="none", marker=marker, markeredgewidth=1, fillstyle="none" if marker == "o" else "full")
    holder.legend(keys, [each.label for each in series], **{"ncols": len(keys), **_LEGEND, **options})


def _line(series: Series, size: float) -> Line2D:
    line = Line2D([], [], color=series.colour, linewidth=size, markersize=size, solid_capstyle="butt")
    if series.style == "dots":
        line.set(linestyle="none", marker=_MARKERS[series.shape % len(_MARKERS)], markeredgewidth=0)
    elif series.style in ("crosses", "ring"):
        marker = "o" if series.style == "ring" else "x"
        line.set(linestyle="none", marker=marker, fillstyle="none", markeredgewidth=min(1.2, size / 4))
    elif series.style == "dashed":
        line.set(linestyle=_DASHES[series.shape % len(_DASHES)])
    return line


class _Ticks(Locator):
    """Those of the window."""

    axis: Any

    def __init__(self, shown: Axis, *, is_minor: bool = False) -> None:
        self._shown, self._is_minor = shown, is_minor

    def __call__(self) -> list[float]:
        return self._ticks().minor if self._is_minor else self._ticks().values

    def label(self, value: float, _: int | None) -> str:
        ticks = self._ticks()
        return dict(zip(ticks.values, ticks.labels, strict=True)).get(value, f"{value / self._shown.unit_size:g}")

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return super().nonsingular(v0, v1) if np.isfinite([v0, v1]).all() else (1.0, 10.0)

    def _ticks(self) -> Ticks:
        axes, name = self.axis.axes, self.axis.axis_name
        points = 72 * (axes.bbox.width if name == "x" else axes.bbox.height) / axes.figure.dpi
        low, high = sorted(self.axis.get_view_interval())
        scale = "log" if self.axis.get_scale() == "log" else self._shown.scale if self._shown.limits else "hidden"
        return ticks_for(
            scale, low, high, max(_FEWEST_TICKS[name], int(points / _POINTS_PER_TICK[name])), self._shown.unit_size
        )
