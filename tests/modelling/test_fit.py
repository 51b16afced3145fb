import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import least_squares

from daq_sampler.errors import InputError
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.analysis.export import to_control
from daq_sampler.jobs.analysis.fit import fit_model
from daq_sampler.jobs.rig.run import run
from tests.modelling.plants import codes, modal, noisy_lines, sampled
from tests.support import cli, paper_config

PAPER_HZ = np.array([3 * 2**0.5, 3 * np.pi, 12, 12.3]) / (2 * np.pi)
LINES_HZ = np.geomspace(2.1, 190, 20)
RESONANCE = [3e4], [1, 2 * 0.1 * 2 * np.pi * 25, (2 * np.pi * 25) ** 2]


def measured(rng, numerator, denominator, delay_s=0.0, f_hz=LINES_HZ, count=400, window_s=4.0, noise=(0.002, 0.01)):
    s = 2j * np.pi * f_hz
    truth = np.polyval(numerator, s) / np.polyval(denominator, s) * np.exp(-s * delay_s)
    return estimate(sampled(rng, f_hz, truth, count, window_s, noise), frequencies_hz=f_hz, plain=True)


def test_the_command_recovers_the_papers_plant(tmp_path):
    config = paper_config(plant={"noise_std": 0.0}, design={"method": "random"})
    path = run(config, path=tmp_path / "run.sqlite").path
    model = json.loads(cli("fit", path, "--poles", 2, "--zeros", 0, "--json").stdout)
    np.testing.assert_allclose(model["numerator"] + model["denominator"], [2, 1, 2, 1], rtol=1e-8)
    assert model["warnings"] == []
    assert "\nG(s) = (2) / (s^2 + 2 s + 1)\n" in str(fit_model(path))


def test_standard_errors_and_the_test_of_fit_for_close_tones_are_those_of_weighted_least_squares():
    lines = measured(np.random.default_rng(0), [90], [1, 4, 100], 0, PAPER_HZ, 40, 5.0)
    model, s = fit_model(lines, poles=2, zeros=0), 2j * np.pi * PAPER_HZ
    root = np.linalg.cholesky(lines.joint_covariance())

    def errors(x):
        gain, rad_s, damping = x[0], 2 * np.pi * x[1], x[2]
        miss = lines.response[0] - gain / (s * s + 2 * damping * rad_s * s + rad_s**2)
        return np.linalg.solve(root, miss.view(float))

    best, (pole,) = least_squares(errors, [90, 1.6, 0.2], x_scale="jac"), model.poles
    freedom = 40 - 9  # the noise is known from what the offset and four tones leave
    stds = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac))) * stats.t.std(freedom)
    assert [model.numerator_std[0], pole.natural_frequency_std_hz, pole.damping_std] == pytest.approx(stds, rel=0.005)
    assert model.denominator_std[1:] == pytest.approx(np.sqrt(np.diag(model.covariance))[1:])
    assert model.p_value == pytest.approx(stats.f.sf(2 * best.cost / 5, 5, freedom), rel=0.005)


@pytest.mark.parametrize("delay_s", [1e-4, 3e-3, 0.02])
def test_a_delay_is_found_even_over_several_turns(delay_s):
    model = fit_model(measured(np.random.default_rng(1), *RESONANCE, delay_s), poles=2, zeros=0, delay=True)
    assert abs(model.delay_s - delay_s) < 4 * model.delay_std_s < 4e-5
    assert model.poles[0].natural_frequency_hz == pytest.approx(25, rel=1e-3)
    assert np.angle(model.response(25.0) * 1j * np.exp(2j * np.pi * 25 * delay_s)) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("speed", [1e-3, 1, 1e4])
def test_six_poles_and_four_zeros_at_any_time_scale(speed):
    def pairs(*modes):
        return np.poly(
            [2 * np.pi * speed * f * (-z + k * np.sqrt(1 - z * z)) for f, z in modes for k in (1j, -1j)]
        ).real

    above, below = pairs((12, 0.1), (50, 0.08)), pairs((6, 0.15), (25, 0.1), (110, 0.2))
    result = measured(
        np.random.default_rng(2), above * below[-1] / above[-1], below, 0, LINES_HZ * speed, window_s=4 / speed
    )
    model = fit_model(result, poles=6, zeros=4)
    found = [(root.natural_frequency_hz / speed, root.damping) for root in model.poles + model.zeros]
    np.testing.assert_allclose(found, [(6, 0.15), (25, 0.1), (110, 0.2), (12, 0.1), (50, 0.08)], rtol=0.05)
    assert not model.warnings


def test_too_simple_a_model_fails_the_test():
    model = fit_model(measured(np.random.default_rng(3), *RESONANCE), poles=1, zeros=0)
    assert model.p_value < 1e-9
    assert "poor-fit" in codes(model)


def test_an_unstable_model_is_pointed_out():
    assert codes(fit_model(measured(np.random.default_rng(4), [50], [1, -50]), poles=1, zeros=0)) == {
        "unphysical-model"
    }


def test_a_gain_alone_and_too_many_poles_both_fit():
    result = measured(np.random.default_rng(5), [3], [1])
    assert fit_model(result, poles=0, zeros=0).numerator == pytest.approx([3], rel=1e-3)
    np.testing.assert_allclose(fit_model(result, poles=3, zeros=3).response(LINES_HZ), 3, rtol=3e-3)


def test_without_error_bars_the_fit_is_made_but_not_tested():
    result = measured(np.random.default_rng(6), [90], [1, 4, 100], 0, PAPER_HZ, 9, 5.0, (0, 0))
    model = fit_model(result, poles=2, zeros=0)
    np.testing.assert_allclose(model.denominator, [1, 4, 100], rtol=1e-6)
    assert json.loads(json.dumps(model.to_json(), allow_nan=False))["p_value"] is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"poles": 8, "zeros": 8, "output": "y"}, "17 unknowns, but the 8 lines of y give 16"),
        ({"zeros": 1}, "Give poles too"),
        ({"poles": 1, "integrators": 2}, "at least 2 poles"),
        ({"integrators": 41}, "integrators: 41"),
        ({"poles": -1, "zeros": 0}, "poles: -1"),
        ({"poles": 1, "zeros": 0.5}, "zeros: 0.5"),
        ({"poles": 1, "zeros": 0}, "y2 has no response.*--output-column"),
        ({"poles": 1, "zeros": 0, "output": "z"}, "no output 'z'"),
        ({"poles": 1, "zeros": 0, "output": "y2"}, "y2 has no response"),
    ],
)
def test_refusals(options, message):
    rng = np.random.default_rng(7)
    t, u, y = sampled(rng, LINES_HZ[:8], np.ones(8))
    result = estimate((t, u, np.c_[y, 0 * y]), frequencies_hz=LINES_HZ[:8], plain=True)
    with pytest.raises(InputError, match=message):
        fit_model(result, **options)


def test_the_fit_is_the_errors_in_variables_optimum_with_its_covariance():
    rng, f_hz = np.random.default_rng(8), np.arange(1.0, 201)
    plant, s = modal([(80, 0.1, 1)]), 2j * np.pi * f_hz
    lines = noisy_lines(rng, f_hz, plant.response(f_hz), relative=0, floor=0.01, input_noise=0.2)
    g, u_size = lines.response[0], 0.2 / np.sqrt(lines.input_noise.variance[0])

    def errors(x):
        model = x[0] / (s * s + x[1] * s + x[2])
        return (u_size * (g - model) / np.sqrt((0.01**2 + 0.2**2 * np.abs(model) ** 2) / 2)).view(float)

    best = least_squares(errors, [plant.gain, *np.poly(plant.poles).real[1:]], x_scale="jac", ftol=1e-14)
    model = fit_model(lines, poles=2)
    np.testing.assert_allclose([*model.numerator, *model.denominator[1:]], best.x, rtol=1e-4)
    np.testing.assert_allclose(model.covariance, np.linalg.inv(best.jac.T @ best.jac), rtol=0.01)
    assert model.chi_square == pytest.approx(2 * best.cost, rel=1e-4)


def test_correlated_lines_are_weighted_by_their_joint_covariance():
    result = measured(np.random.default_rng(9), [90], [1, 4, 100], 0, PAPER_HZ, 40, 1.5, (0, 0.01))
    model = fit_model(result, poles=2)
    miss = (result.response[0] - model.response(PAPER_HZ)).view(float)
    assert model.chi_square == pytest.approx(miss @ np.linalg.solve(result.joint_covariance(), miss), rel=1e-3)


def test_poles_fixed_at_0_have_no_error():
    model = fit_model(measured(np.random.default_rng(10), [4e5], [1, 300, 0, 0]), poles=3, integrators=2)
    assert model.denominator[2:].tolist() == model.denominator_std[2:].tolist() == [0, 0]
    assert abs(model.denominator[1] - 300) < 3 * model.denominator_std[1] < 30
    assert (model.degrees_of_freedom, model.covariance.shape, str(model).count("fixed at 0")) == (38, (4, 4), 2)


def test_a_line_at_0_counts_once_and_speaks_against_an_integrator():
    f_hz = np.r_[0, LINES_HZ]
    lines = noisy_lines(np.random.default_rng(14), f_hz, 1 / (1 + 10j * f_hz))
    lines.response[0, 0] = lines.response[0, 0].real
    model = fit_model(lines)
    assert (model.degrees_of_freedom, model.warnings) == (39, ())
    assert model.poles[0].natural_frequency_hz == pytest.approx(0.1, rel=0.05)
    assert "finite G(0)" in str(fit_model(lines, integrators=1).warnings[-1])


def test_the_command_reads_any_table_and_fits_its_outputs_together(tmp_path):
    plants = modal([(12, 0.05, 1), (70, 0.03, 0.2)]), modal([(12, 0.05, -0.5)])
    (t, u, a), (_, _, b) = (
        sampled(np.random.default_rng(11), LINES_HZ, plant.response(LINES_HZ), noise=(0, 0)) for plant in plants
    )
    a, b = np.random.default_rng(12).normal([a, b], 0.01)
    path = tmp_path / "rig.txt"
    np.savetxt(path, np.c_[a, b, 1e3 * t, u], delimiter="|", header="a|b|when|drive", comments="")
    options = ["--separator", "|", "--time-column", "when", "--time-unit", "ms", "--input-column", "drive"]
    options += ["--output-column", "a", "--output-column", "b", "--plain", "--frequencies-hz"]
    options.append(",".join(map(str, LINES_HZ)))
    first, second = json.loads(cli("fit", path, *options, "--json").stdout)["models"]
    assert (first["output"], second["output"], first["denominator"]) == ("a", "b", second["denominator"])
    assert [pole["natural_frequency_hz"] for pole in first["poles"]] == pytest.approx([12, 70], rel=1e-3)
    assert cli("fit", path, *options, "--channel", "b").stdout.startswith("Model of b from")
    assert "Give --poles too" in cli("fit", path, "--zeros", 0).stderr


def test_to_control_takes_models_and_never_drops_a_delay_unasked():
    pytest.importorskip("control")
    result = measured(np.random.default_rng(13), *RESONANCE, 0.002)
    plain, delayed = fit_model(result, poles=2), fit_model(result, poles=2, delay=True)
    s = 2j * np.pi * LINES_HZ
    np.testing.assert_allclose(to_control(plain)(s), plain.response(LINES_HZ))
    with pytest.raises(InputError, match="pade_order=4 keeps the phase within 1° up to 300 Hz"):
        to_control(delayed)
    both = to_control((plain, delayed), pade_order=4)
    assert both(600j * np.pi)[1, 0] == pytest.approx(delayed.response(300), rel=np.radians(1))
    np.testing.assert_allclose(
        to_control(delayed, pade_order=0)(s) * np.exp(-s * delayed.delay_s), delayed.response(LINES_HZ)
    )


@pytest.mark.parametrize("name", ["speed", "position"])
def test_the_motor_bench_has_one_resonance_and_one_antiresonance(name):
    if not (folder := os.environ.get("DAQ_SAMPLER_TEST_DATA")):
        pytest.skip("needs DAQ_SAMPLER_TEST_DATA")
    model = fit_model(estimate(Path(folder, "motor-bench", f"{name}.csv"), frequencies_hz=np.arange(13, 250, 4)))
    for roots, f_hz in ((model.poles, 76.4), (model.zeros, 53.8)):
        in_band = [root.natural_frequency_hz for root in roots if root.im and 13 < root.natural_frequency_hz < 249]
        assert in_band == pytest.approx([f_hz], rel=0.01)
