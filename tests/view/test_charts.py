import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, strategies as st

from daq_sampler.data.samples import CLIPPED, MISSED
from daq_sampler.data.schedule import Schedule
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.runfile.reader import open_run
from daq_sampler.view.charts.curve import Curve
from daq_sampler.view.charts.design import density_chart, error_chart
from daq_sampler.view.charts.response import ResponseCharts
from daq_sampler.view.charts.sampling import predicted_uncertainty, schedule_chart, uncertainty_chart
from daq_sampler.view.charts.signals import signal_charts
from daq_sampler.view.charts.ticks import ticks_for
from daq_sampler.view.content.design import DesignScene, spectral_window
from daq_sampler.view.content.outline import Outline, Prediction
from daq_sampler.view.content.scene import Experiment, Findings, History
from tests.view.rigs import estimate_of


def labelled(chart, label):
    (series,) = (series for series in chart.series if series.label == label)
    return series


def random_schedule(count, tones_hz=()):
    ticks = np.sort(np.random.default_rng(1).choice(10**7, count, replace=False))
    return Schedule(ticks, 1e-6, 10.0, tuple(tones_hz))


def read_label(label):
    text = label.translate(str.maketrans("−", "-", ","))
    if text[-1] in "⁰¹²³⁴⁵⁶⁷⁸⁹":
        mantissa, _, power = text.rpartition("×")
        text = f"{mantissa or 1}e{power[2:].translate(str.maketrans('⁻⁰¹²³⁴⁵⁶⁷⁸⁹', '-0123456789'))}"
    return float(text)


@given(st.sampled_from(["linear", "log", "degrees"]), st.floats(-12, 12), st.floats(-7, 1.2), st.integers(3, 20))
def test_ticks_are_few_in_range_and_read_true(scale, start, width, most):
    low = 10**start
    high = low * 10 ** (10**width)
    low, high = (-high, -low) if scale != "log" and most % 2 else (low, high)
    ticks = ticks_for(scale, low, high, most)
    assert 1 <= len(ticks.values) <= most + 2
    slack = 1e-6 * (high - low)
    assert all(low - slack <= value <= high + slack for value in ticks.values)
    assert [read_label(label) for label in ticks.labels] == pytest.approx(ticks.values, rel=1e-11, abs=0)


def test_usual_ticks():
    assert ticks_for("log", 0.9, 120, 8).labels == ["1", "2", "5", "10", "20", "50", "100"]
    assert ticks_for("log", 4, 13, 7).labels == ["4", "6", "8", "10", "12"]
    assert ticks_for("degrees", -200, 10, 5).labels == ["−180", "−135", "−90", "−45", "0"]


def test_bode_bars_are_the_intervals():
    found = estimate_of([1.0, 3.0], [10, -0.1j], noise=(0.0, 0.1))
    charts = ResponseCharts(found, 0, found.frequencies_hz, unit="rad/s")
    dots, bars = labelled(charts.magnitude(), "estimate"), labelled(charts.magnitude(), "95%")
    assert dots.x == pytest.approx([math.tau, 3 * math.tau])
    assert dots.y == pytest.approx([20, -20], abs=1.5)
    assert 10 ** (bars.y[3:5] / 20) == pytest.approx(np.array(found.magnitude_interval())[:, 0, 1])
    assert np.radians(labelled(charts.phase(), "95%").y[3:5]) == pytest.approx(
        np.array(found.phase_interval_rad())[:, 0, 1]
    )


def test_ellipses_lie_at_the_95_percent_radius():
    covariance = np.array([[4.0, 1.5], [1.5, 1.0]]) * 1e-4
    found = replace(estimate_of([1.0], [1j], count=50_000), covariance=covariance[None, None])
    loop = labelled(ResponseCharts(found, 0, found.frequencies_hz).nyquist(), "95%")
    errors = np.column_stack([loop.x - found.response[0, 0].real, loop.y - found.response[0, 0].imag])[:-1]
    assert np.einsum("ki,ij,kj->k", errors, np.linalg.inv(covariance), errors) == pytest.approx(5.991, rel=1e-3)


def test_phase_is_unwrapped_past_a_tone_lost_in_noise():
    tones_hz = np.arange(1.0, 13.0)
    gains = np.exp(-1j * np.radians(70 * tones_hz))
    gains[5] *= -1e-4
    phases = labelled(ResponseCharts(estimate_of(tones_hz, gains), 0, tones_hz).phase(), "estimate").y
    assert np.delete(phases, 5) == pytest.approx(np.delete(-70 * tones_hz, 5), abs=1)


@pytest.mark.parametrize(
    ("response", "start_deg"),
    [
        (lambda s: s**2 / (s**2 + 2 * s + 900), 180),  # an accelerance
        (lambda s: s**2 / (s**2 + 2 * s + 900) * np.exp(0.02j), 180),
        (lambda s: 1 / s**2 * np.exp(-0.02j), -180),  # a mass
        (lambda s: -1 / (1 + s / 50) * np.exp(0.05j), -180),  # an inverting amplifier
        (lambda s: 900 / (s**2 + 2 * s + 900), 0),
    ],
)
def test_the_phase_starts_on_the_turn_that_goes_with_the_slope(response, start_deg):
    tones_hz = np.geomspace(2, 90, 12)
    curve = Curve.of_model(lambda f_hz: response(1j * f_hz), tones_hz)
    found = estimate_of(tones_hz, response(1j * tones_hz), noise=(0, 1e-7))
    assert ResponseCharts(found, 0, tones_hz).phase().tones[1][0] == pytest.approx(start_deg, abs=5)
    assert curve.phases_deg_along(*np.empty((3, 0)))[0] == pytest.approx(start_deg, abs=5)


def test_a_curve_breaks_to_stay_with_sparse_tones():
    tones_hz = np.array([1.0, 9.0, 31.0])
    curve = Curve.of_truth(lambda f: np.exp(-1j * np.radians(50 * f)), tones_hz)
    found = estimate_of(tones_hz, np.exp(-1j * np.radians(50 * tones_hz)))
    chart = ResponseCharts(found, 0, tones_hz, (curve,)).phase()
    true, phases = labelled(chart, "true"), labelled(chart, "estimate").y
    assert phases == pytest.approx([-50, -90, -110], abs=1)
    assert true.y[np.isin(true.x, tones_hz)] == pytest.approx(phases, abs=1)
    assert np.isnan(true.y).sum() == 2


def test_a_model_is_drawn_on_the_same_turn_as_the_true_curve():
    tones_hz = np.array([1.0, 9.0])
    true = Curve.of_truth(lambda f: np.exp(1j * np.radians(130 - 50 * (f - 1))), tones_hz)
    model = Curve.of_model(lambda f: np.exp(1j * np.radians(140 - 50 * (f - 1))) / f**20, tones_hz)
    chart = ResponseCharts(estimate_of(tones_hz, [1, 1]), 0, tones_hz, (true, model)).phase()
    assert len(true.frequencies_hz) != len(model.frequencies_hz)
    model_deg, true_deg = (each.y[each.x == 1.0] for each in (labelled(chart, "model"), labelled(chart, "true")))
    assert model_deg - true_deg == pytest.approx([10])


def test_a_sharp_resonance_is_traced_to_its_peak():
    curve = Curve.of_truth(lambda f: 1 / (1 - (f / 7) ** 2 + 2e-4j * f / 7), np.array([1.0, 100.0]))
    assert np.abs(curve.response).max() == pytest.approx(5000, rel=0.01)


def test_a_real_rig_gets_no_true_curve(paper_run):
    experiment = Experiment.of(open_run(paper_run.path))
    (curve,) = experiment.true_curves(0)
    assert curve.response == pytest.approx(2 / (2j * np.pi * curve.frequencies_hz + 1) ** 2)
    assert replace(experiment, setup=replace(experiment.setup, origin="hardware")).true_curves(0) == ()


def test_a_rig_is_named_by_its_models(paper_run):
    experiment = Experiment.of(open_run(paper_run.path))
    device = {"generator model": "G1", "generator address": "A", "u meter model": "M2", "y meter model": "M2"}
    assert replace(experiment, setup=replace(experiment.setup, origin="hardware"), device=device).rig.endswith(
        ": G1, M2"
    )


def test_the_prediction_matches_the_scatter_of_repeated_runs():
    tones_hz, gains, schedule = np.array([1.0, 1.07, 4.0]), np.array([2, 0.5j, -1]), random_schedule(300)
    prediction = Prediction.of(Outline.of(schedule, 3), tones_hz)
    whole = estimate_of(tones_hz, gains, noise=(0.01, 0.02), times_s=schedule.instants_s)
    stage = int(np.searchsorted(prediction.counts, 150))
    times_s = schedule.instants_s[: prediction.counts[stage]]
    runs = [estimate_of(tones_hz, gains, noise=(0.01, 0.02), times_s=times_s, seed=k).response[0] for k in range(300)]
    scatter = np.sqrt(np.mean(np.abs(np.array(runs) / gains - 1) ** 2, axis=0))
    assert predicted_uncertainty(whole, 0, prediction)[stage] == pytest.approx(scatter, rel=0.15)


def test_a_long_uniform_schedule_is_thinned_without_aliasing():
    schedule = Schedule(np.arange(1_000_000), 1e-5, 10.0)
    outline = Outline.of(schedule, 2)
    assert sum(map(len, outline.stage_instants_s)) < 100_000
    assert Prediction.of(outline, np.array([1000.0, 5000.0])).variances[-1] == pytest.approx(
        [1e-6, 4e-6, 4e-6], rel=0.03
    )


def test_the_replayed_history_follows_the_prediction(resonant_run):
    stored = open_run(resonant_run.path)
    experiment = Experiment.of(stored)
    history, prediction = (
        History.replayed(stored.recording, experiment.outline),
        Prediction.of(experiment.outline, experiment.tones_hz),
    )
    chart = uncertainty_chart(estimate(stored, plain=True), 1, history, prediction, None)
    worst, predicted = labelled(chart, "worst"), labelled(chart, "predicted").y[: len(prediction.counts)]
    late = worst.x > 600
    assert late.sum() > 10
    assert worst.y[late] == pytest.approx(np.interp(worst.x[late], prediction.counts, predicted), rel=0.1)


def test_the_history_stays_small_and_spans_the_run():
    history, found = History(), estimate_of([1.0], [1])
    for count in np.geomspace(3, 1e8, 5000).astype(int):
        history.add(replace(found, samples=count))
    assert len(history.counts) <= 200
    assert history.counts[0] == 3
    assert history.counts[-1] > 5e7


def test_missed_samples_are_left_out_and_clipped_ones_marked(paper_run):
    stored = open_run(paper_run.path)
    samples = stored.samples()
    samples.flags[3, 1], samples.values[3, 1], samples.flags[7, 1] = MISSED, 1e9, CLIPPED
    waveform, residuals = signal_charts(Findings(paper_run.estimate, samples), Experiment.of(stored), 1)
    assert len(labelled(waveform, "samples").x) == 48
    assert labelled(waveform, "clipped").x == [samples.times_s[7, 1]]
    assert waveform.y.limits[1] < 3
    assert residuals.series[0].y.std() == pytest.approx(0.005, rel=0.4)


@pytest.mark.parametrize(("count", "stored"), [(50, 20), (5000, 1234)])
def test_the_schedule_shows_what_has_been_taken(count, stored):
    chart = schedule_chart(Outline.of(random_schedule(count), 2), stored)
    taken = labelled(chart, "taken")
    assert (len(taken.x) / 3 if count == 50 else np.trapezoid(taken.y, taken.x)) == pytest.approx(stored)


@pytest.mark.parametrize("reach_hz", [3.0, 500.0])
def test_leakage_is_the_direct_sum(reach_hz):
    instants_s = random_schedule(60).instants_s
    separations_hz, leakage = spectral_window(instants_s, 10.0, reach_hz)
    direct = np.abs(np.exp(2j * np.pi * np.outer(separations_hz, instants_s)).mean(axis=1))
    assert leakage == pytest.approx(direct, abs=0.01)
    assert separations_hz[-1] == pytest.approx(reach_hz, rel=0.01)


def test_uniform_sampling_is_shown_to_alias():
    scene = DesignScene.of(random_schedule(101, (1.0, 9.0)), Path("s.json"))
    assert scene.uniform.information == 0
    assert scene.own.information > 0.9
    assert scene.uniform.leakage[np.abs(scene.uniform.separations_hz - 10) < 0.1].max() > 0.99
    assert error_chart(scene).note == "Uniform sampling cannot tell the tones apart"
    chart = density_chart(scene)
    assert np.nansum(labelled(chart, "optimal density").y) == pytest.approx(100)
    assert labelled(chart, "share of instants").y.sum() == pytest.approx(100)
