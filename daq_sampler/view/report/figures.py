"""Charts as SVG pictures."""

import io
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from daq_sampler.view.charts.chart import FAINT, INK, MUTED, Chart
from daq_sampler.view.drawing.axes import add_legend, draw_chart, styled
from daq_sampler.view.drawing.tags import draw_tags

_POINTS_PER_PIXEL, _PIXELS_PER_INCH = 0.75, 96
_LEFT, _RIGHT, _TOP, _BOTTOM = 74, 24, 30, 46  # pixels around the axes; fixed, so that stacked plots line up
_STYLE = {
    "text.color": INK,
    "axes.labelcolor": MUTED,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "svg.fonttype": "none",  # the browser has more glyphs than matplotlib's font
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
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
    with styled("default", _STYLE):
        figure = Figure((width / _PIXELS_PER_INCH, height / _PIXELS_PER_INCH), _PIXELS_PER_INCH)
        axes = figure.add_axes((0, 0, 1, 1))
        draw_chart(axes, chart, _POINTS_PER_PIXEL)
        axes.tick_params(which="both", length=0, pad=5)
        _place(axes, _LEFT, width, height)
        if (labels := axes.yaxis.get_tightbbox()) and labels.x0 < 0:  # long numbers push the axis's name out
            _place(axes, _LEFT + 2 - int(labels.x0), width, height)
        _caption(figure, axes, chart)
        draw_tags(axes, chart)
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    against = f": {chart.y.label} against {chart.x.label}" if chart.y.label else ""
    return Picture(svg.getvalue(), chart.title + against, width, height)


def _place(axes: Axes, left: int, width: int, height: int) -> None:
    axes.set_position((left / width, _BOTTOM / height, 1 - (left + _RIGHT) / width, 1 - (_TOP + _BOTTOM) / height))
    axes.apply_aspect()


def _caption(figure: Figure, axes: Axes, chart: Chart) -> None:
    title = figure.text(0.01, 0.99, chart.title, fontweight="bold", fontsize=10, va="top")
    axes.annotate(chart.remark, (1, 0), (7, 0), xycoords=title, textcoords="offset points", color=MUTED, va="bottom")
    if keys := [series for series in chart.series if series.label and len(series.x)]:
        add_legend(figure, keys, loc="upper right", fontsize=8.5)
