"""Which records are even and periodic, and what their lines are."""

import os
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from daq_sampler.data.samples import Samples, default_channels
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.estimation.spectral.record import find_periodic
from tests.estimation.spectral.records import multisine, random_phases, recording, tones

GRIDS = {
    "full": np.arange(1, 241),
    "band": np.arange(40, 130),
    "odd": np.arange(1, 200, 2),
    "log": np.unique(np.geomspace(1, 300, 25).round().astype(int)),
    "three": np.array([3, 7, 31]),
}


def lines_found(u, rate_hz=1000.0, tones_hz=(), times_s=None):
    record = find_periodic(recording(np.arange(len(u)) / rate_hz if times_s is None else times_s, u, u, tones_hz))
    return record and np.array(record.frequencies_hz)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("count", [1000, 1001, 1004, 1030, 1400, 2000, 2999, 7250])
def test_lines_are_found_with_noise_and_a_broken_last_period(grid, count):
    rng, harmonics = np.random.default_rng(count), GRIDS[grid]
    u = multisine(harmonics, random_phases(rng, len(harmonics)) * rng.uniform(0.3, 1, len(harmonics)), 1000, count)
    np.testing.assert_allclose(lines_found(2 + u + rng.normal(0, 0.002 * u.std(), count)), harmonics, rtol=1e-12)


@pytest.mark.parametrize("periods", [1, 3])
def test_lines_are_found_at_20_db(periods):
    rng, harmonics = np.random.default_rng(0), GRIDS["full"]
    u = multisine(harmonics, random_phases(rng, 240), 1000, 1000 * periods)
    np.testing.assert_allclose(lines_found(u + rng.normal(0, 0.05 * 1000**0.5, len(u))), harmonics)


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("periods", [1, 2])
def test_an_actuators_harmonics_are_not_lines(grid, periods):
    rng, harmonics = np.random.default_rng(1), GRIDS[grid]
    u = multisine(harmonics, random_phases(rng, len(harmonics)), 2000, 2000 * periods)
    u /= u.std()
    found = lines_found(u + 0.01 * u**2 - 0.005 * u**3 + rng.normal(0, 1e-4, len(u)), 2000)
    np.testing.assert_allclose(found, harmonics)


def test_a_weaker_band_of_tones_is_not_taken_for_harmonics():
    harmonics = np.arange(1, 61)
    u = multisine(harmonics, random_phases(np.random.default_rng(0), 60) * np.where(harmonics < 9, 1, 0.04), 1000)
    np.testing.assert_allclose(lines_found(u.round(6)), harmonics)


def test_a_binary_sequence_has_every_line():
    from scipy.signal import max_len_seq

    np.testing.assert_allclose(lines_found(max_len_seq(9)[0] - 0.5, 511), np.arange(1, 256))


@pytest.mark.parametrize("count", [1000, 1250, 3100])
def test_three_periods_together_are_a_whole_number_of_samples(count):
    rng, times_s, tones_hz = np.random.default_rng(2), np.arange(count) / 1000, 3.0 * np.arange(1, 61)
    u = tones(times_s, tones_hz, random_phases(rng, 60)) + rng.normal(0, 0.01, count)
    np.testing.assert_allclose(lines_found(u), tones_hz)
    assert find_periodic(recording(times_s, u, u, tones_hz)).bins.periods == 3 * (count // 1000)


@pytest.mark.parametrize("count", [1, 3, 12, 60, 250])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_tones_that_do_not_repeat_are_never_taken_for_a_grid(count, noise):
    for seed in range(12):
        rng, times_s = np.random.default_rng([seed, count]), np.arange(1000) / 1000
        tones_hz = np.sort(rng.uniform(2, 300, count)) if seed % 2 else (1 + np.arange(count)) * rng.uniform(1.05, 1.6)
        u = tones(times_s, tones_hz, random_phases(rng, count)) + rng.normal(0, noise, 1000)
        found = lines_found(u)
        # A record of a regular grid may well hold a period, to within a fraction of a sample.
        tolerance_hz = 0.2 if count > 30 else 0.03
        assert found is None or (len(found) == count and np.abs(found - tones_hz).max() < tolerance_hz), seed


def test_the_leakage_of_a_few_tones_is_not_taken_for_lines_of_a_period():
    times_s, tones_hz = np.arange(1024) / 1024, [7, 19.3, 41.7]
    for seed in [*range(40), 215, 321, 956]:  # the last three nearly repeat
        rng = np.random.default_rng(seed)
        u = tones(times_s, tones_hz, random_phases(rng, 3)) + rng.normal(0, 1e-3, 1024)
        assert lines_found(u, 1024) is None, seed


@pytest.mark.parametrize("slope", [0, 0.5, 1])
def test_one_period_on_another_clock_keeps_its_lines(slope):
    rng, times_s, harmonics = np.random.default_rng(0), np.arange(1000) / 1000, np.arange(1, 61)
    for phases in (random_phases(rng, 60), np.exp(-1j * np.pi * harmonics**2 / 60)):
        u = tones(times_s * 1.0001, harmonics, phases / harmonics**slope) + rng.normal(0, 1e-4, 1000)
        np.testing.assert_allclose(lines_found(u), harmonics)


@pytest.mark.parametrize("kind", ["noise", "walk", "step", "impulse", "constant", "lost"])
def test_other_inputs_have_no_period(kind):
    noise, rows = np.random.default_rng(0).normal(size=2000), np.arange(2000)
    signals = {"noise": noise, "walk": noise.cumsum(), "step": 1.0 * (rows > 700), "impulse": 1.0 * (rows == 9)}
    assert lines_found((signals | {"constant": 0 * noise + 3, "lost": noise * np.nan})[kind]) is None


@pytest.mark.parametrize("style", ["%.2f", "%.4g", "%.6g"])
@pytest.mark.parametrize("count", [2048, 5000])
def test_tones_typed_to_a_few_digits_become_the_exact_harmonics(style, count):
    rng, harmonics = np.random.default_rng(3), np.arange(1, 300, 3)
    u, exact_hz = multisine(harmonics, random_phases(rng, 100), 2048, count), harmonics * 1600 / 2048
    found = lines_found(u + rng.normal(0, 0.01, count), 1600, [float(style % f_hz) for f_hz in exact_hz])
    np.testing.assert_allclose(found, exact_hz, rtol=1e-12)


def test_stated_tones_need_a_whole_period_and_a_bin_each():
    times_s = np.arange(900) / 100
    for tones_hz in ([1.3, 2.1], [2.0, 98.0], [2.0, 50.0], [2.0, 100.0], [2**0.5, np.pi]):
        assert lines_found(tones(times_s, tones_hz, np.ones(2)), 100, tones_hz) is None
    assert lines_found(tones(times_s, [1.25, 2.5], np.ones(2)), 100, [1.25, 2.5]).tolist() == [1.25, 2.5]


@pytest.mark.parametrize(
    ("stamp", "even"),
    [
        (lambda t: t.astype(np.float32), True),
        (lambda t: (t + 100).astype(np.float32), True),
        (lambda t: t + 1.7e9, True),
        (lambda t: np.cumsum(np.full(len(t), 1 / 300)), True),
        (lambda t: t.round(4), False),
        (lambda t: t + (t > 7) / 300, False),
        (lambda t: t * (1 + 1e-6 * t), False),
        (lambda t: 0 * t, False),
        (lambda t: np.where(t == 1, np.nan, t), False),
    ],
)
@pytest.mark.parametrize("block_rows", [2, 701, 10_000])
def test_only_floating_point_rounding_is_even(stamp, even, block_rows):
    times_s, tones_hz = np.arange(3000) / 300, [0.1, 7.3, 141.9]
    u = tones(times_s, tones_hz, np.ones(3))
    assert bool(find_periodic(recording(stamp(times_s), u, u, tones_hz, block_rows))) == even


def test_uneven_instants_are_refused_at_the_first_block():
    def blocks():
        yield Samples.of(np.sort(np.random.default_rng(0).random(100)), np.zeros((100, 2)))
        raise AssertionError("read on")

    assert find_periodic(Recording(Setup((1.0,), default_channels(1)), 10**8, blocks)) is None


def test_even_instants_with_no_period_are_refused_in_flat_memory():
    def blocks():
        for first in range(0, 3_000_000, 10_000):
            yield Samples.of((first + np.arange(10_000)) / 1000, np.zeros((10_000, 2)))

    tracemalloc.start()
    record = find_periodic(Recording(Setup((2**0.5, np.pi), default_channels(1)), 3_000_000, blocks))
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert record is None
    assert peak_bytes < 5e6


def test_an_empty_recording_is_refused():
    assert find_periodic(replace(recording(np.empty(0), [], [], [1.0]), count=0)) is None


@pytest.mark.skipif("DAQ_SAMPLER_TEST_DATA" not in os.environ, reason="needs the measured steering mirror")
@pytest.mark.parametrize("count", [8192, 12_000, 16_384])
def test_the_lines_of_the_measured_mirror(count):
    data = np.load(Path(os.environ["DAQ_SAMPLER_TEST_DATA"]) / "steering-mirror" / "experiment-2.npz")
    found = lines_found(data["u"][:count, 1], times_s=data["t"][:count])
    np.testing.assert_allclose(found, np.arange(1, 3840) / 1.28)
