"""Charts of a run's way through its schedule."""

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.response.estimate import Estimate
from daq_sampler.view.charts.chart import (
    BLUE,
    FAINT,
    MUTED,
    SKY,
    VERMILION,
    Axis,
    Chart,
    Series,
    broken,
    log_limits_of,
)
from daq_sampler.view.charts.curve import band_hz
from daq_sampler.view.charts.response import PER_HZ, FrequencyUnit
from daq_sampler.view.content.outline import Outline, Prediction
from daq_sampler.view.content.scene import History

_NOISE_FREE_PERCENT = 1e-6
_HOPELESS = 1e6


def schedule_chart(outline: Outline, stored: int) -> Chart:
    """Each instant if they are few, or else the rate."""
    x = Axis("time (s)", (0.0, outline.window_s))
    if len(outline.instants_s):
        waiting = Series("bars", FAINT, 1.5, *rug(outline.instants_s[stored:], 0, 1), "planned")
        taken = Series("bars", BLUE, 1.5, *rug(outline.instants_s[:stored], 0, 1), "taken")
        return Chart("Schedule", x, Axis("", (0.0, 1.0), "hidden"), (waiting, taken))
    planned, done = rates(outline, outline.count), rates(outline, stored)
    series = (
        Series("area", FAINT, 0, *steps(outline.edges_s, planned), "planned"),
        Series("area", BLUE, 0, *steps(outline.edges_s, done), "taken"),
    )
    remark = f"up to {float(f'{planned.max():.3g}'):,g} samples a second"
    return Chart("Schedule", x, Axis("", (0.0, float(planned.max())), "hidden"), series, remark=remark)


def rates(outline: Outline, first: int) -> Floats:
    """Samples a second in each bin, counting only the `first` so many."""
    return np.diff(np.minimum(outline.before_edge, first)) / np.diff(outline.edges_s)


def rug(instants_s: Floats, low: float, high: float) -> tuple[Floats, Floats]:
    return broken(np.column_stack([instants_s, instants_s])), broken(np.tile([low, high], (len(instants_s), 1)))


def steps(edges: Floats, heights: Floats) -> tuple[Floats, Floats]:
    return np.repeat(edges, 2)[1:-1], np.repeat(heights, 2)


def uncertainty_chart(
    estimate: Estimate, output: int, history: History, prediction: Prediction | None, target: float | None
) -> Chart:
    """The relative uncertainty of the worst and the median line, against what the schedule promised."""
    planned = prediction.counts.astype(float) if prediction else np.empty(0)
    # The axis starts where the tones begin to come apart.
    solvable = planned[np.median(prediction.variances, axis=1) * planned < _HOPELESS] if prediction else planned
    counts = np.array([*history.counts, estimate.samples], dtype=float)
    known = (counts[-1:] if prediction else counts) if len(estimate.frequencies_hz) else np.empty(0)
    x, label = (
        Axis("samples", log_limits_of(solvable, planned[-1:], known, least_decades=0.2), "log"),
        "RMS error of G (%)",
    )
    if not len(estimate.frequencies_hz):
        return Chart("Uncertainty", x, Axis(label, None, "log"), note="Needs an estimate")
    # All against the latest |G|: an early one can be far too large, which would make its error look small.
    with np.errstate(divide="ignore", invalid="ignore"):
        earlier = [errors[output] / np.abs(estimate.response[output]) for errors in history.errors]
    worst, median = _worst_and_median_percent(np.array([*earlier, estimate.relative_uncertainty[output]]))
    if not worst[-1] > _NOISE_FREE_PERCENT:
        note = "No noise to speak of" if worst[-1] >= 0 else "Not known: too few samples"
        return Chart("Uncertainty", x, Axis(label, None, "log"), note=note)
    series = [
        Series("line", BLUE, 2, counts, worst, "worst"),
        Series("line", SKY, 2, counts, median, "median"),
        Series("dots", BLUE, 7, counts[-1:], worst[-1:]),
        Series("dots", SKY, 7, counts[-1:], median[-1:]),
    ]
    promised: Floats = np.empty((2, 0))
    if prediction:
        promised = _worst_and_median_percent(predicted_uncertainty(estimate, output, prediction))
        name = "ideal" if prediction.is_ideal else "predicted"
        series.append(Series("dashed", MUTED, 1, broken(np.tile(planned, (2, 1))), broken(promised), name))
    goal = np.full(2, 100 * target if target else np.nan)
    if target and x.limits:
        series.append(Series("line", VERMILION, 1, np.array(x.limits), goal, "target"))
    # The first estimates can be off by orders of magnitude, which would flatten all that follows.
    ceiling = max(300.0, 3 * worst[-1])
    shown = [np.minimum(part, ceiling) for part in (worst, median, promised)]
    return Chart("Uncertainty", x, Axis(label, log_limits_of(*shown, goal, least_decades=0.7), "log"), tuple(series))


def line_uncertainty_chart(
    estimate: Estimate, output: int, planned_hz: Floats, goal: float | None, unit: FrequencyUnit = "Hz"
) -> Chart:
    """Of each line, against any target."""
    ends = PER_HZ[unit] * np.array(band_hz(planned_hz))
    label = "RMS error of G (%)" if estimate.inputs == 1 else "RMS error (% of largest G)"
    percent, target = 100 * estimate.scaled_uncertainty[output], np.full(2, 100 * (goal or np.nan))
    series = (
        Series("line", VERMILION, 1, ends, target, "target" if goal else ""),
        Series("dots", BLUE, 4, PER_HZ[unit] * estimate.frequencies_hz, percent, "lines"),
    )
    x = Axis(f"frequency ({unit})", (ends[0], ends[1]), "log")
    if len(percent) and np.all(percent <= _NOISE_FREE_PERCENT):
        return Chart("Uncertainty", x, Axis(label, None, "log"), note="No noise to speak of")
    limits = log_limits_of(np.maximum(percent, _NOISE_FREE_PERCENT), target / 5, 2 * target, least_decades=0.7)
    return Chart("Uncertainty", x, Axis(label, limits, "log"), series)


def _worst_and_median_percent(uncertainties: Floats) -> Floats:
    percent: Floats = 100 * np.array([uncertainties.max(axis=1), np.median(uncertainties, axis=1)])
    return percent


def predicted_uncertainty(estimate: Estimate, output: int, prediction: Prediction) -> Floats:
    """Of each line, were the noise found so far white and independent between channels. Shape (counts, lines)."""
    pair = [0, output + 1]
    with np.errstate(divide="ignore", invalid="ignore"):
        noise_to_signal = ((estimate.noise_std[pair, None] / estimate.amplitudes[pair]) ** 2).sum(axis=0)
        predicted: Floats = np.sqrt(prediction.variances[:, -len(noise_to_signal) :] * noise_to_signal)
    return predicted
