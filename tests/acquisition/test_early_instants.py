"""Abort levels watch the ramp and the settling, and nothing that is stored changes."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

import daq_sampler as daq
from daq_sampler.acquisition.early_instants import Shift, early_ticks, streams
from daq_sampler.constraints import Constraints
from daq_sampler.design.feasible import Feasible
from daq_sampler.jobs.devices import described_rig
from daq_sampler.jobs.rig.briefing import Briefing
from daq_simulator.driver import SimulatorDriver
from tests.acquisition.fakes import LIMITS, WAVEFORM
from tests.support import quick_config

LEVELS = {"abort_outside": {"y": [-2.0, 2.0]}}
READS_EARLY = replace(LIMITS, reads_before_window=True)
RULES, TICKS = Constraints(1e-3, 5000), np.array([0, 7, 4000])


def with_limits(monkeypatch, **changes):
    limits = SimulatorDriver.limits
    monkeypatch.setattr(SimulatorDriver, "limits", lambda driver: replace(limits(driver), **changes))


@pytest.mark.parametrize(
    ("limits", "first", "count"),
    [
        (READS_EARLY, -2000, 100),
        (LIMITS, -1500, 75),
        (replace(READS_EARLY, max_window_s=5.64), -640, 64),
        (replace(READS_EARLY, max_samples=13), -2000, 10),
        (replace(READS_EARLY, max_samples=4), -2000, 1),
    ],
)
def test_they_span_what_the_device_allows(limits, first, count):
    early = early_ticks(TICKS, RULES, limits, WAVEFORM)
    into_slot = early - np.linspace(first, 0, count, endpoint=False)
    assert (into_slot.min() >= 1, into_slot.max() <= -first / count / 2) == (True, True)
    assert len(np.unique(into_slot)) >= min(count, 5)
    assert np.array_equal(early, early_ticks(TICKS, RULES, limits, WAVEFORM))
    assert early.dtype == np.int64


@pytest.mark.parametrize("limits", [{"max_samples": 3}, {"max_window_s": 5.0}, {"latency_s": 5.0}])
def test_a_device_with_no_room_or_no_stream_gets_none(limits):
    assert early_ticks(TICKS, RULES, replace(READS_EARLY, **limits), WAVEFORM).tolist() == []


def test_even_on_a_coarse_tick_they_are_uneven():
    assert set(np.diff(early_ticks(TICKS, Constraints(0.02, 5000), READS_EARLY, WAVEFORM))) == {3, 4, 5}


@pytest.mark.parametrize(
    ("ticks", "rate_limits", "last"), [([9], (), -1), ([0], ((1, 2),), -2), ([0, 1, 2], ((4, 8),), -4)]
)
def test_they_come_as_close_to_the_window_as_the_rules_allow_and_never_into_it(ticks, rate_limits, last):
    rules, waveforms = (
        Constraints(0.02, 50, rate_limits=rate_limits),
        [replace(WAVEFORM, settle_s=0.02 * span) for span in range(1, 60)],
    )
    found = np.concatenate([early_ticks(np.array(ticks), rules, LIMITS, each) for each in waveforms])
    assert (found.max(), found.dtype) == (last, np.int64)


def test_a_device_streams_if_it_is_prompt_or_the_window_outlasts_its_latency():
    cases = [(1.0, 0.1), (1.1, 1.1), (1.1, 1.2)]
    assert [streams(replace(LIMITS, latency_s=late_s), window_s) for late_s, window_s in cases] == [True, False, True]


@settings(max_examples=100, deadline=None)
@given(st.integers(1, 40), st.integers(1, 12), st.integers(1, 600), st.integers(1, 30), st.integers(0, 300))
def test_they_keep_the_rules_with_any_schedule_and_leave_no_long_gap(gap, count, span, samples, start):
    rules = Constraints(1e-3, 30_000, gap, rate_limits=((count, span),))
    ticks = Feasible(rules).nearest(np.full(samples, start))
    joined = 2000 + np.concatenate([early_ticks(ticks, rules, READS_EARLY, WAVEFORM), ticks])
    assert replace(rules, last_tick=32_000).violation(joined) is None
    assert np.diff(joined, prepend=0).max() <= ticks[0] + span + 4 * max(10, gap, span / count + 1)


def test_they_take_the_tick_of_a_given_schedule():
    plan = described_rig(quick_config(safety=LEVELS)).plan(daq.Schedule(np.arange(9), 0.005, 2.0))
    assert -0.35 < plan.instants_s[0] <= -0.34
    assert not (plan.ticks % 50).any()


def test_a_shift_is_the_same_run_with_its_window_opened_early():
    waveform = replace(WAVEFORM, frequencies_hz=(1.3,), phases_rad=(0.4,))
    plan, times_s = daq.Plan(np.array([-12, -3, 0, 9]), 0.1, waveform), np.linspace(-3, 102, 999)
    assert Shift.of(plan, READS_EARLY) is Shift.of(replace(plan, ticks=plan.ticks[2:]), LIMITS) is None
    shifted = (shift := Shift.of(plan, LIMITS)).plan(plan)
    assert shifted.ticks.tolist() == [0, 9, 12, 21]
    assert shifted.waveform.at(times_s + 1.2) == pytest.approx(waveform.at(times_s), abs=1e-9)
    sampling = shift.config(quick_config(), shifted).sampling
    assert (sampling.window_s, sampling.settle_s, sampling.samples) == pytest.approx((3.2, 0.3, 4))
    assert shift.times_s(shifted.instants_s[:, None], plan.ticks)[:, 0].tolist() == plan.instants_s.tolist()
    assert shift.times_s(np.array([[1.25]]), plan.ticks[2:3])[0, 0] == pytest.approx(0.05)

    assert shift.playback(daq.Playback(shifted.waveform), waveform) == daq.Playback(waveform)
    rounded = replace(shifted.waveform, frequencies_hz=(1.25,))
    played = shift.playback(daq.Playback(rounded, daq.Hold(0.5, 0.1), timing_std_s=3.0), waveform)
    assert played.waveform.at(times_s) == pytest.approx(rounded.at(times_s + 1.2), abs=1e-9)
    assert (played.hold.period_s, played.hold.edge_s, played.timing_std_s) == pytest.approx((0.5, 0.4, 3.0))
    assert Shift(3, 0.1).plan(replace(plan, waveform=replace(waveform, settle_s=0.3))).waveform.settle_s == 0


def stored(tmp_path, config):
    run = daq.open_run(daq.run(config, path=tmp_path / "r.sqlite", overwrite=True))
    return run.setup, run.schedule.ticks.tolist(), run.samples()


@pytest.mark.parametrize(
    ("reads_early", "plant", "tolerance_v"),
    [
        (True, {"noise_std": 0.01, "coloured_noise_std": 0.01, "jitter_s": 1e-6, "drop_probability": 0.05}, 0),
        (False, {}, 1e-9),
    ],
)
@pytest.mark.parametrize("source", ["measured", "commanded"])
def test_what_is_stored_is_the_same(tmp_path, monkeypatch, reads_early, plant, tolerance_v, source):
    with_limits(monkeypatch, reads_before_window=reads_early)
    config = quick_config(plant=plant, estimation={"input": source})
    (*plain, expected), (*guarded, found) = (stored(tmp_path, each) for each in (config, config.updated(safety=LEVELS)))
    assert (guarded, found.times_s.tolist()) == (plain, expected.times_s.tolist())
    np.testing.assert_allclose(found.values, expected.values, atol=tolerance_v + 1e-12)


@pytest.mark.parametrize(("reads_early", "within_s"), [(True, (-35, -30)), (False, (-30, -29))])
def test_a_loud_plant_is_stopped_before_the_window(tmp_path, monkeypatch, reads_early, within_s):
    with_limits(monkeypatch, reads_before_window=reads_early)
    told, prepare = [], SimulatorDriver.prepare
    monkeypatch.setattr(SimulatorDriver, "prepare", lambda *given: told.append(given) or prepare(*given))
    config = quick_config(
        safety=LEVELS, excitation={"ramp_s": 5.0}, sampling={"settle_s": 30.0}, plant={"numerator": [900.0]}
    )
    with pytest.raises(daq.RunError, match="s, before the window, and must stay") as caught:
        daq.run(config, path=tmp_path / "r.sqlite")
    assert within_s[0] < float(str(caught.value).split(" at ")[1].split()[0]) < within_s[1]
    assert daq.open_run(caught.value.path).count == 0
    ((driver, plan),) = told
    assert driver.config.sampling.settle_s == plan.waveform.settle_s >= 0
    assert reads_early or 0 == plan.ticks[0] < plan.instants_s[-1] <= driver.config.sampling.window_s


@pytest.mark.parametrize("bias", [{"excitation": {"offset": 5.0}}, {"safety": {"idle_v": -1.0}}])
def test_a_biased_plant_has_until_the_window_to_come_within_its_levels(tmp_path, bias):
    centre_v = bias.get("excitation", {}).get("offset", 0.0)
    config = quick_config(**bias).updated(
        excitation={"amplitudes": 0.1}, safety={"abort_outside": {"y": [centre_v - 0.4, centre_v + 0.4]}}
    )
    assert daq.run(config, path=tmp_path / "r.sqlite").estimate.complete


@pytest.mark.parametrize(
    ("limits", "sampling", "whole", "words"),
    [
        ({}, {}, {}, "watched from the ramp up, with gaps of up to 0.01 s, and 2 s more"),
        ({}, {}, {"Level": "any"}, "0.01 s in the first round, and"),
        ({"reads_before_window": False}, {}, {}, "watched after the ramp up, with gaps of up to 0.05"),
        ({"reads_before_window": False}, {"settle_s": 0.0}, {}, "only in the window, with gaps of up to 0.05 s"),
        ({"max_window_s": 2.1}, {}, {}, r"watched from 0.09\d* s before the window, with gaps of up to 0.25"),
        ({"latency_s": 3.0}, {}, {}, "y outside -2 to 2; judged only after the window"),
    ],
)
def test_the_briefing_says_what_is_watched(monkeypatch, limits, sampling, whole, words):
    with_limits(monkeypatch, **limits)
    rig, schedule = (
        described_rig(quick_config(safety=LEVELS, sampling=sampling)),
        daq.Schedule(100 * np.arange(200), 1e-4, 2),
    )
    assert re.search(words, Briefing(rig, rig.plan(schedule).waveform, schedule, {}, ()).as_text(whole))
