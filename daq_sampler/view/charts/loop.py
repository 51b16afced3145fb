"""The open loop around the point -1: Nyquist's plot and Nichols's chart."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from daq_sampler.view.charts.chart import FAINT, GREEN, VERMILION, Axis, Chart, Series, broken, limits_of
from daq_sampler.view.charts.response import ResponseCharts

if TYPE_CHECKING:
    from daq_sampler.jobs.analysis.margins import Loop

_TURN = np.exp(2j * np.pi * np.linspace(0, 1, 181))
_NICHOLS_DB = 40.0
_SENSITIVITIES_DB = (-6.0, -3.0, 0.0, 3.0, 6.0, 12.0)


def loop_charts(loop: "Loop") -> list[Chart]:
    """For a figure of two columns."""
    lines_hz = loop.open_loop.frequencies_hz
    open_loop, sensitivity = (ResponseCharts(each, 0, lines_hz) for each in (loop.open_loop, loop.sensitivity))
    charts = [
        _retitled(open_loop.magnitude(), "Open loop", "|L| (dB)"),
        _nyquist(open_loop, loop.modulus_margin),
        _retitled(open_loop.phase(), "Its phase", "phase (deg)"),
        _nichols(open_loop),
        _retitled(sensitivity.magnitude(), "Sensitivity", "|S| (dB)"),
    ]
    if not len(loop.controller.frequencies_hz):  # series injection
        return [*charts, _retitled(sensitivity.phase(), "Its phase", "phase (deg)")]
    chart = ResponseCharts(loop.controller, 0, lines_hz).magnitude()
    return [*charts, _retitled(chart, "Controller", chart.y.label.replace("G", "C", 1))]


def _retitled(chart: Chart, title: str, label: str) -> Chart:
    return replace(chart, title=title, y=replace(chart.y, label=label))


def _nyquist(charts: ResponseCharts, modulus_margin: float) -> Chart:
    whole, circle = charts.nyquist(), modulus_margin * _TURN - 1
    guides = (
        Series("line", FAINT, 1, _TURN.real, _TURN.imag),
        Series("dashed", GREEN, 1.5, circle.real, circle.imag, "modulus margin"),
        Series("crosses", VERMILION, 9, np.array([-1.0]), np.zeros(1), "−1"),
    )
    return replace(whole, x=Axis("Re L", (-2.2, 1.1)), y=Axis("Im L", (-1.6, 1.1)), series=guides + whole.series)


def _nichols(charts: ResponseCharts) -> Chart:
    """With the curves of constant |S|, around each point -1 that is in view."""
    magnitude, phase = charts.magnitude().tones, charts.phase().tones
    assert magnitude
    assert phase
    gains_db, phases_deg = magnitude[1], phase[1]
    in_view = np.abs(gains_db) <= _NICHOLS_DB
    # The turn in which the crossover lies is drawn around -180 degrees.
    phases_deg = phases_deg - 360 * np.floor(phases_deg[np.nanargmin(np.abs(gains_db))] / 360 + 1)
    low, high = limits_of(phases_deg[in_view], np.array([-270.0, -90.0])) or (-360.0, 0.0)
    critical_deg = np.arange(-180 + 360 * np.ceil((low + 180) / 360), high + 1, 360)
    contours = 1 + 10 ** (-np.array(_SENSITIVITIES_DB)[:, None] / 20) * -_TURN[1:-1]  # of -L
    across = np.vstack([np.angle(contours, deg=True) + centre for centre in critical_deg])
    up = np.tile(20 * np.log10(np.abs(contours)), (len(critical_deg), 1))
    series = (
        Series("line", FAINT, 1, broken(across), broken(up), "|S| −6 to 12 dB"),
        Series("crosses", VERMILION, 9, critical_deg, np.zeros(len(critical_deg)), "−1"),
        *(
            replace(each, x=phases_deg, label="")
            for each in charts.magnitude().series
            if each.style in ("line", "dots")
        ),
    )
    y = Axis("|L| (dB)", limits_of(gains_db[in_view], np.array([-10.0, 10.0])))
    return Chart("Nichols", Axis("phase (deg)", (low, high), "degrees"), y, series)
