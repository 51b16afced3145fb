import time

import numpy as np
import pytest

from daq_sampler import CLIPPED, MISSED, estimate, open_run, run
from daq_sampler.config.plant import PlantSection
from daq_simulator.bench import Bench
from tests.support import quick_config, quick_response

TONES_HZ = np.array([3.1, 7.7, 13.3])


@pytest.fixture
def capture(tmp_path):
    def capture(samples=4000, **faults):
        config = quick_config(plant=faults, sampling={"samples": samples})
        stored = open_run(run(config, path=tmp_path / "r.sqlite", overwrite=True).path)
        return stored, stored.samples()

    return capture


def ideal(stored, times_s):
    phasors = stored.setup.waveform.phasors_v * np.exp(2j * np.pi * times_s[..., None] * TONES_HZ)
    return np.column_stack([phasors[:, 0].sum(1).real, (phasors[:, 1] @ quick_response(TONES_HZ)).real])


def test_it_is_ideal_by_default_and_skew_shows_in_the_times(capture):
    stored, samples = capture(skew_s=11e-6)
    np.testing.assert_allclose(samples.times_s - stored.schedule.instants_s[:, None], [[0, 11e-6]] * 4000, atol=1e-15)
    np.testing.assert_allclose(samples.values, ideal(stored, samples.times_s), atol=1e-12)
    assert not samples.flags.any()


def test_white_noise_has_its_level_and_repeats_with_its_seed(capture):
    stored, samples = capture(noise_std=0.1, input_noise_std=0.02, seed=3)
    noise = samples.values - ideal(stored, samples.times_s)
    assert noise.std(axis=0) == pytest.approx([0.02, 0.1], rel=0.04)
    assert abs(np.corrcoef(noise.T)[0, 1]) < 0.05
    assert np.array_equal(capture(noise_std=0.1, input_noise_std=0.02, seed=3)[1].values, samples.values)
    assert not np.array_equal(capture(noise_std=0.1, input_noise_std=0.02, seed=4)[1].values, samples.values)


def test_coloured_noise_has_its_correlation_however_it_is_read():
    section = PlantSection(numerator=[1.0], denominator=[1.0], coloured_noise_std=2.0, coloured_noise_time_s=0.05)
    times_s, bench = np.arange(100_000) * 0.01, Bench(section)
    noise = Bench(section).read(1, times_s)
    assert [np.mean(noise[lag:] * noise[: len(noise) - lag]) for lag in (0, 5)] == pytest.approx(
        [4, 4 / np.e], rel=0.05
    )
    np.testing.assert_allclose(
        np.concatenate([bench.read(1, part) for part in np.split(times_s, [1, 777])]), noise, atol=1e-12
    )


def test_hum_drift_and_nonlinearity_are_what_was_asked_for(capture):
    stored, samples = capture(hum_v=[0.1, 0.0, 0.03], hum_hz=60.0, drift_v_per_s=0.2, nonlinearity=[0.05, -0.02])
    t, clean = samples.times_s[:, 1], ideal(stored, samples.times_s)[:, 1]
    hum = [wave(2 * np.pi * f * t) for f in (60, 180) for wave in (np.cos, np.sin)]
    found = np.linalg.lstsq(np.column_stack([t**0, t, clean, clean**2, clean**3, *hum]), samples.values[:, 1])[0]
    assert [*found[1:5], np.hypot(*found[5:7]), np.hypot(*found[7:])] == pytest.approx([0.2, 1, 0.05, -0.02, 0.1, 0.03])


def test_the_converter_quantises_and_flags_what_it_clips(capture):
    stored, samples = capture(adc_range_v=1.0, adc_bits=6)
    clean = ideal(stored, samples.times_s)
    np.testing.assert_array_equal(samples.values, np.clip(np.rint(clean * 32), -32, 31) / 32)
    assert (samples.flags[np.abs(clean) > 1] == CLIPPED).all()
    assert not samples.flags[np.abs(clean) < 0.95].any()


def test_dropped_samples_keep_their_rows(capture):
    _, samples = capture(drop_probability=0.2)
    assert np.mean(samples.flags == MISSED) == pytest.approx(0.2, abs=0.02)
    assert np.array_equal(np.isnan(samples.values), samples.flags == MISSED)


def test_clock_error_and_jitter_are_hidden_from_the_stamps(capture):
    stored, samples = capture(clock_error_ppm=2000.0)
    np.testing.assert_allclose(samples.values, ideal(stored, samples.times_s / 1.002), atol=1e-12)
    assert not stored.setup.shared_clock
    stored, samples = capture(jitter_s=1e-4)
    slope_rms = np.sqrt(np.sum((0.5 * 2 * np.pi * TONES_HZ) ** 2) / 2)
    assert (samples.values - ideal(stored, samples.times_s))[:, 0].std() == pytest.approx(1e-4 * slope_rms, rel=0.06)


def test_sampling_locked_to_a_staircase_biases_plain_least_squares_by_half_an_update(tmp_path):
    config = quick_config(plant={"dac_rate_hz": 1000.0}, sampling={"tick_s": 1e-3})
    plain = estimate(run(config, path=tmp_path / "r.sqlite").path, plain=True)
    assert np.angle(plain.response[0] / quick_response(TONES_HZ)) == pytest.approx(-np.pi * TONES_HZ * 1e-3, rel=0.03)


def test_real_time_gives_the_same_samples_and_takes_its_time(tmp_path):
    config = quick_config(plant={"noise_std": 0.1}, driver={"speed": 4.0})
    began_s = time.monotonic()
    paced = open_run(run(config, path=tmp_path / "a.sqlite", realtime=True).path).samples()
    assert time.monotonic() - began_s > 2.3 / 4
    np.testing.assert_allclose(
        paced.values, open_run(run(config, path=tmp_path / "b.sqlite").path).samples().values, atol=1e-9
    )
