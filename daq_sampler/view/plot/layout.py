"""The charts of several traces on top of each other, and where they stand in a figure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import default_channels
from daq_sampler.errors import InputError
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.algebra import one_row
from daq_sampler.response.delays import UNKNOWN_DELAY
from daq_sampler.response.estimate import Estimate, has_unknown_delay
from daq_sampler.response.impedance import as_impedance, is_admittance
from daq_sampler.response.table import gain_unit
from daq_sampler.view.charts.chart import BLUE, GREEN, ORANGE, SKY, VERMILION, Axis, Chart, Series, limits_of, with_unit
from daq_sampler.view.charts.curve import MODEL, Curve
from daq_sampler.view.charts.response import Pen, ResponseCharts
from daq_sampler.view.drawing.figure import Stack, figure_of
from daq_sampler.view.plot.traces import Cell, Trace, cells_of

_COLOURS = (BLUE, VERMILION, GREEN, "#cc79a7", ORANGE, SKY, "#000000")
_MOST_COLUMNS = 3
_HEIGHTS_IN = {"Magnitude": 2.4, "Phase": 1.6, "Coherence": 0.9, "Noise and distortion": 1.4}
_NO_LINES = Estimate(
    frequencies_hz=np.empty(0),
    response=np.empty((1, 0), np.complex128),
    covariance=np.empty((1, 0, 2, 2)),
    degrees_of_freedom=np.empty((1, 0)),
    channels=default_channels(1),
    samples=0,
    origin="imported",
    complete=True,
)


def draw(traces: Sequence[Trace], kind: str, title: str | None, frequencies_hz: ArrayLike | None = None) -> Figure:
    for trace in traces:
        if kind != "bode" and trace.estimate and has_unknown_delay(trace.estimate):
            raise InputError(f"{trace.label}: only a Bode figure can do without the phases. {UNKNOWN_DELAY}")
    cells, pens = cells_of(traces), _pens(traces)
    if len(cells[0]) == 1:  # the outputs of one input stand side by side
        cells = [[row[0] for row in cells[k : k + _MOST_COLUMNS]] for k in range(0, len(cells), _MOST_COLUMNS)]
    stacks = [[_stack(cell, _responses(cell, pens, kind, frequencies_hz), kind) for cell in row] for row in cells]
    keys = _keys([stack[0][0] for row in stacks for stack in row])
    height_in = max(sum(height for _, height in stack) for row in stacks for stack in row)
    if len(stacks) == len(stacks[0]) == 1:
        size_in = (6.0 if kind == "bode" else 5.2, height_in + 0.6)
    else:
        size_in = (3.6 * len(stacks[0]), (0.75 * height_in + 0.4) * len(stacks) + 0.3)
    return figure_of(stacks, size_in, title=title, keys=keys)


def _pens(traces: Sequence[Trace]) -> dict[Trace, Pen]:
    """A lone curve with no name of its own needs no key. Curves in different units say so."""
    units = {trace: gain_unit(trace.estimate, 0) for trace in traces if trace.estimate}
    is_plain = len(traces) == 1 and not (traces[0].estimate and traces[0].models)
    pens = {}
    for k, trace in enumerate(traces):
        unit = f", in {units[trace]}" if units.get(trace) and len(set(units.values())) > 1 else ""
        label = "" if is_plain and trace.label in ("estimate", "model", "data") else trace.label + unit
        shape = sum((each in units) == (trace in units) for each in traces[:k])
        pens[trace] = Pen(label, _COLOURS[k % len(_COLOURS)], shape)
    return pens


def _tones_hz(estimate: Estimate) -> Floats:
    return estimate.frequencies_hz[estimate.frequencies_hz > 0]


def _band_hz(model: Model, measured: Sequence[Estimate], frequencies_hz: ArrayLike | None) -> Floats:
    """For a model by itself: the stated band, or where it was fitted, or the other curves', or its poles and zeros."""
    roots_hz = [root.natural_frequency_hz for root in (*model.poles, *model.zeros) if root.re or root.im]
    choices: tuple[Sequence[float] | Floats, ...] = (
        [] if frequencies_hz is None else np.ravel(frequencies_hz),
        model.band_hz if model.band_hz[0] else [],
        [f_hz for lines in measured for f_hz in _tones_hz(lines)],
        [min(roots_hz, default=1) / 10, max(roots_hz, default=1) * 10],
    )
    return np.unique(np.asarray(next(each for each in choices if len(each)), np.float64))


def _responses(cell: Cell, pens: dict[Trace, Pen], kind: str, frequencies_hz: ArrayLike | None) -> list[ResponseCharts]:
    """One for each estimate. A model by itself joins the first, whose turns of phase it then follows."""

    def traced(model: Model, tones_hz: Floats, look: Series, beside: Estimate) -> Curve:
        curve = Curve.of_model(model.response, tones_hz, look)
        return replace(curve, response=1 / curve.response) if kind == "impedance" and is_admittance(beside) else curve

    measured = {each: one_row(each.trace.estimate, each.row) for each in cell.entries if each.trace.estimate}
    responses = []
    for entry, lines in measured.items():
        shown, tones_hz = as_impedance(lines) if kind == "impedance" else lines, _tones_hz(lines)
        curves = (traced(entry.model, tones_hz, replace(MODEL, label="fitted model"), lines),) if entry.model else ()
        responses.append(ResponseCharts(shown, 0, tones_hz, curves, pen=pens[entry.trace]))
    first, *others = responses or [ResponseCharts(_NO_LINES, 0, np.empty(0))]
    for entry in cell.entries:
        if entry.model and entry not in measured:
            pen, band_hz = pens[entry.trace], _band_hz(entry.model, [*measured.values()], frequencies_hz)
            look = replace(MODEL, colour=pen.colour, size=2, label=pen.label)
            look = replace(look, style="dashed", shape=pen.shape - 1) if pen.shape else look
            curve = traced(entry.model, band_hz, look, next(iter(measured.values()), _NO_LINES))
            first = replace(first, planned_hz=np.union1d(first.planned_hz, band_hz), curves=(*first.curves, curve))
    return [first, *others]


def _stack(cell: Cell, responses: Sequence[ResponseCharts], kind: str) -> Stack:
    has_one_unit = len({gain_unit(each.estimate, 0) for each in responses}) == 1
    if kind != "bode":
        chart = _overlaid([each.nyquist(is_impedance=kind == "impedance") for each in responses], has_one_unit)
        # Flat arcs on equal axes would leave most of the height empty.
        flatness = np.ptp(chart.y.limits or (0, 1)) / np.ptp(chart.x.limits or (0, 1))
        return [(replace(chart, title=cell.title), float(np.clip(0.8 + 4.4 * flatness, 1.8, 3.8)))]
    every, stack = [chart for each in responses for chart in each.bode()], []
    for title, height_in in _HEIGHTS_IN.items():
        if charts := [chart for chart in every if chart.title == title]:
            charts = [_on_turn_of(charts[0], chart) for chart in charts] if title == "Phase" else charts
            stack.append((replace(_overlaid(charts, has_one_unit), title=cell.title), height_in))
    return stack


def _on_turn_of(first: Chart, phase: Chart) -> Chart:
    """Where their bands begin to overlap, two phases are drawn within half a turn of each other."""
    known = [[part[np.isfinite(each.tones[1])] for part in each.tones] for each in (first, phase) if each.tones]
    if not all(len(lines_hz) for lines_hz, _ in known):
        return phase
    start_hz = max(lines_hz[0] for lines_hz, _ in known)
    wanted_deg, own_deg = (float(np.interp(start_hz, lines_hz, phases_deg)) for lines_hz, phases_deg in known)
    return phase.raised(360 * round((wanted_deg - own_deg) / 360))


def _overlaid(charts: Sequence[Chart], has_one_unit: bool) -> Chart:
    """With the first one's tags. All error bars go to the back, where they hide no other curve."""

    def joined(axes: Sequence[Axis]) -> Axis:
        axis = max(axes, key=lambda each: each.unit_size)
        if not has_one_unit and len({each.label for each in axes}) > 1:
            name, _, unit = axis.label.partition(" (")
            axis = Axis(with_unit(name, "dB" if unit.startswith("dB") else ""))
        return replace(axis, limits=limits_of(np.array([each.limits for each in axes if each.limits])))

    series = [each for chart in charts for each in chart.series]
    series.sort(key=lambda each: each.style not in ("guide", "bars", "loops"))
    x, y = joined([chart.x for chart in charts]), joined([chart.y for chart in charts])
    remark = charts[0].remark if all(chart.remark for chart in charts) else ""
    return replace(charts[0], x=x, y=y, series=tuple(series), note="", remark=remark)


def _keys(charts: Sequence[Chart]) -> list[Series]:
    """The estimates, and then the models."""
    named = [each for chart in charts for each in chart.series if each.label and each.style not in ("bars", "loops")]
    return sorted({(each.label, each.colour): each for each in named}.values(), key=lambda each: each.style != "dots")
