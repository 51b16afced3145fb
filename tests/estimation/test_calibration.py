"""Dividing one response by another: the values, both uncertainties, and what a run keeps of it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import tomli_w
from scipy.stats import chi2

import daq_sampler as daq
from daq_sampler.data.samples import Channel
from daq_sampler.jobs.analysis.readiness import ready_to_play
from daq_sampler.response.planar import circular, trace
from tests.support import quick_config

F_HZ = np.geomspace(6, 450, 40)


def fixture(f_hz):
    return 1.03 * np.exp(-2j * np.pi * f_hz * 1e-3) / (1 - (f_hz / 300) ** 2 + 0.4j * f_hz / 300)


def device(f_hz):
    return 1 / (1 + 1j * f_hz / 60)


def lines(f_hz, values, error=0.0, rng=None):
    """With this relative root-mean-square error, which is also put into the values if there is an `rng`."""
    noise = rng.normal(0, error / np.sqrt(2), (len(f_hz), 2)) @ [1, 1j] if rng else 0
    bare = daq.estimate((f_hz, values * (1 + noise)))
    known = {
        "covariance": circular(abs(error * bare.response) ** 2),
        "degrees_of_freedom": np.full((1, len(f_hz)), 1e9),
    }
    return replace(bare, **known) if error else bare


def test_on_the_same_lines_relative_variances_add():
    result = lines(F_HZ, fixture(F_HZ) * device(F_HZ), 0.003) / lines(F_HZ, fixture(F_HZ), 0.004)
    np.testing.assert_allclose(result.response[0], device(F_HZ), rtol=1e-12)
    np.testing.assert_allclose(result.relative_uncertainty, 0.005, rtol=1e-9)
    assert (result.calibration, result.joint) == ("y / u", None)


@pytest.mark.parametrize("count", [2, 4, 12, 25, 100])
def test_the_error_of_interpolating_is_in_the_bars(count):
    through_hz = np.geomspace(5, 500 if count > 4 else 150, count)
    f_hz = F_HZ[through_hz[-1] > F_HZ]
    result = lines(f_hz, fixture(f_hz) * device(f_hz), 1e-9) / lines(through_hz, fixture(through_hz))
    error, bars = abs(result.response[0] / device(f_hz) - 1), result.relative_uncertainty[0]
    assert np.mean(error < np.sqrt(3) * bars) >= 0.9
    assert bars.max() < 8 * error.max()


def test_lines_share_the_noise_of_a_coarser_divisor():
    through_hz, rng, trials = np.geomspace(5, 500, 8), np.random.default_rng(0), 30
    total = 0.0
    for _ in range(trials):
        result = lines(F_HZ, device(F_HZ), 0.001, rng) / lines(through_hz, np.ones(8) + 0j, 0.003, rng)
        error = (result.response[0] - device(F_HZ)).view(float)
        total += error @ np.linalg.solve(result.joint_covariance(), error)
    assert 0.7 * 80 * trials < total < chi2.isf(1e-6, 80 * trials)
    # So the mean of all lines is known no better than that of the divisor's eight.
    turned = (1 / device(F_HZ).conj() / 40).view(float)
    assert turned @ pickle.loads(pickle.dumps(result)).joint_covariance() @ turned > 0.003**2 / 2 / 8


def test_nothing_is_extrapolated():
    result = lines(F_HZ, device(F_HZ), 0.01) / lines(F_HZ[5:30] * (1 + 1e-5), fixture(F_HZ[5:30]))
    np.testing.assert_array_equal(result.frequencies_hz, F_HZ[5:30])
    assert result.warns_of("calibration-range")
    with pytest.raises(daq.InputError, match="Nothing is extrapolated"):
        lines(F_HZ, device(F_HZ)) / lines(100 * F_HZ, fixture(F_HZ))


def test_an_unknown_uncertainty_stays_unknown():
    assert np.isnan(trace((lines(F_HZ, device(F_HZ)) / lines(F_HZ, fixture(F_HZ), 0.01)).covariance)).all()


def test_a_sensors_sheet_changes_the_unit(tmp_path):
    (sheet := tmp_path / "sheet.csv").write_text("Frequency (Hz),Sensitivity (mV/g)\n1,100\n100,100\n1000,100\n")
    volts = replace(lines(F_HZ, device(F_HZ), 0.01), channels=(Channel("force", "N"), Channel("y", "V")))
    result = daq.estimate(volts, calibration=sheet)
    np.testing.assert_allclose(result.response[0], 10 * device(F_HZ))
    assert ([c.unit for c in result.channels], [w.code for w in result.warnings]) == (["N", "g"], ["no-phase"])


def test_a_run_keeps_its_calibration_and_stays_raw(tmp_path):
    through_hz = np.geomspace(0.01, 500, 200)
    daq.export(lines(through_hz, fixture(through_hz), 0.002), through := tmp_path / "through.csv")
    tables = quick_config().to_dict()
    tables["estimation"] = {"calibration": through.name}
    (tmp_path / "rig.toml").write_text(tomli_w.dumps(tables))
    result = daq.run(ready_to_play(tmp_path / "rig.toml"), path=tmp_path / "run.sqlite")
    expected = daq.estimate(result.path, calibration=False) / daq.estimate(through)
    np.testing.assert_array_equal(
        daq.estimate(result.estimate, config=tmp_path / "rig.toml").response, result.estimate.response
    )
    through.unlink()
    again = daq.estimate(result.path)
    assert (again.calibration, daq.estimate(result.path, calibration=False).calibration) == ("through.csv", None)
    np.testing.assert_allclose(again.response, expected.response, rtol=1e-12)
    np.testing.assert_allclose(again.covariance, expected.covariance, rtol=1e-6, atol=1e-18)
    assert "not calibrated by through.csv" in daq.export(result.path, tmp_path / "samples.csv")[1]
    assert ready_to_play(quick_config(), resumed=result.path).estimation.calibration_lines.name == "through.csv"
    with pytest.raises(daq.InputError, match="calibrated and some are not"):
        daq.estimate([result.path, expected])


def test_a_calibration_that_cannot_serve_is_refused_before_the_run(tmp_path):
    daq.export(lines(1e4 * F_HZ, fixture(F_HZ)), tmp_path / "high.csv")
    for name, cause in (("high.csv", "Nothing is extrapolated"), ("lost.csv", "cannot be read")):
        with pytest.raises(daq.InputError, match=cause):
            ready_to_play(quick_config(), tmp_path / name)
