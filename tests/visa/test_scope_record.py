"""The scope chooses how many points its record has. The driver asks first, and makes do with the answer."""

import re

import numpy as np
import pytest

from daq_sampler import MISSED, DeviceError, check_loopback, check_rig, load_config, measure, open_run, run
from daq_sampler.config.examples import example_path
from daq_sampler.data.samples import Samples
from daq_sampler.testing import check_driver
from tests.visa.rigs import WIRE, capture, connected, rig_config, true_response, worst_error

CROWDED = {"samples": 6000}


def coarse_record(warnings):
    return next((warning for warning in warnings if warning.code == "coarse-record"), None)


def test_the_example_loses_nothing_on_7680_points(lab):
    lab.alter("scope", record_points=7680)
    config = load_config(example_path("visa-bench")).updated(design={"effort": 0.05})
    result = run(config, emulate=True)
    assert (result.estimate.complete, result.estimate.warnings) == (True, ())
    assert worst_error(config, result.estimate) < 0.002
    assert check_loopback(config, emulate=True).passed
    check_driver(config, emulate=True)


def test_a_measurement_loses_nothing_on_7680_points_and_holds_its_bias(lab):
    lab.alter("scope", record_points=7680)
    goal, safety = {"band_hz": [20.0, 5000.0], "uncertainty": 0.1}, {"peak_v": 3.0, "idle_v": 2.0}
    plant = {"numerator": [2e4], "denominator": [1.0, 2e4], "noise_std": 0.01}
    excitation = {"offset": 2.0, "ramp_s": None}
    config = rig_config("scope", measure=goal, safety=safety, excitation=excitation, plant=plant)
    stored = open_run(measure(config, emulate=True))
    assert (stored.conclusion.reached, len(stored.rounds) > 2, stored.samples().flags.any()) == (True, True, False)
    assert [lab.servers["generator"].messages.count(command) for command in ("*IDN?", "*RST", "OUTP1 0")] == [1, 1, 1]
    assert lab.servers["scope"].messages.count("*IDN?") == 1


@pytest.mark.parametrize("points", [500, 1000, 3840, 7680, 15_360, 16_000, 50_000, 64_516, 250_000])
def test_any_record_gives_the_nearest_points_with_their_true_times(lab, points):
    lab.alter("scope", record_points=points)
    lab.alter("generator", filter_delay_points=0.0)
    with connected(rig_config("scope", plant=WIRE, sampling={"tick_s": 1e-3})) as (rig, plan):
        (samples,) = capture(rig, plan)
        offset_s = np.abs(samples.times_s[:, 1] - plan.instants_s).max()
        assert offset_s <= min(1.001 / points, rig.driver.limits().max_offset_s)
    assert not samples.flags.any()
    on_grid = np.diff(samples.times_s[:, 1]) * points / 2.0
    np.testing.assert_allclose(on_grid, np.rint(on_grid), atol=1e-3)
    assert np.std(samples.values[:, 1] - plan.waveform.at(samples.times_s[:, 1])) < 0.004


@pytest.mark.parametrize("points", [1000, 7680])
def test_no_point_counts_twice_and_the_advice_ends_the_loss(lab, points):
    lab.alter("scope", record_points=points)
    config = rig_config("scope", sampling=CROWDED, plant={"noise_std": 0.05, "seed": 3})
    result = run(config, emulate=True)
    samples = open_run(result.path).samples()
    kept = samples.flags[:, 1] != MISSED
    assert np.diff(samples.times_s[kept, 1]).min() > 0.999 * 2.0 / points
    assert np.diff(samples.times_s[:, 1]).min() >= 0
    found = result.estimate
    # Least squares on N independent readings leaves noise x sqrt(4 / N) on a tone of 1 V.
    bars = found.relative_uncertainty[0] * np.abs(true_response(config, found.frequencies_hz))
    np.testing.assert_allclose(bars, 0.05 * np.sqrt(4 / kept.sum()), rtol=0.2)

    warning = coarse_record(found.warnings)
    assert f"{points:,} points" in warning.message
    assert f"{np.count_nonzero(~kept):,} of the 6,000" in warning.message
    gap_s, most = re.search(r"min_gap_s = (\S+), with at most ([\d,]+) samples", warning.remedy).groups()
    advised = config.updated(sampling={"min_gap_s": float(gap_s), "samples": int(most.replace(",", ""))})
    again = run(advised, emulate=True)
    assert not coarse_record(again.estimate.warnings)
    assert not open_run(again.path).samples().flags.any()


def test_check_tells_of_a_coarse_record_without_playing(lab):
    lab.alter("scope", record_points=7680)
    assert coarse_record(check_rig(rig_config("scope", sampling=CROWDED), emulate=True).warnings)
    assert lab.bench.triggers_s == []


@pytest.mark.parametrize(
    ("points", "tones_hz", "schedule", "message"),
    [
        (7680, [2000.0], None, r"7,680 points .* tones below 1920 Hz.* 2000 Hz\. Shorten sampling\.window_s"),
        (50, [1.3], None, "only 50 points"),
        (1000, [1.3], np.arange(8) * 256e-6, r"of the 8 instants .* Set sampling\.min_gap_s"),
    ],
)
def test_a_record_that_cannot_serve_is_refused_before_anything_plays(lab, points, tones_hz, schedule, message):
    lab.alter("scope", record_points=points)
    with pytest.raises(DeviceError, match=message):
        run(rig_config("scope", excitation={"frequencies_hz": tones_hz}), schedule=schedule, emulate=True)
    assert "OUTP1 1" not in lab.servers["generator"].messages


@pytest.mark.parametrize("points", [40, 7680])
def test_a_record_that_is_coarser_than_the_trial_is_not_lost(lab, points):
    with connected(rig_config("scope", plant=WIRE)) as (rig, plan):
        prepare = rig.driver.prepare
        rig.driver.prepare = lambda plan: (prepare(plan), setattr(lab.instrument("scope"), "record_points", points))
        samples = Samples.join(capture(rig, plan), 2)
        assert np.abs(samples.times_s - plan.instants_s[:, None]).max() <= rig.driver.limits().max_offset_s
    assert np.count_nonzero(samples.flags[:, 1] == 0) in (range(30, 41) if points == 40 else [len(samples)])


def test_the_trial_of_a_long_record_is_short(lab):
    config = rig_config("scope", excitation={"frequencies_hz": [0.13]}, sampling={"window_s": 190.0, "settle_s": 60.0})
    check_rig(config, emulate=True)
    assert 0 < lab.bench.now_s < 11
    assert lab.instrument("scope").state["span_s"] == 200
