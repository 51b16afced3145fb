"""A channel whose delay is uncertain, or unknown: what that does to the error bars, wherever the result goes."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.data.samples import Channel
from daq_sampler.response.estimate import with_delay_errors
from daq_sampler.response.planar import circular
from daq_simulator.driver import SimulatorDriver
from tests.support import quick_config, quick_response

STD_S = 1e-3


def lines(f_hz, std_s, late_s=0.0):
    bare = daq.estimate((f_hz, quick_response(f_hz) * np.exp(-2j * np.pi * f_hz * late_s)))
    known = {"covariance": circular(abs(1e-4 * bare.response) ** 2), "degrees_of_freedom": np.full((1, len(f_hz)), 1e9)}
    return with_delay_errors(replace(bare, channels=(Channel("u"), Channel("y", delay_std_s=std_s)), **known))


def phase_stds_s(result):
    low, high = result.phase_interval_rad()
    return np.sin((high - low)[0] / 2) / 1.96 / (2 * np.pi * result.frequencies_hz)


@pytest.fixture
def taken(monkeypatch, tmp_path):
    def run(std_s, seed=1, **estimation):
        prepare = SimulatorDriver.prepare
        with monkeypatch.context() as patch:
            patch.setattr(SimulatorDriver, "prepare", lambda *a: replace(prepare(*a), delay_stds_s=(0.0, std_s)))
            config = quick_config(plant={"noise_std": 1e-4, "seed": seed}, estimation=estimation)
            return daq.run(config, path=tmp_path / f"{seed}.sqlite")

    return run


def test_the_covariance_is_the_mean_square_of_the_turned_lines():
    f_hz = np.array([1.0, 30.0, 200.0, 900.0])
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    errors = (quick_response(f_hz) * np.expm1(2j * np.pi * np.outer(nodes * STD_S, f_hz))).view(float)
    expected = errors.T * weights @ errors / weights.sum() + lines(f_hz, 0.0).joint_covariance()
    np.testing.assert_allclose(lines(f_hz, STD_S).joint_covariance(), expected, atol=1e-12)


def test_it_outlives_the_run_file_an_export_and_averaging(taken, tmp_path):
    first, second = taken(STD_S), taken(STD_S, seed=2)
    daq.export(first.path, tmp_path / "samples.csv")
    sources = [first.path, tmp_path / "samples.csv", [first.path, second.path], [first.estimate, second.estimate]]
    for result in (first.estimate, *map(daq.estimate, sources)):
        np.testing.assert_allclose(phase_stds_s(result), STD_S, rtol=0.01)
        low, high = result.magnitude_interval()
        assert np.all(high - low < 1e-3)


def test_a_calibration_on_the_same_rig_takes_it_out_and_another_adds_its_own(taken):
    through = taken(STD_S)
    for result in (
        taken(STD_S, seed=2).estimate / through.estimate,
        taken(STD_S, 3, calibration=str(through.path)).estimate,
    ):
        assert np.all(result.relative_uncertainty < 1e-3)
    other = taken(0.0, 4, calibration=str(through.path))
    np.testing.assert_allclose(phase_stds_s(daq.estimate(other.path)), STD_S, rtol=0.01)


def test_a_model_does_not_average_it_out():
    f_hz = np.geomspace(1, 30, 40)
    model = daq.fit_model(lines(f_hz, 1e-4, late_s=1e-4), poles=1, delay=True)
    assert model.delay_std_s == pytest.approx(1e-4, rel=0.05)


def test_an_unknown_delay_leaves_the_magnitude_and_no_phase(taken):
    done = taken(math.inf)
    result = daq.estimate(done.path)
    assert [warning.code for warning in result.warnings] == ["unknown-delay"]
    np.testing.assert_allclose(np.subtract(*result.phase_interval_rad()), -2 * np.pi)
    for limit in result.magnitude_interval():
        np.testing.assert_allclose(limit[0], abs(quick_response(result.frequencies_hz)), rtol=1e-3)
    assert json.loads(json.dumps(result.to_json(), allow_nan=False))["channels"][1]["delay_std_s"] is None
    assert (result / result).warns_of("unknown-delay")
    with pytest.raises(daq.InputError, match="A model needs the phases"):
        daq.fit_model(done.path)
