"""Charts together as a figure for a paper."""

import io
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine

from daq_sampler.files.atomic import atomic_path
from daq_sampler.view.charts.chart import MUTED, Chart, Series
from daq_sampler.view.drawing.axes import add_legend, draw_chart, styled
from daq_sampler.view.drawing.tags import draw_tags

Stack: TypeAlias = Sequence[tuple[Chart, float]]
"""Charts from the top down, each with its share of the height. If all are over frequency, they share that axis."""

_POINTS_PER_PIXEL = 0.66
_DOTS_PER_INCH = 300
STYLE = {"axes.titlesize": 9, "pdf.fonttype": 42}  # journals refuse matplotlib's default type of font


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


def figure_of(
    stacks: Sequence[Sequence[Stack]],
    size_in: tuple[float, float],
    *,
    title: str | None = None,
    keys: Sequence[Series] = (),
    headroom_in: float = 0.0,
) -> Figure:
    """`stacks` has a row of them for each row of the figure. The `keys` stand below, and any others by their charts."""
    with styled(STYLE):
        figure = _NotebookFigure(size_in, layout=ConstrainedLayoutEngine(rect=(0, 0, 1, 1 - headroom_in / size_in[1])))
        grid = figure.add_gridspec(len(stacks), len(stacks[0]))
        drawn: dict[Axes, Chart] = {}
        for row, column, stack in ((r, c, stack) for r, each in enumerate(stacks) for c, stack in enumerate(each)):
            drawn |= _draw_stack(figure, grid[row, column], stack, {key.label for key in keys})
        if keys:
            widths_in = [0.6 + 0.07 * len(key.label) for key in keys]
            columns = len(keys) if sum(widths_in) < size_in[0] else max(1, int(size_in[0] / max(widths_in)))
            add_legend(figure, keys, loc="outside lower center", ncols=columns, borderaxespad=0.5)
        if title:
            figure.suptitle(title, fontsize=11)
        if any(chart.tags for chart in drawn.values()):
            figure.draw_without_rendering()
            for axes, chart in drawn.items():
                draw_tags(axes, chart)
    return figure


def save(figure: Figure, path: Path, *, overwrite: bool) -> None:
    with styled(STYLE), atomic_path(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=_DOTS_PER_INCH)


def _draw_stack(figure: Figure, place: SubplotSpec, stack: Stack, explained: set[str]) -> dict[Axes, Chart]:
    charts, heights = zip(*stack, strict=True)
    is_shared = all(chart.x.scale == "log" for chart in charts)
    drawn: dict[Axes, Chart] = {}
    rows = place.subgridspec(len(stack), 1, height_ratios=heights, hspace=0)
    for row, chart in enumerate(charts):
        axes = figure.add_subplot(rows[row], sharex=next(iter(drawn), None) if is_shared else None)
        draw_chart(axes, chart, _POINTS_PER_PIXEL)
        if not (is_shared and drawn):
            axes.set_title(chart.title, loc="left", fontweight="bold")
            axes.set_title(chart.remark, loc="right", color=MUTED)
        if is_shared and chart is not charts[-1]:
            axes.set_xlabel("")
            axes.tick_params(labelbottom=False)
        _draw_own_keys(axes, chart, explained)
        drawn[axes] = chart
    figure.align_ylabels([*drawn])
    return drawn


def _draw_own_keys(axes: Axes, chart: Chart, explained: set[str]) -> None:
    """A key that stands for series of several colours is grey."""
    keys: dict[str, Series] = {}
    for each in chart.series:
        if each.label not in ("", *explained) and each.style not in ("bars", "loops"):
            keys[each.label] = replace(keys[each.label], colour=MUTED) if each.label in keys else each
    if keys:
        add_legend(axes, [*keys.values()], loc="lower right", bbox_to_anchor=(1, 1), fontsize=8)
