"""Rounded stamps, clocks that wander, and readings that were not taken when they say."""

import re
from datetime import datetime, timedelta

import numpy as np
import pytest

import daq_sampler as daq
from tests.estimation.signals import EIGHT_HZ, Experiment, codes, estimated, instants, remembering_noise, tones, warning


@pytest.mark.parametrize(("rate_hz", "decimals"), [(256, 3), (777, 3), (2400, 3), (230, 2)])
@pytest.mark.parametrize("given", [True, False])
def test_rounded_stamps_of_even_samples_are_restored(rng, rate_hz, decimals, given):
    rig = Experiment.of(rng, np.arange(1500) / rate_hz, noise=(0.002, 0.002))
    result = daq.estimate((rig.t.round(decimals), rig.u, rig.y), frequencies_hz=rig.f_hz if given else None)
    assert rig.error(result) < 3e-3
    assert float(re.search(r"evenly spaced, at ([\d.]+) Hz", " ".join(result.notes))[1]) == pytest.approx(rate_hz, 1e-4)
    assert "timing" not in codes(result)


def test_rounded_stamps_are_restored_across_missing_rows(rng):
    rig = Experiment.of(rng, np.delete(np.arange(1500), rng.choice(1500, 100)) / 256, noise=(0.002, 0.002))
    rig.t = rig.t.round(3)
    assert rig.error(rig.default()) < 3e-3 < rig.error(rig.plain())


@pytest.mark.parametrize("given", [True, False])
def test_instants_that_really_lie_on_coarse_ticks_are_left_alone(rng, given):
    rig = Experiment.of(rng, (np.arange(1500) / 256).round(3), noise=(0.002, 0.002))
    result = daq.estimate(rig.arrays, frequencies_hz=rig.f_hz if given else None)
    assert "evenly" not in " ".join(result.notes)
    assert rig.error(result) < 3e-3


@pytest.mark.parametrize(
    "ahead_s",
    [lambda t: 2e-4 * (t - 1) ** 2, lambda t: 3e-3 * t + 1e-3 * t**2, lambda t: 5e-4 * np.sin(5 * t)],
    ids=["drift", "error and drift", "wander"],
)
def test_a_clock_that_wanders_is_followed(rng, ahead_s):
    times_s = instants(rng, 800)
    rig = Experiment.of(rng, times_s + ahead_s(times_s), noise=(0.002, 0.002))
    rig.t = times_s
    result = rig.default()
    assert codes(result) == {"clock-error"}
    assert "wander" in warning(result, "clock-error")
    assert rig.distances(result).max() < 15
    np.testing.assert_allclose(result.noise_std, 0.002, rtol=0.1)
    assert np.std(result.fitted(1, rig.t) - rig.y) < 0.0025


def test_slow_noise_in_the_input_is_not_taken_for_wander(rng):
    for _ in range(8):
        rig = Experiment.of(rng, instants(rng, 300), np.array([0.6, 1.3, 2.2]))
        rig.u += 0.02 * remembering_noise(rng, rig.t, 0.3)
        assert "clock-error" not in codes(rig.default())


@pytest.mark.parametrize("jitter_s", [2e-5, 3e-4, 3e-3])
@pytest.mark.parametrize("shared_clock", [False, True])
def test_jitter_raises_timing_with_its_size(rng, jitter_s, shared_clock):
    times_s = instants(rng, 1500, 10.0)
    rig = Experiment.of(rng, times_s + rng.normal(0, jitter_s, 1500), EIGHT_HZ[:6], (1e-4, 1e-4))
    rig.t = times_s
    result = estimated(rig.recording(shared_clock=shared_clock))
    size, unit = re.search(r"about ([\d.]+) (.s) rms", warning(result, "timing")).groups()
    assert float(size) * {"ms": 1e-3, "µs": 1e-6}[unit] == pytest.approx(jitter_s, rel=0.25)
    assert rig.distances(result).max() < 15


def test_a_shared_clock_that_slips_is_a_timing_fault(rng):
    rig = Experiment.of(rng, instants(rng, 800), noise=(0.002, 0.002))
    rig.t = rig.t * 1.0002
    assert "timing" in codes(estimated(rig.recording(shared_clock=True)))


def test_noise_that_follows_the_signal_itself_is_no_timing_fault(rng):
    rig = Experiment.of(rng, instants(rng, 1500))
    rig.y *= 1 + rng.normal(0, 0.05, 1500)
    assert "timing" not in codes(rig.default())


def test_with_a_commanded_input_late_readings_widen_the_error_bars(rng):
    times_s, truth = instants(rng, 1500), 1 / (1 + 1j * EIGHT_HZ / 20)
    y = tones(times_s + rng.uniform(0, 1e-3, 1500), EIGHT_HZ, truth)
    rig = Experiment(times_s, EIGHT_HZ, tones(times_s, EIGHT_HZ, np.ones(8)), y, truth)
    result = estimated(rig.recording(input_measured=False, shared_clock=True))
    assert "timing" in codes(result)
    assert rig.distances(result).max() < 15 < 1000 < rig.distances(rig.plain(input_measured=False)).max()


@pytest.mark.parametrize("form", ["M8[ns]", "M8[us]", "M8[ms]", "m8[ms]", "datetime", "timedelta"])
def test_dates_and_durations_are_taken_as_such(rng, form):
    rig = Experiment.of(rng, instants(rng, 200, tick_s=1e-3))
    spans = np.rint(rig.t * 1e3).astype("m8[ms]")
    times = {
        "datetime": [datetime(2026, 5, 10, 23, 59, 59) + timedelta(seconds=t) for t in rig.t],
        "timedelta": [timedelta(seconds=t) for t in rig.t],
        "m8[ms]": spans,
    }.get(form)
    times = (np.datetime64("2026-05-10") + spans).astype(form) if times is None else times
    result = daq.estimate((times, rig.u, rig.y), frequencies_hz=rig.f_hz, plain=True)
    np.testing.assert_allclose(result.response, rig.plain().response, rtol=1e-9)
