"""Charts of one channel's samples against the fitted waveform."""

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.samples import CLIPPED, MISSED, Samples
from daq_sampler.response.estimate import Estimate
from daq_sampler.view.charts.chart import (
    BLUE,
    MUTED,
    SKY,
    VERMILION,
    Axis,
    Chart,
    Limits,
    Series,
    limits_of,
    with_unit,
)
from daq_sampler.view.content.scene import Experiment, Findings

# Counted in cycles of the highest tone. With more in view, the waveform becomes a smear.
_USUAL_CYCLES, _MOST_CYCLES = 30, 60
_POINTS_PER_CYCLE = 12
_FEWEST_IN_VIEW, _MOST_IN_VIEW = 12, 300


def signal_charts(findings: Findings, experiment: Experiment, channel: int) -> tuple[Chart, Chart]:
    """The samples, and the residuals."""
    estimate, top_hz = findings.estimate, experiment.tones_hz[-1]
    samples = _samples_chart(estimate, findings.recent, channel, top_hz, experiment.window_s)
    return samples, _residuals_chart(estimate, findings.overview or findings.recent, channel, samples, findings.stride)


def record_chart(findings: Findings, channel: int) -> Chart:
    """All of a record that has no tones to fit."""
    times_s, values, clipped = _readings(findings.overview or findings.recent, channel)
    name = findings.estimate.channels[channel]
    series = (
        Series("line", BLUE, 1, times_s, values),
        *_markers(times_s[clipped], values[clipped], clipped[clipped], ""),
    )
    return Chart(
        "Samples",
        Axis("time (s)", limits_of(times_s)),
        Axis(with_unit(name.name, name.unit), limits_of(values)),
        series,
    )


def _samples_chart(estimate: Estimate, recent: Samples, channel: int, top_hz: float, window_s: float) -> Chart:
    """The latest samples: as many as leave the waveform through them legible."""
    times_s, values, clipped = _readings(recent, channel)
    first_s, last_s = span_s = _span_s(times_s, top_hz, window_s)
    in_view = times_s >= first_s
    series = []
    fitted: Floats = np.empty(0)
    if len(estimate.frequencies_hz) and len(times_s):
        until_s = min(last_s, times_s[-1])
        grid_s = np.linspace(first_s, until_s, max(200, round(_POINTS_PER_CYCLE * top_hz * (until_s - first_s))))
        fitted = estimate.fitted(channel, grid_s)
        series.append(Series("line", SKY, 1.5, grid_s, fitted, "fit"))
    series += _markers(times_s[in_view], values[in_view], clipped[in_view])
    name = estimate.channels[channel]
    # An early fit can swing wildly between the samples, which must stay readable.
    shown = limits_of(values)
    reach = (shown[1] - shown[0]) / 2 if shown else 0.0
    limits = shown and limits_of(values, np.clip(fitted, shown[0] - reach, shown[1] + reach))
    y = Axis(with_unit(name.name, name.unit), limits)
    return Chart("Samples", Axis("time (s)", span_s), y, tuple(series), "" if len(times_s) else "No samples")


def _residuals_chart(estimate: Estimate, samples: Samples, channel: int, beside: Chart, stride: int) -> Chart:
    """What the fit leaves of `samples`, one in `stride` of those taken, over at least the time `beside` shows."""
    name = estimate.channels[channel]
    remarks = [f"1 in {stride:,}"] if stride > 1 else []
    if any(term.channel == name.name for term in estimate.nuisance):
        remarks.append("nuisance left in")
    label = with_unit(f"{name.name} − fit", name.unit)
    times_s, values, clipped = _readings(samples, channel)
    if not (len(estimate.frequencies_hz) and len(times_s)):
        return Chart("Residuals", Axis("time (s)"), Axis(label), note="Needs an estimate")
    residuals = values - estimate.fitted(channel, times_s)
    band = 2 * float(estimate.noise_std[channel])
    # Rounding errors are not worth magnifying.
    reach = np.nanmax([np.abs(residuals).max(), 1.3 * band, 1e-9 * np.abs(values).max()])
    x = Axis("time (s)", limits_of(times_s, np.array(beside.x.limits)))
    ends_s = np.tile(np.append(np.array(x.limits), np.nan), 2)
    series = (
        *_markers(times_s, residuals, clipped, label=""),
        Series("dashed", MUTED, 1, ends_s, np.repeat([band, -band], 3), "±2σ"),
    )
    y = Axis(label, limits_of(np.array([-reach, reach])))
    return Chart("Residuals", x, y, series, remark=", ".join(remarks))


def _readings(samples: Samples, channel: int) -> tuple[Floats, Floats, Bools]:
    flags, values = samples.flags[:, channel], samples.values[:, channel]
    taken = (flags & MISSED == 0) & np.isfinite(values)
    return samples.times_s[taken, channel], values[taken], flags[taken] & CLIPPED != 0


def _span_s(times_s: Floats, top_hz: float, window_s: float) -> Limits:
    if not len(times_s):
        return 0.0, min(window_s, _USUAL_CYCLES / top_hz)
    now_s = float(times_s[-1])
    length_s = _USUAL_CYCLES / top_hz
    if len(times_s) > _FEWEST_IN_VIEW:
        length_s = min(max(length_s, now_s - times_s[-_FEWEST_IN_VIEW]), _MOST_CYCLES / top_hz)
    if len(times_s) > _MOST_IN_VIEW:
        length_s = min(length_s, now_s - times_s[-_MOST_IN_VIEW])
    length_s = float(min(length_s, window_s))
    start_s = max(now_s - length_s, min(0.0, float(times_s[0])))
    return start_s, start_s + length_s


def _markers(times_s: Floats, values: Floats, clipped: Bools, label: str = "samples") -> list[Series]:
    size = 5 if len(times_s) <= 120 else 4 if len(times_s) <= _MOST_IN_VIEW else 2
    series = [Series("dots", BLUE, size, times_s[~clipped], values[~clipped], label)] if len(times_s) else []
    if clipped.any():
        series.append(Series("crosses", VERMILION, size + 3, times_s[clipped], values[clipped], "clipped"))
    return series
