"""A loop's figure: its margins in words, over its charts."""

import textwrap
from typing import Any

from matplotlib.figure import Figure

from daq_sampler.jobs.analysis.margins import Loop, margin_tables
from daq_sampler.tables import Table
from daq_sampler.view.charts.chart import MUTED
from daq_sampler.view.charts.loop import loop_charts
from daq_sampler.view.drawing.axes import styled
from daq_sampler.view.drawing.figure import figure_of
from daq_sampler.view.plot.traces import with_marks

_WIDTH_IN, _CHARTS_IN, _LINE_IN, _GAP_IN = 10.0, 7.4, 0.17, 0.25
_SHARES = (2.0, 1.7, 1.0, 1.0)


def draw_loop(loop: Loop, name: str) -> Figure:
    over_frequency, in_the_plane = loop_charts(loop)
    rows = [row for table in margin_tables(loop) if isinstance(table, Table) for row in table.rows]
    codes = ", ".join(dict.fromkeys(warning.code for warning in loop.warnings)) or "none"
    remarks = ["± is one standard error. Error bars hold 95%.", *textwrap.wrap(f"Warnings: {codes}.", 45)]
    headroom_in = _LINE_IN * (max(len(rows), len(remarks)) + 2.5)
    stacks = [[*zip(over_frequency, _SHARES, strict=False)], [(chart, 1.0) for chart in in_the_plane]]
    figure = figure_of([stacks], (_WIDTH_IN, _CHARTS_IN + headroom_in), headroom_in=headroom_in)
    with styled():
        title = f"The loop through {loop.plant.channels[0].name}, from {with_marks(name, loop.plant, loop.warnings)}"
        place: dict[str, Any] = {"transform": figure.dpi_scale_trans, "va": "baseline"}
        left_in, top_in = _GAP_IN / 2, figure.get_figheight() - 1.5 * _LINE_IN
        figure.text(left_in, top_in, title, fontsize=11, fontweight="bold", **place)
        for column, colour in (*((each, None) for each in zip(*rows, strict=True)), (remarks, MUTED)):
            cells = [
                figure.text(left_in, top_in - (k + 1.4) * _LINE_IN, text, color=colour, **place)
                for k, text in enumerate(column)
            ]
            left_in = max(cell.get_window_extent().x1 for cell in cells) / figure.dpi + _GAP_IN
    return figure
