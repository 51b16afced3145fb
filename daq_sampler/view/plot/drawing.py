"""Bode, Nyquist and impedance figures, in matplotlib."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import ArrayLike

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.files.atomic import atomic_path
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.impedance import as_impedance, is_admittance
from daq_sampler.response.table import decibel_label, gain_unit, phases_deg
from daq_sampler.view.charts.chart import BLUE, GREEN, ORANGE, SKY, VERMILION, Limits, broken, limits_of, with_unit
from daq_sampler.view.charts.response import Curve, ResponseCharts, band_hz, decibels, ellipses
from daq_sampler.view.plot.traces import Cell, Entry, Trace, cells_of

_COLOURS = (BLUE, VERMILION, GREEN, "#cc79a7", ORANGE, SKY, "black")
_MARKERS = "osD^vPX*"  # so that curves differ in black and white too
_DASHES = ("-", "--", "-.", ":")
_MOST_BARS, _MOST_MARKERS = 60, 300
_MOST_COLUMNS = 3
_DOTS_PER_INCH = 300
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "text.parse_math": False,  # a channel may be named with $ signs
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.88",
    "grid.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse matplotlib's default
    "svg.hashsalt": "daq-sampler",
}


class _NotebookFigure(Figure):
    """A notebook shows a plain Figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=110)
        return picture.getvalue()


@dataclass(frozen=True)
class _Pen:
    """How a trace is drawn."""

    colour: str
    marker: str
    dashes: str
    band_hz: Floats
    """Of its model."""

    def lines(self, axes: Axes, x: Floats, y: Floats, *, joined: bool) -> None:
        known = np.isfinite(y)  # an input may have only some of the lines
        count = int(known.sum())
        size = 3.5 if count <= _MOST_BARS else 2.2 if count <= _MOST_MARKERS else 0 if joined else 1
        axes.plot(x[known], y[known], color=self.colour, marker=self.marker, ms=size, mew=0, lw=0.7 * joined, zorder=3)

    def interval(self, axes: Axes, x: Floats, low: Floats, high: Floats) -> None:
        known = np.isfinite(low + high)
        if known.sum() <= _MOST_BARS:
            axes.vlines(x[known], low[known], high[known], self.colour, lw=0.9)
        else:
            axes.fill_between(x[known], low[known], high[known], color=self.colour, alpha=0.22, lw=0)

    def model(self, axes: Axes, x: Floats, y: Floats) -> None:
        axes.plot(x, y, color=self.colour, ls=self.dashes, lw=1.1, zorder=2.5)


def draw(traces: Sequence[Trace], kind: str, title: str | None, frequencies_hz: ArrayLike | None = None) -> Figure:
    cells, pens = cells_of(traces), _pens(traces, frequencies_hz)
    if len(cells[0]) == 1:  # the outputs of one input stand side by side
        cells = [[row[0] for row in cells[k : k + _MOST_COLUMNS]] for k in range(0, len(cells), _MOST_COLUMNS)]
    rows, columns, is_bode = len(cells), len(cells[0]), kind == "bode"
    is_single = rows == columns == 1
    size_in = ((6.0, 4.6) if is_bode else (5.2, 4.2)) if is_single else (3.6 * columns, 3.4 * rows + 0.3)
    with _styled():
        figure = _NotebookFigure(size_in, layout="constrained")
        grid = figure.add_gridspec(rows, columns)
        for place, cell in (((r, c), cell) for r, row in enumerate(cells) for c, cell in enumerate(row)):
            if is_bode:
                pair = grid[place].subgridspec(2, 1, height_ratios=(3, 2), hspace=0)
                axes = figure.add_subplot(pair[0])
                _bode(axes, figure.add_subplot(pair[1], sharex=axes), cell, pens)
            else:
                axes = figure.add_subplot(grid[place])
                _nyquist(axes, cell, pens, is_impedance=kind == "impedance")
            axes.set_title(cell.title)
        if is_single and kind == "impedance":  # flat arcs on equal axes would leave most of the height empty
            flatness = np.ptp([*axes.dataLim.intervaly, 0]) / (axes.dataLim.width or 1)
            figure.set_figheight(float(np.clip(np.nan_to_num(1.2 + 4.4 * flatness), 2.4, size_in[1])))
        _legend(figure, traces, pens, cells[0][0])
        if title:
            figure.suptitle(title, fontsize=11)
    return figure


def save(figure: Figure, path: Path, *, overwrite: bool) -> None:
    with _styled(), atomic_path(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower(), dpi=_DOTS_PER_INCH)


@contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def _pens(traces: Sequence[Trace], frequencies_hz: ArrayLike | None) -> dict[Trace, _Pen]:
    """A model by itself spans the other curves' lines; failing those, the stated band, or its own poles and zeros."""
    tones_hz = {t: t.estimate.frequencies_hz[t.estimate.frequencies_hz > 0] for t in traces if t.estimate}
    roots_hz = [r.natural_frequency_hz for t in traces for m in t.models for r in (*m.poles, *m.zeros) if r.re or r.im]
    every_hz = np.concatenate([*tones_hz.values()]) if tones_hz else frequencies_hz
    if every_hz is None:
        every_hz = [min(roots_hz, default=1) / 10, max(roots_hz, default=1) * 10]
    return {
        trace: _Pen(
            _COLOURS[k % len(_COLOURS)],
            _MARKERS[k % len(_MARKERS)],
            "-" if trace.estimate else _DASHES[sum(not each.estimate for each in traces[:k]) % len(_DASHES)],
            tones_hz.get(trace, np.unique(np.asarray(every_hz, dtype=np.float64))),
        )
        for k, trace in enumerate(traces)
    }


def _bode(above: Axes, below: Axes, cell: Cell, pens: dict[Trace, _Pen]) -> None:
    guide: tuple[Floats, Floats, Floats] = (np.empty(0),) * 3
    has_model = any(entry.model for entry in cell.entries)
    spans: tuple[list[Limits | None], list[Limits | None]] = ([], [])
    for entry in sorted(cell.entries, key=lambda entry: entry.trace.estimate is None):
        pen, estimate = pens[entry.trace], entry.trace.estimate
        if estimate:
            tones = estimate.frequencies_hz > 0
            x, (phases, margins) = estimate.frequencies_hz[tones], np.array(phases_deg(estimate, entry.row))[:, tones]
            gains, low, high = (
                decibels(np.abs(v[entry.row, tones])) for v in (estimate.response, *estimate.magnitude_interval())
            )
            pen.interval(above, x, np.maximum(low, gains - 400), high)
            pen.interval(below, x, phases - margins, phases + margins)
            pen.lines(above, x, gains, joined=not has_model)
            pen.lines(below, x, phases, joined=not has_model)
            charts, guide = ResponseCharts(estimate, entry.row, x), (x, phases, margins)
            spans[0].append(charts.magnitude().y.limits)
            spans[1].append(charts.phase().y.limits)
        if entry.model:
            curve = Curve.traced("model", entry.model.response, pen.band_hz)
            values = decibels(np.abs(curve.response)), curve.phases_deg_along(*guide)
            for axes, span, y in zip((above, below), spans, values, strict=True):
                pen.model(axes, curve.frequencies_hz, y)
                span.append(limits_of(y))
    # A line that is lost in noise has an endless bar, which must not set the scale.
    for axes, span in zip((above, below), spans, strict=True):
        if limits := limits_of(np.array([*filter(None, span)])):
            axes.set_ylim(limits[0] - 0.06 * np.ptp(limits), limits[1] + 0.06 * np.ptp(limits))
    labels = {decibel_label(e.trace.estimate, e.row) for e in cell.entries if e.trace.estimate}
    above.set_ylabel(labels.pop() if len(labels) == 1 else "|G| (dB)")
    below.set(ylabel="Phase (deg)", xlabel="Frequency (Hz)", xscale="log")
    if np.ptp(below.get_ylim()) > 120:
        below.yaxis.set_major_locator(_AngleLocator())
    _frequency_axis(above, below, band_hz(np.unique(np.concatenate([pens[e.trace].band_hz for e in cell.entries]))))


class _AngleLocator(MaxNLocator):
    def tick_values(self, vmin: float, vmax: float) -> Any:
        return 45 * np.asarray(MaxNLocator(5, steps=[1, 2, 4, 8, 10], integer=True).tick_values(vmin / 45, vmax / 45))


def _frequency_axis(above: Axes, below: Axes, band: Limits) -> None:
    below.set_xlim(band)
    decades = np.log10(band[1] / band[0])
    steps = (1.0, 2.0, 5.0) if decades < 2.2 else (1.0,)
    below.xaxis.set_major_locator(MaxNLocator(5) if decades < 0.8 else LogLocator(subs=steps))
    below.xaxis.set_major_formatter(FuncFormatter(lambda f_hz, _: f"{f_hz:g}"))
    below.xaxis.set_minor_formatter(NullFormatter())
    for axes in (above, below):
        axes.grid(which="minor", axis="x", color="0.94")
    above.tick_params(labelbottom=False)


def _nyquist(axes: Axes, cell: Cell, pens: dict[Trace, _Pen], *, is_impedance: bool) -> None:
    def placed(values: Complexes) -> tuple[Floats, Floats]:
        return values.real, -values.imag if is_impedance else values.imag

    units: set[str] = set()
    has_model = any(entry.model for entry in cell.entries)
    inverts = is_impedance and any(e.trace.estimate and is_admittance(_alone(e)) for e in cell.entries)
    for entry in cell.entries:
        pen = pens[entry.trace]
        is_inverse = is_impedance and is_admittance(_alone(entry)) if entry.trace.estimate else inverts
        if entry.trace.estimate:
            lines = as_impedance(_alone(entry)) if is_impedance else _alone(entry)
            across, up = placed(ellipses(lines, 0))
            axes.add_artist(Line2D(broken(across), broken(up), color=pen.colour, lw=0.6, alpha=0.8))
            pen.lines(axes, *placed(lines.response[0]), joined=not has_model)
            if not units:
                _mark_frequencies(axes, lines.frequencies_hz, *placed(lines.response[0]))
            units.add(gain_unit(lines, 0))
        if entry.model:
            curve = Curve.traced("model", entry.model.response, pen.band_hz)
            values = curve.response[
                (curve.frequencies_hz >= pen.band_hz[0]) & (curve.frequencies_hz <= pen.band_hz[-1])
            ]
            pen.model(axes, *placed(1 / values if is_inverse else values))
    unit = units.pop() if len(units) == 1 else ""
    names = ("Re Z", "−Im Z") if is_impedance else ("Re G", "Im G")
    across_label, up_label = (with_unit(name, "Ω" if unit == "V/A" else unit) for name in names)
    axes.set(xlabel=across_label, ylabel=up_label)
    axes.margins(0.13, 0.1)
    axes.set_aspect("equal", adjustable="datalim")
    axes.axhline(0, color="0.6", lw=0.6, zorder=1)


def _alone(entry: Entry) -> Estimate:
    """Its tones, as an estimate of one response."""
    estimate, rows = entry.trace.estimate, slice(entry.row, entry.row + 1)
    assert estimate
    lines = estimate.at_lines((estimate.frequencies_hz > 0) & np.isfinite(estimate.response[entry.row]))
    by_row = {name: getattr(lines, name)[rows] for name in ("response", "covariance", "degrees_of_freedom")}
    shed: dict[str, Any] = dict.fromkeys(("input_noise", "row_covariance", "relative_distortion", "joint"))
    return replace(lines, channels=estimate.pair(entry.row)[::-1], inputs=1, **by_row, **shed)


def _mark_frequencies(axes: Axes, lines_hz: Floats, x: Floats, y: Floats) -> None:
    """Of a few lines that lie far apart in the picture, starting with the lowest and the highest."""
    points = x + 1j * y
    marked: list[int] = []
    for k in (0, len(x) - 1, int(np.abs(y).argmax()), *range(len(x))) if len(x) else ():
        if len(marked) < 6 and np.all(np.abs(points[marked] - points[k]) > 0.25 * max(np.ptp(x), np.ptp(y))):
            marked.append(k)
            text = f"{float(f'{lines_hz[k]:.3g}'):g} Hz"
            axes.annotate(text, (x[k], y[k]), (4, 4), textcoords="offset points", fontsize=7.5, color="0.3")


def _legend(figure: Figure, traces: Sequence[Trace], pens: dict[Trace, _Pen], first: Cell) -> None:
    units = {entry.trace: gain_unit(entry.trace.estimate, entry.row) for entry in first.entries if entry.trace.estimate}
    has_model = any(trace.models for trace in traces)
    keys: list[tuple[Artist, str]] = []
    for trace, pen in pens.items():
        if trace.estimate:
            unit = f", in {units[trace]}" if units.get(trace) and len(set(units.values())) > 1 else ""
            keys.append(
                (
                    Line2D([], [], color=pen.colour, marker=pen.marker, ms=4, lw=0.7 * (not has_model)),
                    trace.label + unit,
                )
            )
        if trace.models:
            key = Line2D([], [], color=pen.colour, ls=pen.dashes, lw=1.1)
            keys.append((key, "its model" if trace.estimate else trace.label))
    if len(keys) > 1 or keys[0][1] not in ("estimate", "model", "data"):
        columns = max(1, int(figure.get_figwidth() / (0.6 + 0.075 * max(len(label) for _, label in keys))))
        figure.legend(*zip(*keys, strict=True), loc="outside lower center", ncols=min(columns, len(keys)))
