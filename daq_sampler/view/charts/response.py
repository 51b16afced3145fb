"""The charts of one response, for the window, the report and the figures."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.estimation.numerics.fourier import highest_peaks
from daq_sampler.phrases import quantity
from daq_sampler.response.estimate import Estimate, has_unknown_delay, with_delay_errors
from daq_sampler.response.table import MOST_GUIDING_MARGIN_DEG, decibel_label, gain_unit, phases_deg
from daq_sampler.view.charts.chart import BLUE, Axis, Chart, Series, Tag, broken, guide, limits_of, pale, with_unit
from daq_sampler.view.charts.curve import Curve, band_hz

FrequencyUnit: TypeAlias = Literal["Hz", "rad/s"]
PER_HZ = {"Hz": 1.0, "rad/s": math.tau}
NO_PHASE = "No phase: the delay between the channels is unknown"

_FEW_TONES, _MANY_TONES = 40, 300
_BAR_IN_VIEW_DB, _BAR_IN_VIEW_DEG = 6.0, 30.0  # of a longer bar, only this much counts towards the axis limits
_ENDLESS_DB = 400.0
_MOST_UNWRAPPED_DEG = 720.0
_MOST_TAGS = 6


@dataclass(frozen=True)
class Pen:
    """How the lines of an estimate are told from those of others."""

    label: str = "estimate"
    colour: str = BLUE
    shape: int = 0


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
    pen: Pen = Pen()

    def bode(self) -> list[Chart]:
        """All that there is to show over frequency, from the top down."""
        charts = [self.magnitude(), None if has_unknown_delay(self.estimate) else self.phase()]
        return [*filter(None, [*charts, self.coherence() or self.levels()])]

    def magnitude(self) -> Chart:
        values = decibels(np.abs(self._response))
        low, high = (decibels(end[self.output, self._tones]) for end in self.estimate.magnitude_interval())
        curves = [decibels(np.abs(curve.response)) for curve in self.curves]
        limits = limits_of(*_in_view(values, low, high, _BAR_IN_VIEW_DB), *curves, least_span=0.5)
        axis = Axis(decibel_label(self.estimate, self.output), limits)
        ends = np.clip(low, values - _ENDLESS_DB, None), np.clip(high, None, values + _ENDLESS_DB)
        chart = self._with_bars("Magnitude", axis, values, *ends, curves)
        return replace(chart, remark=NO_PHASE) if has_unknown_delay(self.estimate) else chart

    def phase(self, *, may_wrap: bool = True) -> Chart:
        """Unwrapped, unless a dense response winds through so many turns that no single mode could be read."""
        if has_unknown_delay(self.estimate):
            return Chart("Phase", self._frequency_axis, Axis("phase (deg)"), note=NO_PHASE)
        values, margin = (each[self._tones] for each in phases_deg(self.estimate, self.output))
        curves = [curve.phases_deg_along(self._tones_hz, values, margin) for curve in self.curves]
        clear = values[np.isfinite(values) & ~(margin > MOST_GUIDING_MARGIN_DEG)]
        if may_wrap and len(clear) > _MANY_TONES and np.ptp(clear) > _MOST_UNWRAPPED_DEG:
            lowest = -135 if clear[0] > 135 else -225  # nothing flickers at 0 or 180 degrees
            values, *curves = ((each - lowest) % 360 + lowest for each in (values, *curves))
        low, high = values - margin, values + margin
        limits = limits_of(*_in_view(values, low, high, _BAR_IN_VIEW_DEG), *curves, least_span=2.0)
        return self._with_bars("Phase", Axis("phase (deg)", limits, "degrees"), values, low, high, curves)

    def coherence(self) -> Chart | None:
        if self.estimate.coherence is None:
            return None
        x, values = self._frequencies, self.estimate.coherence[self.output, self._tones]
        line = Series("line", self.pen.colour, 1, *_known(x, values))
        return Chart("Coherence", self._frequency_axis, Axis("coherence", (0.0, 1.0)), (line,), tones=(x, values))

    def levels(self) -> Chart | None:
        """The two parts of the standard error, where the plant distorts."""
        if self.estimate.relative_distortion is None or not np.any(self.estimate.relative_distortion > 0):
            return None
        total = with_delay_errors(self.estimate, counted=False).relative_uncertainty[self.output, self._tones]
        distortion = self.estimate.relative_distortion[self.output, self._tones]
        x, noise_db, distortion_db = self._frequencies, decibels(total**2 - distortion**2) / 2, decibels(distortion)
        series = (
            Series("crosses", pale(self.pen.colour), max(2, self._dot_size - 1), x, noise_db, "noise"),
            replace(self._dots(x, distortion_db), label="distortion"),
        )
        y = Axis("error (dB re |G|)", limits_of(noise_db, distortion_db, least_span=10.0))
        return Chart("Noise and distortion", self._frequency_axis, y, series, tones=(x, distortion_db))

    def nyquist(self, *, is_impedance: bool = False) -> Chart:
        """An impedance is drawn as electrochemists do, upside down and without the origin."""
        names = ("Re Z", "−Im Z") if is_impedance else ("Re G", "Im G")
        if has_unknown_delay(self.estimate):
            return Chart("Nyquist", Axis(names[0]), Axis(names[1]), note=NO_PHASE.replace(": ", ":\n"))
        points, outlines, *traces = (
            each.conj() if is_impedance else each
            for each in (self._response, ellipses(self.estimate, self.output), *(c.response for c in self.curves))
        )
        shown = np.concatenate([points, *traces])
        shown = shown[np.isfinite(shown)]
        size = float(np.abs(shown).max(initial=0))
        origin = shown[:1].real * is_impedance
        shown = np.concatenate([shown, origin, outlines[np.abs(outlines) < 1.5 * size]])
        unit, unit_size = _prefixed(gain_unit(self.estimate, self.output), size)
        x, y = (
            Axis(with_unit(name, unit), limits_of(part, least_span=0.1 * size), unit_size=unit_size)
            for name, part in zip(names, (shown.real, shown.imag), strict=True)
        )
        loops = Series("loops", self.pen.colour, 1, broken(outlines.real), broken(outlines.imag))
        curves = [curve.series(each.real, each.imag) for curve, each in zip(self.curves, traces, strict=True)]
        series = (guide([-10 * size, 10 * size], [0, 0]), *self._layers(points.real, points.imag, loops, curves))
        tags = frequency_tags(self._tones_hz, points)
        return Chart("Nyquist", x, y, series, equal_scales=True, tones=(points.real, points.imag), tags=tags)

    @cached_property
    def _tones(self) -> slice:
        return slice(int(np.count_nonzero(self.estimate.frequencies_hz == 0)), None)

    @property
    def _tones_hz(self) -> Floats:
        return self.estimate.frequencies_hz[self._tones]

    @property
    def _frequencies(self) -> Floats:
        return PER_HZ[self.unit] * self._tones_hz

    @property
    def _frequency_axis(self) -> Axis:
        if not len(self.planned_hz):
            return Axis(f"frequency ({self.unit})", None, "log")
        first, last = (PER_HZ[self.unit] * end for end in band_hz(self.planned_hz))
        return Axis(f"frequency ({self.unit})", (first, last), "log")

    @property
    def _response(self) -> Complexes:
        return self.estimate.response[self.output, self._tones]

    @property
    def _dot_size(self) -> int:
        return 7 if len(self.planned_hz) <= _FEW_TONES else 5 if len(self.planned_hz) <= _MANY_TONES else 2

    def _dots(self, x: Floats, y: Floats) -> Series:
        return Series("dots", self.pen.colour, self._dot_size, x, y, self.pen.label, self.pen.shape)

    def _with_bars(self, title: str, y: Axis, values: Floats, low: Floats, high: Floats, curves: list[Floats]) -> Chart:
        x = self._frequencies
        bars = Series(
            "bars", self.pen.colour, 1.5, broken(np.column_stack([x, x])), broken(np.column_stack([low, high]))
        )
        lines = [c.series(PER_HZ[self.unit] * c.frequencies_hz, v) for c, v in zip(self.curves, curves, strict=True)]
        needed = 2 * len(self.planned_hz) + 1
        note = f"No estimate. It takes at least {needed:,} samples,\nspread widely enough to tell the tones apart."
        note = "" if np.isfinite(self._response).any() else "No lines yet" if self.is_of_rounds else note
        return Chart(title, self._frequency_axis, y, self._layers(x, values, bars, lines), note, tones=(x, values))

    def _layers(self, x: Floats, y: Floats, errors: Series, curves: list[Series]) -> tuple[Series, ...]:
        """From the back. Many error bars would hide all else, and very many dots would hide a curve."""
        if not len(x):
            return tuple(curves)
        is_known = self.estimate.method or np.isfinite(self.estimate.covariance[self.output]).any()
        errors, dots = replace(errors, label="95%" if is_known else ""), self._dots(x, y)
        is_dense = len(x) > _MANY_TONES
        joining = [Series("line", dots.colour if is_dense else pale(dots.colour), 1, *_known(x, y))]
        if len(x) <= _FEW_TONES:
            return *(curves or joining), errors, dots
        errors = replace(errors, colour=pale(errors.colour), size=1)
        return (errors, dots, *(curves or joining)) if is_dense else (errors, *(curves or joining), dots)


def frequency_tags(lines_hz: Floats, points: Complexes, least_span: float = 0.0) -> tuple[Tag, ...]:
    """Of the lowest line, the top of each large arc or circle, the highest line, and others that lie far from those."""
    lines_hz, points = lines_hz[np.isfinite(points)], points[np.isfinite(points)]
    if not len(points):
        return ()
    span, tagged = np.max([np.ptp(points.real), np.ptp(points.imag), least_span]), [0]
    tops = highest_peaks(np.abs(points.imag), _MOST_TAGS // 2)
    for wanted in (*tops.tolist(), len(points) - 1, *[None] * _MOST_TAGS):
        distances = np.abs(points[:, None] - points[tagged]).min(axis=1)
        line = int(distances.argmax()) if wanted is None else wanted
        if distances[line] > (0.07 if line in tops else 0.25) * span and len(tagged) < _MOST_TAGS:
            tagged.append(line)
    tagged.sort(key=lambda line: line not in tops)  # the first get the nearest places
    # Around a sharp resonance, three digits do not tell the lines apart.
    digits = 3 if len({f"{f_hz:.3g}" for f_hz in lines_hz[tagged]}) == len(tagged) else 4
    return tuple(
        Tag(quantity(float(f"{lines_hz[k]:.{digits}g}"), unit="Hz"), [(points[k].real, points[k].imag)]) for k in tagged
    )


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


def _prefixed(unit: str, size: float) -> tuple[str, float]:
    """The unit in which this size reads best, and how large that is."""
    unit, unit_size = "Ω" if unit == "V/A" else unit, 1000.0 ** math.floor(math.log(size or 1, 1000))
    number, _, prefixed = quantity(unit_size, unit=unit).partition(" ")
    return (prefixed, unit_size) if number == "1" else (unit, 1.0)


def _known(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """An input may have only some of the lines."""
    return x[np.isfinite(y)], y[np.isfinite(y)]


def _in_view(values: Floats, low: Floats, high: Floats, reach: float) -> tuple[Floats, Floats, Floats]:
    return values, np.maximum(low, values - reach), np.minimum(high, values + reach)
