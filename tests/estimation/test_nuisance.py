import re
import tracemalloc

import numpy as np
import pytest

from daq_sampler.data.samples import CLIPPED, Samples
from daq_sampler.data.setup import Recording
from tests.estimation.signals import (
    EIGHT_HZ,
    PAPER_HZ,
    Experiment,
    clusters,
    codes,
    estimated,
    instants,
    recording,
    remembering_noise,
    tones,
    warning,
)

INSIDE = 5.991


@pytest.fixture
def rig(rng):
    return Experiment.of(rng, instants(rng, 400))


def found(result, kind):
    return [term for term in result.nuisance if term.kind == kind]


def test_clean_data_rarely_warns_and_its_regions_hold(rng):
    """A share of benchmarks/coverage.py. With 2% warned and 95% held, about one stream in 500 would fail."""
    warned, distances = 0, []
    for count in [12, 20, 50, 150] * 30:
        rig = Experiment.of(rng, instants(rng, count, 0.5), np.array([7, 19.3, 41.7]))
        result = rig.default()
        warned += bool(result.warnings)
        distances += list(rig.distances(result))
    assert warned <= 8
    assert 0.905 < np.mean(np.array(distances) < INSIDE) < 0.99


@pytest.mark.parametrize("count", [17, 18, 20, 24])
def test_a_small_run_is_never_overfitted(rng, count):
    rig = Experiment.of(rng, instants(rng, count))
    rig.y += 0.3 * np.sin(2 * np.pi * 50 * rig.t)
    result = rig.default()
    assert not result.nuisance
    np.testing.assert_allclose(result.response, rig.plain().response, rtol=1e-9)


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize(("step", "error"), [(0, 1e-12), (1e-6, 1e-5), (10 / 1024, 0.02)])
def test_exact_and_rounded_data_raise_no_alarm(rng, uniform, step, error):
    times_s = np.arange(1000) * 2e-3 if uniform else instants(rng, 60, 0.5)
    rig = Experiment.of(rng, times_s, np.array([10.0, 20, 50]), (0, 0))
    if step:
        rig.u, rig.y = (np.rint(values / step) * step for values in (rig.u, rig.y))
    result = rig.default()
    assert rig.error(result) < error
    assert not result.warnings


def test_hum_is_found_and_kept_out(rig):
    rig.y += 0.5 * np.sin(2 * np.pi * 50.03 * rig.t) + 0.1 * np.cos(2 * np.pi * 150.09 * rig.t)
    result = rig.default()
    assert codes(result) == {"unmodelled-tone"}
    np.testing.assert_allclose(
        [(t.f_hz, t.amplitude) for t in result.nuisance], [(50.03, 0.5), (150.09, 0.1)], atol=0.015
    )
    assert rig.error(result) < 0.03 < rig.error(rig.plain()) / 4


def test_stated_terms_are_fitted_without_a_warning_even_if_the_mains_is_off(rig):
    rig.y += 0.5 * np.sin(2 * np.pi * 49.95 * rig.t) + rig.t**2
    result = rig.default(mains_hz=50.0, mains_harmonics=2, drift_order=2)
    assert not result.warnings
    assert max(found(result, "stated"), key=lambda term: term.amplitude).f_hz == pytest.approx(49.95, abs=0.005)
    assert rig.error(result) < 0.03


def test_a_stated_tone_on_an_alias_of_a_line_is_refused(rng):
    rig = Experiment.of(rng, np.arange(300) / 61.3)
    result = rig.default(frequencies_hz=[50.0])
    assert "50 Hz" in warning(result, "nuisance-left-out")
    np.testing.assert_allclose(result.response, rig.plain().response, rtol=1e-9)


def test_no_tone_is_fitted_so_near_a_line_as_to_spoil_it(rig):
    rig.y += 0.05 * np.sin(2 * np.pi * (EIGHT_HZ[5] + 0.1) * rig.t)
    result = rig.default()
    assert all(abs(term.f_hz - EIGHT_HZ[5]) > 0.25 for term in found(result, "tone"))
    assert rig.error(result) < 1.2 * rig.error(rig.plain())


def test_drift_is_found(rig):
    rig.y += 0.4 * rig.t
    result = rig.default()
    assert codes(result) == {"drift"}
    assert found(result, "drift")[0].amplitude == pytest.approx(0.8, rel=0.03)


@pytest.mark.parametrize("f_hz", [0, 14.0])
def test_a_transient_is_fitted_and_the_advised_wait_is_enough(rig, f_hz):
    settled = rig.y.copy()
    rig.y = settled + 2 * np.exp(-rig.t / 0.3) * np.cos(2 * np.pi * f_hz * rig.t)
    result = rig.default()
    (transient,) = found(result, "transient")
    assert (transient.time_constant_s, transient.f_hz) == pytest.approx((0.3, f_hz), abs=0.02)
    assert rig.error(result) < 0.03
    wait_s = float(re.search(r"Wait about ([\d.]+) s", warning(result, "transient"))[1])
    rig.y = settled + 2 * np.exp(-(rig.t + wait_s) / 0.3) * np.cos(2 * np.pi * f_hz * rig.t)
    assert wait_s < 3
    assert not rig.default().warnings


def test_a_static_nonlinearity_is_taken_out_but_for_its_gain_at_each_tone(rng):
    rig = Experiment.of(rng, instants(rng, 300), noise=(0, 0))
    rig.y += 0.02 * rig.y**2 + 0.004 * rig.y**3
    sizes = np.abs(rig.truth) ** 2
    rig.truth = rig.truth * (1 + 0.004 * (1.5 * sizes.sum() - 0.75 * sizes))
    result = rig.default()
    assert "distortion" in codes(result)
    assert rig.error(result) < 1e-3 < rig.error(rig.plain()) / 10


def test_a_single_product_is_named(rig):
    rig.y += 0.1 * np.sin(2 * np.pi * (EIGHT_HZ[7] + EIGHT_HZ[6]) * rig.t)
    assert "f7 + f8 at 153.8 Hz" in warning(rig.default(), "distortion")


@pytest.mark.parametrize("ppm", [-9900, 35, 4000])
@pytest.mark.parametrize("count", [30, 900])
def test_clock_error_is_corrected_far_below_the_nyquist_rate(rng, count, ppm):
    rig = Experiment.of(rng, instants(rng, count, 2.0, 1e-6), np.geomspace(1500, 4500, 6))
    rig.t = rig.t * (1 + ppm * 1e-6)
    result = rig.default()
    assert result.clock_error_ppm == pytest.approx(ppm, abs=0.1)
    assert codes(result) == {"clock-error"}
    assert rig.distances(result).max() < 15
    np.testing.assert_array_equal(result.frequencies_hz, rig.f_hz)
    assert np.std(result.fitted(0, rig.t) - rig.u) < 0.003


def test_with_a_commanded_input_the_clock_error_is_found_in_the_output(rng):
    times_s, truth = 0.5 + instants(rng, 400), 1 / (1 + 1j * EIGHT_HZ / 20)
    y = tones(times_s / 1.0005, EIGHT_HZ, truth) + rng.normal(0, 1e-4, 400)
    rig = Experiment(times_s, EIGHT_HZ, tones(times_s, EIGHT_HZ, np.ones(8)), y, truth)
    result = estimated(rig.recording(input_measured=False))
    assert result.clock_error_ppm == pytest.approx(500, abs=0.5)
    assert "Measure the input" in warning(result, "clock-error")
    assert rig.error(result) < 1e-3


@pytest.mark.parametrize("time_constant_s", [1.0, 3.3, 15.0])
def test_a_slowly_dying_ring_is_a_transient_even_on_an_intermodulation_product(rig, time_constant_s):
    rig.y += 3 * np.exp(-rig.t / time_constant_s) * np.cos(2 * np.pi * (EIGHT_HZ[4] + EIGHT_HZ[2]) * rig.t)
    result = rig.default()
    assert codes(result) == {"transient"}
    assert result.nuisance[0].time_constant_s == pytest.approx(time_constant_s, rel=0.05)


def test_jitter_is_not_taken_for_a_clock_error(rng):
    found_errors = 0
    for _ in range(40):
        times_s = instants(rng, 200)
        rig = Experiment.of(rng, times_s + rng.normal(0, 2e-4, 200), noise=(0.002, 0.002))
        rig.t = times_s
        found_errors += rig.default().clock_error_ppm is not None
    assert found_errors <= 1


def test_a_shared_clock_is_trusted(rig):
    rig.t = rig.t * 1.0001
    assert estimated(rig.recording(shared_clock=True)).clock_error_ppm is None


def test_a_noisy_input_does_not_make_a_clean_output_look_faulty(rng):
    rig = Experiment.of(rng, instants(rng, 400) * (1 + 1e-3), noise=(0.1, 1e-4))
    rig.t = rig.t * 1.003
    assert codes(rig.default()) == {"clock-error"}


def test_regions_hold_for_coloured_noise_on_clustered_instants(rng):
    ours, plain = [], []
    for _ in range(40):
        rig = Experiment.of(rng, clusters(120), PAPER_HZ, (0.002, 0.005))
        rig.y += 0.05 * remembering_noise(rng, rig.t, 0.05)
        result = rig.default()
        assert {"coloured-noise", "unreliable"} & codes(result)
        ours += list(rig.distances(result))
        plain += list(rig.distances(rig.plain()))
    assert np.mean(np.array(plain) < INSIDE) < 0.6
    assert 0.86 < np.mean(np.array(ours) < INSIDE) < 0.995  # 40 runs tell it to about 0.03


def test_regions_hold_for_noise_in_a_band_and_for_noise_that_passes_through_the_plant(rng):
    times_s, f_hz = np.arange(8192) / 512, np.arange(1, 61) * 4.03
    grid_hz = np.fft.rfftfreq(8192, 1 / 512)
    band = 1 / (1 - (grid_hz / 120) ** 2 + 0.3j * grid_hz / 120)
    rig = Experiment.of(rng, times_s, f_hz, (0.002, 0.002))
    stray = np.fft.rfft(rng.normal(0, 0.1, 8192)) * band
    rig.u += np.fft.irfft(stray)
    rig.y += np.fft.irfft(stray / (1 + 1j * grid_hz / np.median(f_hz)) + np.fft.rfft(rng.normal(0, 0.02, 8192)) * band)
    result = rig.default()
    assert "coloured-noise" in codes(result)
    assert 1.3 < rig.distances(result).mean() < 2.7
    assert rig.distances(result).max() < 15


def test_spikes_are_reported_and_left_out_on_request(rig, rng):
    rig.y[rng.choice(400, 12, replace=False)] += np.geomspace(0.5, 1e6, 12)
    assert "--robust" in warning(rig.default(), "outliers")
    result = rig.default(robust=True)
    assert "12 lie far from the fit and were left out" in warning(result, "outliers")
    assert rig.error(result) < 0.03


def test_spikes_in_the_input_do_not_hide_a_clock_error(rig, rng):
    rig.u[rng.choice(400, 5, replace=False)] += 300
    rig.t = rig.t * 1.005
    result = rig.default(robust=True)
    assert result.clock_error_ppm == pytest.approx(5000, abs=3)
    assert rig.error(result) < 0.03


def test_one_dead_output_costs_the_others_nothing(rig):
    samples = Samples.of(rig.t, np.c_[rig.u, rig.y + np.sin(2 * np.pi * 50 * rig.t), rig.y])
    samples.flags[5:, 2] = CLIPPED
    result = estimated(recording(samples, rig.f_hz))
    assert codes(result) == {"too-few-samples", "clipping", "unmodelled-tone"}
    assert "clipped or missed" in warning(result, "too-few-samples")
    assert "395 of y2" in warning(result, "clipping")
    assert rig.error(result) < 0.03
    assert {line["output"] for line in result.to_json()["frf"]} == {"y"}


@pytest.mark.parametrize("scale", [1e-12, 1e9])
def test_units_and_blocks_do_not_matter(rig, rng, scale):
    rig.y += 0.3 * np.sin(2 * np.pi * 50 * rig.t) + 0.1 * remembering_noise(rng, rig.t, 0.02)
    expected = rig.default()
    rig.y *= scale
    result = estimated(rig.recording(block_rows=37))
    np.testing.assert_allclose(result.response / scale, expected.response, rtol=1e-6)
    np.testing.assert_allclose(result.relative_uncertainty, expected.relative_uncertainty, rtol=1e-5)


@pytest.mark.parametrize("level", [0.0, 2.5])
@pytest.mark.parametrize("channel", ["u", "y"])
def test_a_constant_channel_is_no_crash(rig, channel, level):
    setattr(rig, channel, np.full(400, level))
    result = rig.default(robust=True)
    assert codes(result) == ({"weak-input"} if channel == "u" else set())
    assert channel == "u" or np.abs(result.response).max() < 1e-12


def test_a_long_run_is_analysed_whole_in_flat_memory(rng):
    f_hz, truth, peaks = np.array([3.1, 7.7, 13.3]), np.array([1, 0.5j, -0.2]), []

    def blocks(count):
        for block in range(count):
            noise = np.random.default_rng(block)
            times_s = block + instants(noise, 20_000, 1.0, 1e-5)
            y = tones(times_s, f_hz, truth) + 0.2 * np.sin(2 * np.pi * 50 * times_s) + noise.normal(0, 0.1, 20_000)
            yield Samples.of(times_s * 1.001, np.c_[tones(times_s, f_hz, np.ones(3)), y])

    setup = Experiment.of(rng, np.zeros(1), f_hz).recording().setup
    for count in (4, 24):
        tracemalloc.start()
        result = estimated(Recording(setup, 20_000 * count, lambda count=count: blocks(count)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    expected_rms = 2 * 0.1 / np.sqrt(480_000)
    assert codes(result) == {"clock-error", "unmodelled-tone"}
    np.testing.assert_allclose(result.relative_uncertainty[0] * np.abs(truth), expected_rms, rtol=0.03)
    assert np.abs(result.response[0] - truth).max() < 3 * expected_rms
    assert peaks[1] < 1.2 * peaks[0]


def test_one_period_with_every_bin_excited_gives_its_fft_despite_a_dynamic_nonlinearity(rng):
    bins, f_hz = np.arange(1, 61), np.fft.rfftfreq(512, 1 / 512)
    plant = 1 / (1 - (f_hz / 30) ** 2 + 0.2j * f_hz / 30)
    rig = Experiment.of(rng, np.arange(512) / 512, bins.astype(float), truth=plant[bins])
    rig.y -= np.fft.irfft(plant * np.fft.rfft(0.004 * rig.y**2))
    rig.truth = (np.fft.rfft(rig.y) / np.fft.rfft(rig.u))[bins]
    distortion = np.median(np.abs(rig.truth / plant[bins] - 1))
    assert np.median(np.abs(rig.default().response[0] / rig.truth - 1)) < 0.2 * distortion
