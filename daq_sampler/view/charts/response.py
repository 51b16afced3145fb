"""Bode and Nyquist charts of one output."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Self, TypeAlias

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.lines import nearest
from daq_sampler.response.table import (
    MOST_GUIDING_MARGIN_DEG,
    decibel_label,
    gain_unit,
    phases_deg,
    starting_turn_deg,
)
from daq_sampler.view.charts.chart import (
    BLUE,
    GREEN,
    ORANGE,
    SKY,
    Axis,
    Chart,
    Limits,
    Series,
    broken,
    limits_of,
    with_unit,
)

FrequencyUnit: TypeAlias = Literal["Hz", "rad/s"]
PER_HZ = {"Hz": 1.0, "rad/s": math.tau}

_CURVE_POINTS, _MOST_CURVE_POINTS = 200, 1_500
_LONGEST_STEP = 0.08
_FEW_TONES = 40
_BAR_IN_VIEW_DB, _BAR_IN_VIEW_DEG = 6.0, 30.0  # of a longer bar, only this much counts towards the axis limits
_ENDLESS_DB = 400.0


@dataclass(frozen=True, eq=False)
class Curve:
    """A response known at every frequency: the simulated plant's, or a fitted model's."""

    kind: Literal["true", "model"]
    frequencies_hz: Floats
    response: Complexes

    @classmethod
    def traced(cls, kind: Literal["true", "model"], response: Callable[[Floats], Complexes], tones_hz: Floats) -> Self:
        """Across the tones' band, with more points where the response moves fast, as at a sharp resonance."""
        grid_hz = np.union1d(np.geomspace(*band_hz(tones_hz), _CURVE_POINTS), tones_hz)
        values = response(grid_hz)
        while len(grid_hz) < _MOST_CURVE_POINTS:
            too_far = np.abs(np.diff(values)) > _LONGEST_STEP * np.abs(values[1:])
            too_far &= np.diff(grid_hz) > 1e-7 * grid_hz[1:]
            if not too_far.any():
                break
            grid_hz = np.union1d(grid_hz, np.sqrt(grid_hz[1:] * grid_hz[:-1])[too_far])
            values = response(grid_hz)
        return cls(kind, grid_hz, values)

    def phases_deg_along(self, tones_hz: Floats, tones_deg: Floats, margins_deg: Floats) -> Floats:
        """On the turn of the nearest tone. It breaks where the tones are too far apart to follow its turns."""
        phases = np.degrees(np.unwrap(np.angle(self.response)))
        usable = np.isfinite(tones_deg) & ~(margins_deg > MOST_GUIDING_MARGIN_DEG)
        if not usable.any():
            return phases + starting_turn_deg(phases[0])
        turns = np.rint((tones_deg[usable] - np.interp(tones_hz[usable], self.frequencies_hz, phases)) / 360)
        turns = turns[nearest(tones_hz[usable], self.frequencies_hz)]
        return np.where(np.diff(turns, prepend=turns[0]), np.nan, phases + 360 * turns)

    def series(self, x: Floats, y: Floats) -> Series:
        if self.kind == "true":
            return Series("line", ORANGE, 2, x, y, "true")
        return Series("dashed", GREEN, 2, x, y, "model")


def band_hz(tones_hz: Floats) -> Limits:
    """The tones with some room on each side."""
    room = max(1.01, (tones_hz[-1] / tones_hz[0]) ** 0.04) if len(tones_hz) > 1 else 2.0
    return float(tones_hz[0] / room), float(tones_hz[-1] * room)


@dataclass(frozen=True, eq=False)
class ResponseCharts:
    """G(0) has no place on a logarithmic axis, so the charts show the tones alone."""

    estimate: Estimate
    output: int
    planned_hz: Floats
    """The tones, which are known before there is an estimate."""
    curves: tuple[Curve, ...] = ()
    unit: FrequencyUnit = "Hz"
    is_of_rounds: bool = False
    """If so, no number of samples promises the first lines."""

    def magnitude(self) -> Chart:
        values = decibels(np.abs(self._response))
        low, high = (decibels(end[self.output, self._tones]) for end in self.estimate.magnitude_interval())
        curves = [decibels(np.abs(curve.response)) for curve in self.curves]
        limits = limits_of(*_in_view(values, low, high, _BAR_IN_VIEW_DB), *curves, least_span=0.5)
        axis = Axis(decibel_label(self.estimate, self.output), limits)
        ends = np.clip(low, values - _ENDLESS_DB, None), np.clip(high, None, values + _ENDLESS_DB)
        return self._bode("Magnitude", axis, values, *ends, curves)

    def phase(self) -> Chart:
        values, margin = (each[self._tones] for each in phases_deg(self.estimate, self.output))
        curves = [curve.phases_deg_along(self._tones_hz, values, margin) for curve in self.curves]
        low, high = values - margin, values + margin
        limits = limits_of(*_in_view(values, low, high, _BAR_IN_VIEW_DEG), *curves, least_span=2.0)
        return self._bode("Phase", Axis("phase (deg)", limits, "degrees"), values, low, high, curves)

    def nyquist(self) -> Chart:
        points = self._response
        series = [curve.series(curve.response.real, curve.response.imag) for curve in self.curves]
        outlines = ellipses(self.estimate, self.output)
        if len(points):
            series += self._joining_line(points.real, points.imag)
            series.append(Series("loops", BLUE, 1, broken(outlines.real), broken(outlines.imag), self._bars_label))
            series.append(Series("dots", BLUE, self._dot_size - 1, points.real, points.imag))
        shown = np.concatenate([points, *(curve.response for curve in self.curves)])
        shown = np.append(shown, 0) if len(shown) else shown
        unit = gain_unit(self.estimate, self.output)
        size = float(np.abs(shown[np.isfinite(shown)]).max(initial=0))
        shown = np.append(shown, outlines[np.abs(outlines) < 1.5 * size])
        x, y = (
            Axis(with_unit(name, unit), limits_of(part, least_span=0.1 * size))
            for name, part in (("Re G", shown.real), ("Im G", shown.imag))
        )
        return Chart("Nyquist", x, y, tuple(series), equal_scales=True, tones=(points.real, points.imag))

    @cached_property
    def _tones(self) -> slice:
        return slice(int(np.count_nonzero(self.estimate.frequencies_hz == 0)), None)

    @property
    def _tones_hz(self) -> Floats:
        return self.estimate.frequencies_hz[self._tones]

    @property
    def _response(self) -> Complexes:
        return self.estimate.response[self.output, self._tones]

    @property
    def _bars_label(self) -> str:
        return "95%" if self.estimate.method or np.isfinite(self.estimate.covariance[self.output]).any() else ""

    @property
    def _dot_size(self) -> int:
        return 7 if len(self.planned_hz) <= _FEW_TONES else 5 if len(self.planned_hz) <= 300 else 4

    def _bode(self, title: str, y: Axis, values: Floats, low: Floats, high: Floats, curves: list[Floats]) -> Chart:
        scale = PER_HZ[self.unit]
        first, last = (scale * end for end in band_hz(self.planned_hz))
        x = scale * self._tones_hz
        series = [c.series(scale * c.frequencies_hz, v) for c, v in zip(self.curves, curves, strict=True)]
        if len(x):
            cap = (last / first) ** 0.01 if len(x) <= _FEW_TONES else None
            series += self._joining_line(x, values)
            bars = Series(
                "bars", BLUE if cap else SKY, 1.5 if cap else 1, *_error_bars(x, low, high, cap), self._bars_label
            )
            series.insert(len(series) if cap else 0, bars)  # many of them would hide all else
            series.append(Series("dots", BLUE, self._dot_size, x, values, "estimate"))
        needed = 2 * len(self.planned_hz) + 1
        note = f"No estimate. It takes at least {needed:,} samples,\nspread widely enough to tell the tones apart."
        note = "No lines yet" if self.is_of_rounds else note
        axis = Axis(f"frequency ({self.unit})", (first, last), "log")
        return Chart(
            title, axis, y, tuple(series), "" if np.isfinite(self._response).any() else note, tones=(x, values)
        )

    def _joining_line(self, x: Floats, y: Floats) -> list[Series]:
        known = np.isfinite(y)  # an input may have only some of the lines
        return [] if self.curves else [Series("line", SKY, 1, x[known], y[known])]


def ellipses(estimate: Estimate, output: int) -> Complexes:
    """One row for each tone: the outline of its 95% region."""
    covariance, radius = estimate.covariance[output], np.sqrt(estimate.region_scale()[output])
    known = np.isfinite(covariance).all(axis=(1, 2)) & np.isfinite(radius) & (estimate.frequencies_hz > 0)
    variances, directions = np.linalg.eigh(covariance[known])
    half_axes = (directions[:, 0] + 1j * directions[:, 1]) * np.sqrt(np.maximum(variances, 0))
    angles = np.linspace(0, math.tau, 49 if len(covariance) <= _FEW_TONES else 21)
    outlines: Complexes = (radius[known, None] * half_axes) @ np.array([np.cos(angles), np.sin(angles)])
    return estimate.response[output, known, None] + outlines


def decibels(magnitude: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(np.maximum(magnitude, 0))


def _in_view(values: Floats, low: Floats, high: Floats, reach: float) -> tuple[Floats, Floats, Floats]:
    return values, np.maximum(low, values - reach), np.minimum(high, values + reach)


def _error_bars(x: Floats, low: Floats, high: Floats, cap: float | None) -> tuple[Floats, Floats]:
    strokes = [((x, x), (low, high))]
    if cap:
        strokes += [((x / cap, x * cap), (end, end)) for end in (low, high)]
    across, up = (np.vstack([np.column_stack(stroke[axis]) for stroke in strokes]) for axis in (0, 1))
    return broken(across), broken(up)
