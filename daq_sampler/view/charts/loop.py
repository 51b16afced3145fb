"""A feedback loop, with its crossovers and margins marked."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.phrases import quantity
from daq_sampler.response.estimate import Estimate
from daq_sampler.view.charts.chart import GREEN, INK, VERMILION, Axis, Chart, Series, Tag, broken, guide, limits_of
from daq_sampler.view.charts.response import Pen, ResponseCharts, decibels, frequency_tags

if TYPE_CHECKING:
    from daq_sampler.jobs.analysis.margins import Loop
    from daq_sampler.modelling.margins import Crossing

_PHASE_MARGIN, _GAIN_MARGIN, _MODULUS_MARGIN = VERMILION, GREEN, "#a8508a"
_TURN = np.exp(2j * np.pi * np.linspace(0, 1, 721))
_NICHOLS_DB = 40.0
_SENSITIVITIES_DB = (6.0, 3.0, 0.0, -3.0, -6.0)
_MOST_TAGGED = 3  # of each kind of crossing


def loop_charts(loop: "Loop") -> tuple[list[Chart], list[Chart]]:
    """Those over frequency, and those around the point -1."""
    open_loop = _charts(loop.open_loop)
    magnitude, phase = _renamed(open_loop.magnitude(), "Open loop", "L"), open_loop.phase(may_wrap=False)
    assert magnitude.tones
    # The turn in which the crossover lies is drawn around -180 degrees.
    crossover_hz = np.nan_to_num(loop.crossover_hz, nan=open_loop.planned_hz[np.nanargmin(np.abs(magnitude.tones[1]))])
    phase = phase.raised(-180 - _critical_deg(phase, crossover_hz, np.nan_to_num(loop.phase_margin_deg)))
    over_frequency = [_magnitude(loop, magnitude), _phase(loop, phase), _sensitivity(loop)]
    if len(loop.controller.frequencies_hz):  # series injection cannot tell it from the plant
        over_frequency.append(_renamed(_charts(loop.controller).magnitude(), "Controller", "C"))
    return over_frequency, [_nyquist(loop, open_loop.nyquist()), _nichols(loop, magnitude, phase)]


def _charts(estimate: Estimate) -> ResponseCharts:
    return ResponseCharts(estimate, 0, estimate.frequencies_hz, pen=Pen(""))


def _renamed(chart: Chart, title: str, symbol: str) -> Chart:
    return replace(chart, title=title, y=replace(chart.y, label=chart.y.label.replace("G", symbol, 1)))


def _critical_deg(phase: Chart, f_hz: float, margin_deg: float = 0.0) -> float:
    """The odd multiple of 180 degrees from which a margin at this frequency counts."""
    assert phase.tones
    lines_hz, phases_deg = (each[np.isfinite(phase.tones[1])] for each in phase.tones)
    return 360.0 * round((float(np.interp(f_hz, lines_hz, phases_deg)) - margin_deg + 180) / 360) - 180


def _least(crossings: "Sequence[Crossing]") -> "list[Crossing]":
    return sorted(crossings, key=lambda each: abs(each.margin))[:_MOST_TAGGED]


def _strokes(colour: str, ends: Sequence[tuple[float, float, float, float]], size: float = 3) -> Series:
    """Each from (x, y) to (x, y)."""
    table = np.reshape(ends, (-1, 4))
    return Series("line", colour, size, broken(table[:, ::2]), broken(table[:, 1::2]))


def _rings(colour: str, places: Sequence[tuple[float, float]]) -> Series:
    return Series("ring", colour, 10, *np.reshape(places, (-1, 2)).T)


def _marked(loop: "Loop", chart: Chart, levels: Floats, marks: Sequence[Series], tags: Sequence[Tag]) -> Chart:
    """A chart over frequency, with a rule at each of the `levels` and at each crossing."""
    assert chart.x.limits
    limits = limits_of(np.array(chart.y.limits), levels, *(each.y for each in marks))
    assert limits
    low, high = 2 * limits[0] - limits[1], 2 * limits[1] - limits[0]
    rules = [guide(np.multiply(chart.x.limits, (0.1, 10)), [level, level]) for level in levels]
    rules += [guide([each.f_hz] * 2, [low, high]) for each in (*loop.gain_crossings, *loop.phase_crossings)]
    return replace(chart, y=replace(chart.y, limits=limits), series=(*rules, *chart.series, *marks), tags=tuple(tags))


def _margin_tag(name: str, unit: str, colour: str, crossing: "Crossing", start: float, end: float) -> Tag:
    places = [(crossing.f_hz, start + share * (end - start)) for share in (0.5, 0.25, 0.75)]
    return Tag(f"{name}\n{quantity(crossing.margin, crossing.margin_std, unit)}", places, colour)


def _crossing_tag(name: str, colour: str, crossing: "Crossing", level: float) -> Tag:
    return Tag(f"{name}\n{quantity(crossing.f_hz, crossing.f_std_hz, 'Hz')}", [(crossing.f_hz, level)], colour)


def _magnitude(loop: "Loop", chart: Chart) -> Chart:
    marks = (
        _strokes(_GAIN_MARGIN, [(c.f_hz, 0, c.f_hz, -c.margin) for c in _least(loop.phase_crossings)]),
        _rings(_PHASE_MARGIN, [(c.f_hz, 0) for c in loop.gain_crossings]),
    )
    tags = [_crossing_tag("crossover", _PHASE_MARGIN, c, 0) for c in _least(loop.gain_crossings)]
    tags += [_margin_tag("gain margin", "dB", _GAIN_MARGIN, c, 0, -c.margin) for c in _least(loop.phase_crossings)]
    return _marked(loop, chart, np.zeros(1), marks, tags)


def _phase(loop: "Loop", chart: Chart) -> Chart:
    starts = {c: _critical_deg(chart, c.f_hz, c.margin) for c in _least(loop.gain_crossings)}
    levels = {c: _critical_deg(chart, c.f_hz) for c in loop.phase_crossings}
    marks = (
        _strokes(_PHASE_MARGIN, [(c.f_hz, start, c.f_hz, start + c.margin) for c, start in starts.items()]),
        _rings(_GAIN_MARGIN, [(c.f_hz, level) for c, level in levels.items()]),
    )
    tags = [_margin_tag("phase margin", "deg", _PHASE_MARGIN, c, at, at + c.margin) for c, at in starts.items()]
    tags += [_crossing_tag("phase crossover", _GAIN_MARGIN, c, levels[c]) for c in _least(loop.phase_crossings)[:1]]
    return _marked(loop, chart, np.unique([-180.0, *starts.values(), *levels.values()]), marks, tags)


def _sensitivity(loop: "Loop") -> Chart:
    chart = _renamed(_charts(loop.sensitivity).magnitude(), "Sensitivity", "S")
    if math.isnan(loop.modulus_margin):
        return chart
    peak = (loop.modulus_margin_hz, -20 * math.log10(loop.modulus_margin))
    std_db = 20 / math.log(10) * loop.modulus_margin_std / loop.modulus_margin
    tag = Tag(f"peak {quantity(peak[1], std_db, 'dB')}", [peak], _MODULUS_MARGIN)
    return _marked(loop, chart, np.zeros(1), [_rings(_MODULUS_MARGIN, [peak])], [tag])


def _critical_points(x: Floats) -> Series:
    return Series("crosses", INK, 9, x, np.zeros(len(x)), "−1")


def _nyquist(loop: "Loop", chart: Chart) -> Chart:
    circle, points = loop.modulus_margin * _TURN - 1, loop.open_loop.response[0]
    marks = [_critical_points(np.array([-1.0]))]
    if math.isfinite(loop.modulus_margin):
        marks.append(Series("dashed", _MODULUS_MARGIN, 1.5, circle.real, circle.imag, "modulus margin"))
    for crossing in _least(loop.gain_crossings)[:1]:
        arc = -np.exp(1j * np.radians(np.linspace(0, crossing.margin, 60)))
        marks.append(Series("line", _PHASE_MARGIN, 3, arc.real, arc.imag))
    ends = [(-1.0, 0.0, -(10 ** (-c.margin / 20)), 0.0) for c in _least(loop.phase_crossings)[:1]]
    axis, lines = guide([-10, 10], [0, 0]), (each for each in chart.series if each.style != "guide")
    series = (guide(_TURN.real, _TURN.imag), axis, _strokes(_GAIN_MARGIN, ends), *marks[::-1], *lines)
    in_view = np.abs(points + 0.5 + 0.2j) < 1.6
    tags = frequency_tags(loop.open_loop.frequencies_hz[in_view], points[in_view], least_span=1.6)
    return replace(chart, x=Axis("Re L", (-2.1, 1.1)), y=Axis("Im L", (-1.6, 1.1)), series=series, tags=tags)


def _nichols(loop: "Loop", magnitude: Chart, phase: Chart) -> Chart:
    """With the contours of |S| around each point -1 that is in view."""
    assert magnitude.tones
    assert phase.tones
    gains_db, phases_deg = magnitude.tones[1], phase.tones[1]
    in_view = np.abs(gains_db) <= max(_NICHOLS_DB, np.nanmin(np.abs(gains_db)) + 10)
    low, high = limits_of(phases_deg[in_view], np.array([-270.0, -90.0])) or (-360.0, 0.0)
    critical_deg = 360 * np.arange(math.floor(low / 360), math.ceil(high / 360)) + 180.0
    contours = [_contour(10 ** (-level_db / 20), critical_deg) for level_db in _SENSITIVITIES_DB]
    across, up = np.hstack(contours)
    series = [guide(across, up, "|S|"), _critical_points(critical_deg)]
    if math.isfinite(loop.modulus_margin):
        series.append(Series("dashed", _MODULUS_MARGIN, 1.5, *_contour(loop.modulus_margin, critical_deg), "its peak"))
    starts = [(_critical_deg(phase, c.f_hz, c.margin), c.margin) for c in _least(loop.gain_crossings)[:1]]
    series.append(_strokes(_PHASE_MARGIN, [(start, 0, start + margin, 0) for start, margin in starts]))
    starts = [(_critical_deg(phase, c.f_hz), c.margin) for c in _least(loop.phase_crossings)[:1]]
    series.append(_strokes(_GAIN_MARGIN, [(start, 0, start, -margin) for start, margin in starts]))
    series += [replace(each, x=phases_deg, y=gains_db) for each in magnitude.series if each.style in ("line", "dots")]
    tags = tuple(
        Tag(f"{level_db:g} dB".replace("-", "−"), [*zip(x[::12], y[::12], strict=True)], is_inline=True)
        for level_db in _SENSITIVITIES_DB
        for x, y in [_contour(10 ** (-level_db / 20), np.array([-180.0]))]
    )
    y = Axis("|L| (dB)", limits_of(gains_db[in_view], np.array([-15.0, 15.0])))
    return Chart("Nichols", Axis("phase (deg)", (low, high), "degrees"), y, tuple(series), tags=tags)


def _contour(distance: float, critical_deg: Floats) -> tuple[Floats, Floats]:
    """The phase and gain of L at this distance from -1. It is closed, unless it holds the origin too."""
    negated: Complexes = 1 - distance * _TURN * np.exp(1e-9j * np.linspace(1, -1, len(_TURN)))
    phases_deg = np.angle(negated, deg=True) + critical_deg[:, None]
    return broken(phases_deg), broken(np.tile(decibels(np.abs(negated)), (len(critical_deg), 1)))
