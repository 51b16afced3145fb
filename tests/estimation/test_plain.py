import json
import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from daq_sampler.data.samples import CLIPPED, MISSED, Samples
from daq_sampler.errors import InputError
from daq_sampler.estimation.live_checks import LiveCheck
from daq_sampler.estimation.tones.plain import StreamingEstimator
from tests.estimation.signals import (
    EIGHT_HZ,
    PAPER_HZ,
    Experiment,
    codes,
    instants,
    lstsq_phasors,
    plainly,
    recording,
    tones,
    warning,
)


@settings(max_examples=25)
@given(st.integers(1, 3000), st.sampled_from(["none", "constant", "varying"]), st.sampled_from([0, 0.2]))
def test_each_channel_is_fitted_at_its_own_usable_instants_however_the_blocks_fall(block_rows, skew, flagged):
    rng = np.random.default_rng(block_rows)
    lags_s = {"none": np.zeros(3), "constant": 11e-6 * np.arange(3), "varying": rng.uniform(0, 1e-4, (2000, 3))}[skew]
    times_s, values = instants(rng, 2000)[:, None] + lags_s, rng.normal(size=(2000, 3))
    flags = rng.choice([0, CLIPPED, MISSED], values.shape, p=[1 - flagged, flagged / 2, flagged / 2]).astype(np.uint8)
    values[flags == MISSED] = np.nan
    estimator = StreamingEstimator(recording(Samples(times_s, values, flags), EIGHT_HZ).setup)
    for first in range(0, 2000, max(block_rows, 20)):
        estimator.add(Samples(times_s, values, flags)[first : first + max(block_rows, 20)])
        result = estimator.estimate()
    u, *y = (
        lstsq_phasors(t[f == 0], v[f == 0], EIGHT_HZ) for t, v, f in zip(times_s.T, values.T, flags.T, strict=True)
    )
    np.testing.assert_allclose(result.response, y / u, rtol=1e-9)
    assert ({"clipping", "missed-samples"} <= codes(result)) == bool(flagged)


def test_theta_is_the_papers_least_squares_with_its_covariance():
    rng = np.random.default_rng(1)
    times_s, amplitudes = instants(rng, 30, 5.0), np.array([1, 0.5j, -0.7, 0.6 + 0.8j])
    g = 2 / (1 + 2j * np.pi * PAPER_HZ) ** 2
    u, x = 0.5 + tones(times_s, PAPER_HZ, amplitudes), 1 + tones(times_s, PAPER_HZ, amplitudes * g)
    halves = amplitudes / 2 * np.exp(2j * np.pi * np.outer(times_s, PAPER_HZ))
    phi = np.c_[np.full(30, 0.5), np.stack([halves, halves.conj()], -1).reshape(30, -1)]
    outputs = np.c_[x, x[:, None] + rng.normal(0, 0.1, (30, 50))]
    result = plainly(recording(Samples.of(times_s, np.c_[u, outputs]), PAPER_HZ, has_offset=True, input_measured=False))
    np.testing.assert_allclose(result.theta(0)[0], np.r_[2, np.c_[g, g.conj()].ravel()], atol=1e-12)
    for k, output in enumerate(outputs.T):
        theta, (squares,), *_ = np.linalg.lstsq(phi, output, rcond=None)
        covariance = squares / (30 - 9) * np.linalg.inv(phi.conj().T @ phi)
        for found, expected in zip(result.theta(k), (theta, covariance), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("correlation", [-0.9, 0.0, 0.9])
def test_covariance_counts_both_noises_and_their_correlation(correlation):
    """Against the noise of the residuals, carried through the derivative of Y / U by every reading."""
    rng = np.random.default_rng(2)
    clean = Experiment.of(rng, instants(rng, 60, 5.0), PAPER_HZ, (0, 0))
    values = np.c_[clean.u, clean.y] + 0.02 * rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 60)
    result = plainly(recording(Samples.of(clean.t, values), PAPER_HZ))
    weights = lstsq_phasors(clean.t, np.eye(60), PAPER_HZ)
    u, y = (weights @ values).T
    residuals = values - tones(clean.t, PAPER_HZ, weights @ values)
    slopes = np.hstack([-(y / u**2)[:, None] * weights, weights / u[:, None]])
    slopes = np.stack([slopes.real, slopes.imag], 1).reshape(8, 120)
    expected = slopes @ np.kron(np.cov(residuals.T, ddof=9), np.eye(60)) @ slopes.T
    np.testing.assert_allclose(result.joint_covariance(), expected, atol=1e-6 * expected.max())
    np.testing.assert_allclose(result.covariance[0, 3], expected[6:, 6:], atol=1e-6 * expected.max())


def test_intervals_and_regions_hold_95_percent_with_three_degrees_of_freedom():
    rng, held = np.random.default_rng(3), []
    clean = Experiment.of(rng, instants(rng, 8, 1.0), np.array([3.0, 7.7]), (0, 0))
    for _ in range(30):
        samples = Samples.of(clean.t, np.c_[clean.u, clean.y[:, None] + rng.normal(0, 0.01, (8, 100))])
        result = plainly(recording(samples, clean.f_hz))
        error = (result.response - clean.truth)[..., None].view(float)
        inside = [np.einsum("oki,okij,okj->ok", error, np.linalg.inv(result.covariance), error) < result.region_scale()]
        for (low, high), truth in (
            (result.magnitude_interval(), np.abs(clean.truth)),
            (result.phase_interval_rad(), np.angle(clean.truth)),
        ):
            inside.append((low < truth) & (truth < high))
        held.append(np.mean(inside, axis=(1, 2)))
    assert np.mean(held, axis=0) == pytest.approx(0.95, abs=0.012)  # 3.5 standard errors


def test_very_close_tones_stay_exact():
    rng = np.random.default_rng(4)
    rig = Experiment.of(rng, instants(rng, 5000, 1.0), np.array([10, 10.001, 10.002]), (0, 0))
    result = rig.plain(block_rows=700)
    assert rig.error(result) < 1e-7
    assert "10, 10.001 and 10.002 Hz" in warning(result, "ill-conditioned")


def test_a_late_start_loses_nothing_and_tiny_noise_is_measured():
    rng = np.random.default_rng(5)
    rig = Experiment.of(rng, instants(rng, 40_000, 64.0, 2.0**-12), noise=(0, 1e-9))
    rig.t = rig.t + 1.7e9
    result = rig.plain()
    assert rig.error(result) < 1e-9
    assert result.noise_std[1] == pytest.approx(1e-9, rel=0.02)
    np.testing.assert_allclose(result.fitted(1, rig.t[:99]), rig.y[:99], atol=1e-8)


@pytest.mark.parametrize("method", ["plain", "default"])
@pytest.mark.parametrize("count", [0, 1, 8])
def test_too_few_samples_give_no_lines_and_say_so(count, method):
    rng = np.random.default_rng(6)
    result = getattr(Experiment.of(rng, instants(rng, count), PAPER_HZ), method)()
    assert result.response.shape == (1, 0)
    assert result.to_json()["frf"] == []
    assert f"{count} usable samples, and 4 tones need at least 9" in warning(result, "too-few-samples")
    assert not LiveCheck().promises(result, 0.5)


@pytest.mark.parametrize("method", ["plain", "default"])
def test_with_no_spare_samples_the_uncertainty_is_unknown(method):
    rng = np.random.default_rng(7)
    rig = Experiment.of(rng, instants(rng, 9, 5.0), PAPER_HZ, (0, 0))
    result = getattr(rig, method)()
    assert rig.error(result) < 1e-9
    assert np.isnan(result.magnitude_interval()).all()
    assert "unknown-uncertainty" in codes(result)
    assert json.loads(json.dumps(result.to_json(), allow_nan=False))["frf"][0]["cov"] is None


@pytest.mark.parametrize("method", ["plain", "default"])
@pytest.mark.parametrize(
    ("f_hz", "named"), [([7, 13, 93], "7 and 93 Hz"), ([7, 50], "50 Hz"), ([7, 100], "0 and 100 Hz")]
)
def test_a_singular_problem_names_the_tones(f_hz, named, method):
    result = getattr(Experiment.of(np.random.default_rng(8), np.arange(200) / 100, np.array(f_hz, float)), method)()
    assert not len(result.frequencies_hz)
    assert f", {named} cannot be told" in warning(result, "ill-conditioned")


def test_a_tone_that_is_not_in_the_input_is_named():
    rng = np.random.default_rng(9)
    rig = Experiment.of(rng, instants(rng, 200))
    rig.f_hz = np.append(rig.f_hz, 123.0)
    assert "at 123 Hz" in warning(rig.plain(), "weak-input")


def test_memory_does_not_grow():
    rng = np.random.default_rng(10)
    rig = Experiment.of(rng, instants(rng, 5000))
    estimator, peaks = StreamingEstimator(rig.recording().setup), []
    tracemalloc.start()
    for block in range(100):
        estimator.add(Samples.of(rig.t + 2 * block, np.c_[rig.u, rig.y]))
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[-1] < 1.1 * peaks[20]


def test_a_block_with_other_channels_is_refused():
    rng = np.random.default_rng(11)
    estimator = StreamingEstimator(Experiment.of(rng, instants(rng, 5)).recording().setup)
    with pytest.raises(InputError, match="3 channels"):
        estimator.add(Samples.of(np.zeros(1), np.zeros((1, 3))))


def test_amplitudes_and_signal_to_noise_survive_a_pickle():
    rng = np.random.default_rng(12)
    rig = Experiment.of(rng, instants(rng, 4000))
    result = pickle.loads(pickle.dumps(rig.default()))
    np.testing.assert_allclose(result.amplitudes, [np.ones(8), np.abs(rig.truth)], atol=3e-3)
    np.testing.assert_allclose(result.snr_db[0], 20 * np.log10(np.sqrt(4000) / 2 / 0.002), atol=0.4)
    assert result.joint_covariance().shape == (16, 16)


def test_a_run_is_not_stopped_by_a_lucky_variance():
    """Each run is asked after every 5 samples, and must stop only once the true uncertainty is on target."""
    rng, f_hz, target, stops = np.random.default_rng(13), np.array([3.0]), 0.02, []
    for _ in range(60):
        rig = Experiment.of(rng, np.arange(400) * 0.0731, f_hz, (0, 0.1), truth=np.ones(1))
        samples, estimator = Samples.of(rig.t, np.c_[rig.u, rig.y]), StreamingEstimator(rig.recording().setup)
        for end in range(5, 400, 5):
            estimator.add(samples[end - 5 : end])
            if LiveCheck().promises(estimator.estimate(), target):
                break
        stops.append(end)
    needed = (2 * 0.1 / target) ** 2
    assert min(stops) >= 0.9 * needed
    assert np.median(stops) < 1.7 * needed


@pytest.mark.parametrize("method", ["plain", "default"])
def test_many_tones_and_samples_agree_with_lstsq(method):
    rng = np.random.default_rng(14)
    rig = Experiment.of(rng, instants(rng, 40_000, 20.0), np.linspace(1, 300, 60) + rng.uniform(-0.3, 0.3, 60))
    u, y = lstsq_phasors(rig.t, np.c_[rig.u, rig.y], rig.f_hz).T
    np.testing.assert_allclose(getattr(rig, method)().response[0], y / u, rtol=1e-9)
