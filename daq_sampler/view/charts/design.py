"""Charts of a schedule's design."""

from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.design.density import Density
from daq_sampler.view.charts.chart import (
    BLUE,
    FAINT,
    MUTED,
    ORANGE,
    PALE_ORANGE,
    Axis,
    Chart,
    Series,
    broken,
    limits_of,
    log_limits_of,
)
from daq_sampler.view.charts.curve import band_hz
from daq_sampler.view.charts.response import PER_HZ, FrequencyUnit
from daq_sampler.view.charts.sampling import rug, schedule_chart, steps
from daq_sampler.view.content.design import DesignScene
from daq_sampler.view.content.outline import Outline

_NO_TONES = "This schedule names no tones"
_SHARE = "share of samples (%)"
_FEW_TONES = 8
_CLUSTER_WIDTH = 0.006  # of the window


def density_chart(scene: DesignScene) -> Chart:
    """Where the instants lie, over where the best density would put them."""
    outline, density = scene.outline, scene.density
    if density is None:
        chart = schedule_chart(outline, outline.count)
        return replace(chart, title="Instants", series=(replace(chart.series[-1], label=""),))
    y, series = _stems(outline, density) if len(outline.instants_s) else _histograms(outline, density)
    remark = f"solved to within {100 * density.gap:.2g}%" if density.gap > 1e-3 else ""
    x = Axis("time (s)", (0.0, outline.window_s))
    return Chart("Instants and the optimal density", x, y, series, remark=remark)


def _histograms(outline: Outline, density: Density) -> tuple[Axis, tuple[Series, ...]]:
    shares = 100 * np.diff(outline.before_edge) / outline.count
    best = 100 * np.histogram(density.times_s, outline.edges_s, weights=density.weights)[0]
    return Axis(_SHARE, limits_of(shares, best, np.zeros(1))), (
        Series("area", PALE_ORANGE, 0, *steps(outline.edges_s, best), "optimal density"),
        Series("line", BLUE, 2, *steps(outline.edges_s, shares), "instants"),
    )


def _stems(outline: Outline, density: Density) -> tuple[Axis, tuple[Series, ...]]:
    width_s, count = _CLUSTER_WIDTH * outline.window_s, outline.count
    peaks_s, peaks = _clusters(density.times_s, 100 * density.weights, width_s)
    groups_s, shares = _clusters(outline.instants_s, np.full(count, 100 / count), width_s)
    top = float(max(peaks.max(), shares.max()))
    stems = broken(np.column_stack([peaks_s, peaks_s])), broken(np.column_stack([0 * peaks, peaks]))
    return Axis(_SHARE, (-0.15 * top, top), "positive"), (
        Series("bars", ORANGE, 3, *stems, "optimal density"),
        Series("bars", BLUE, 1.5, *rug(outline.instants_s, -0.15 * top, -0.04 * top), "instants"),
        Series("dots", BLUE, 7 if count <= 100 else 5, groups_s, shares, "share of instants"),
    )


def _clusters(times_s: Floats, weights: Floats, width_s: float) -> tuple[Floats, Floats]:
    """The middle and the total weight of each group of rising times too close to tell apart on a plot."""
    starts = [0]
    while (start := int(np.searchsorted(times_s, times_s[starts[-1]] + width_s, "right"))) < len(times_s):
        starts.append(start)
    totals = np.add.reduceat(weights, starts)
    return np.add.reduceat(weights * times_s, starts) / totals, totals


def leakage_chart(scene: DesignScene, unit: FrequencyUnit = "Hz") -> Chart:
    x_label, y_label = f"separation ({unit})", "share that leaks"
    if not (scene.own and scene.uniform):
        return Chart("Leakage", Axis(x_label), Axis(y_label), note=_NO_TONES)
    scale, tones_hz = PER_HZ[unit], scene.tones_hz
    series = [
        Series("dashed", MUTED, 1, scale * scene.uniform.separations_hz, scene.uniform.leakage, "uniform"),
        Series("line", BLUE, 1.5, scale * scene.own.separations_hz, scene.own.leakage, "schedule"),
    ]
    if len(tones_hz) <= _FEW_TONES:
        lines_hz = np.concatenate([-tones_hz, [0.0], tones_hz])
        apart_hz = np.unique(np.subtract.outer(tones_hz, lines_hz))
        apart_hz = apart_hz[apart_hz > 0]
        series.insert(0, Series("bars", ORANGE, 2, *rug(scale * apart_hz, -0.07, -0.01), "between lines"))
    x = Axis(x_label, (0.0, scale * float(scene.own.separations_hz[-1])))
    remark = "" if len(tones_hz) > _FEW_TONES else "matters where two lines lie that far apart"
    return Chart("Leakage", x, Axis(y_label, (-0.03, 1.0), "positive"), tuple(series), remark=remark)


def error_chart(scene: DesignScene, unit: FrequencyUnit = "Hz") -> Chart:
    title, x_label, y_label = "Error of each tone", f"frequency ({unit})", "RMS error / that with no leakage"
    if not (scene.own and scene.uniform):
        return Chart(title, Axis(x_label), Axis(y_label), note=_NO_TONES)
    x, own, uniform = PER_HZ[unit] * scene.tones_hz, scene.own.error_growth, scene.uniform.error_growth
    first, last = (PER_HZ[unit] * end for end in band_hz(scene.tones_hz))
    size = 8 if len(x) <= 40 else 5
    series = (
        Series("bars", FAINT, 1, broken(np.column_stack([x, x])), broken(np.column_stack([own, uniform]))),
        Series("crosses", MUTED, size, x, uniform, "uniform"),
        Series("dots", BLUE, size, x, own, "schedule"),
    )
    failing = [name for name, growth in (("This schedule", own), ("Uniform sampling", uniform)) if np.isnan(growth[0])]
    note = "\n".join(f"{name} cannot tell the tones apart" for name in failing)
    y = Axis(y_label, log_limits_of(own, uniform, np.ones(1), least_decades=0.08), "log")
    return Chart(title, Axis(x_label, (first, last), "log"), y, series, note)
