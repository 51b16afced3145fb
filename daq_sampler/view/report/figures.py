"""Charts as SVG pictures, or together as a figure in a file."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from daq_sampler.files.atomic import atomic_path
from daq_sampler.view.charts.chart import FAINT, GRID, INK, MUTED, Axis, Chart, Limits, Series, equally_scaled
from daq_sampler.view.charts.ticks import ticks_for
from daq_sampler.view.figure_files import check_figure_path

_POINTS_PER_PIXEL = 0.75
_PIXELS_PER_INCH, _SAVED_DOTS_PER_INCH = 96, 150
_LEFT, _RIGHT, _TOP, _BOTTOM = 74, 24, 30, 46  # pixels around the axes; fixed, so that stacked plots line up
_STYLE = {
    "font.size": 9,
    "text.parse_math": False,  # a channel may be named with $ signs
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "svg.fonttype": "none",  # the browser has more glyphs than matplotlib's font
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "svg.hashsalt": "daq-sampler",
}


@dataclass(frozen=True)
class Picture:
    svg: bytes
    description: str
    width: int
    height: int


def picture(chart: Chart, width: int, height: int) -> Picture:
    """`width` and `height` are in CSS pixels."""
    svg = io.BytesIO()
    with _styled():
        _figure([chart], 1, width, height).savefig(
            svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type"))
        )
    against = f": {chart.y.label} against {chart.x.label}" if chart.y.label else ""
    return Picture(svg.getvalue(), chart.title + against, width, height)


def save_figure(charts: Sequence[Chart], columns: int, path: Path, *, overwrite: bool) -> None:
    check_figure_path(path, overwrite=overwrite)
    with _styled(), atomic_path(path, overwrite=overwrite) as scratch:
        _figure(charts, columns, 520, 300).savefig(scratch, format=path.suffix[1:].lower(), dpi=_SAVED_DOTS_PER_INCH)


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def _figure(charts: Sequence[Chart], columns: int, width: int, height: int) -> Figure:
    """Row by row, each of this size."""
    rows = -(-len(charts) // columns)
    figure = Figure((columns * width / _PIXELS_PER_INCH, rows * height / _PIXELS_PER_INCH), _PIXELS_PER_INCH)
    cells = figure.subfigures(rows, columns, squeeze=False, wspace=0, hspace=0).ravel()
    for chart, cell in zip(charts, cells, strict=False):
        axes = cell.add_axes((0, 0, 1, 1))
        for order, series in enumerate(chart.series):
            _draw(axes, series, 2 + order)
        _place(axes, chart, _LEFT, width, height)
        if (labels := axes.yaxis.get_tightbbox()) and labels.x0 < cell.bbox.x0:  # long numbers push the axis's name out
            _place(axes, chart, _LEFT + 2 + int(cell.bbox.x0 - labels.x0), width, height)
        _caption(cell, axes, chart)
    return figure


def _draw(axes: Axes, series: Series, order: int) -> None:
    if series.style == "area":
        axes.fill_between(series.x, series.y, color=series.colour, linewidth=0, zorder=order)
    else:
        axes.add_line(_line(series, series.size)).set(zorder=order, xdata=series.x, ydata=series.y)


def _line(series: Series, pixels: float) -> Line2D:
    size = pixels * _POINTS_PER_PIXEL
    line = Line2D([], [], color=series.colour, label=series.label, linewidth=size, markersize=size)
    if series.style in ("dots", "crosses"):
        is_dot = series.style == "dots"
        line.set(linestyle="none", marker="o" if is_dot else "x", markeredgewidth=0 if is_dot else 1.1)
    elif series.style == "dashed":
        line.set_linestyle("--")
    return line


def _key(series: Series) -> Line2D:
    line = _line(series, series.size if series.style in ("line", "dashed") else 8)
    if series.style in ("bars", "area"):
        line.set(linestyle="none", marker="|" if series.style == "bars" else "s", markeredgewidth=1.1)
    elif series.style == "loops":
        line.set(linestyle="none", marker="o", markerfacecolor="none")
    return line


def _place(axes: Axes, chart: Chart, left: int, width: int, height: int) -> None:
    inner = (width - left - _RIGHT, height - _TOP - _BOTTOM)
    axes.set_position((left / width, _BOTTOM / height, inner[0] / width, inner[1] / height))
    _scale(axes, chart, inner)


def _scale(axes: Axes, chart: Chart, pixels: tuple[int, int]) -> None:
    x, y = _padded(chart.x, 0.05 if chart.equal_scales else 0.015), _padded(chart.y, 0.05)
    if chart.equal_scales:
        x, y = equally_scaled(x, y, *pixels)
    axes.set(xscale="log" if chart.x.scale == "log" else "linear", yscale="log" if chart.y.scale == "log" else "linear")
    for drawn, axis, span, most in (
        (axes.xaxis, chart.x, x, pixels[0] // 66),
        (axes.yaxis, chart.y, y, pixels[1] // 28),
    ):
        ticks = ticks_for(axis.scale if axis.limits else "hidden", *span, most)
        drawn.set_ticks(ticks.values, ticks.labels)
        drawn.set_ticks(ticks.minor, [""] * len(ticks.minor), minor=True)
        drawn.set_label_text(axis.label)
    axes.set(xlim=x, ylim=y)
    axes.tick_params(which="both", length=0, pad=5)
    axes.grid(color=GRID, linewidth=0.9)
    axes.grid(which="minor", color=GRID, linewidth=0.4)


def _padded(axis: Axis, share: float) -> Limits:
    low, high = axis.limits or (1.0, 10.0)
    if axis.scale == "log":
        return low / (high / low) ** share, high * (high / low) ** share
    return low - share * (high - low), high + share * (high - low)


def _caption(figure: SubFigure, axes: Axes, chart: Chart) -> None:
    title = figure.text(0.01, 0.99, chart.title, fontweight="bold", fontsize=10, va="top")
    axes.annotate(chart.remark, (1, 0), (7, 0), xycoords=title, textcoords="offset points", color=MUTED, va="bottom")
    axes.text(0.5, 0.5, chart.note, transform=axes.transAxes, ha="center", color=MUTED, wrap=True, zorder=99)
    if keys := [_key(series) for series in chart.series if series.label and np.size(series.x)]:
        spacing = {"borderaxespad": 0.0, "borderpad": 0.2, "handlelength": 1.3, "handletextpad": 0.35}
        figure.legend(
            handles=keys, loc="upper right", ncols=len(keys), frameon=False, columnspacing=0.9, fontsize=8.5, **spacing
        )
