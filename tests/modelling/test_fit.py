import json

import numpy as np
import pytest

from daq_sampler.errors import InputError
from daq_sampler.jobs.estimate import estimate
from daq_sampler.jobs.fit import fit_model
from daq_sampler.jobs.run import run
from tests.estimation.signals import PAPER_HZ, Experiment, codes, instants
from tests.support import cli, paper_config

LINES_HZ = np.geomspace(2.1, 190, 20)
RESONANCE = [3e4], [1, 2 * 0.1 * 2 * np.pi * 25, (2 * np.pi * 25) ** 2]


def measured(rng, numerator, denominator, delay_s=0.0, f_hz=LINES_HZ, count=400, window_s=4.0, noise=(0.002, 0.01)):
    s = 2j * np.pi * f_hz
    truth = np.polyval(numerator, s) / np.polyval(denominator, s) * np.exp(-s * delay_s)
    return Experiment.of(rng, instants(rng, count, window_s, window_s * 1e-5), f_hz, noise, truth).plain()


def test_the_command_recovers_the_papers_plant(tmp_path):
    config = paper_config(plant={"noise_std": 0.0}, design={"method": "random"})
    path = run(config, path=tmp_path / "run.sqlite").path
    model = json.loads(cli("fit", path, "--poles", 2, "--zeros", 0, "--json").stdout)
    np.testing.assert_allclose(model["numerator"] + model["denominator"], [2, 1, 2, 1], rtol=1e-8)
    assert model["warnings"] == []
    assert "\nG(s) = (2) / (s^2 + 2 s + 1)\n" in str(fit_model(path))


def test_standard_errors_and_the_test_of_fit_are_calibrated_for_close_tones():
    rng = np.random.default_rng(0)
    estimates = [measured(rng, [90], [1, 4, 100], 0, PAPER_HZ, 40, 5.0) for _ in range(200)]
    models = [fit_model(each, poles=2, zeros=0) for each in estimates]
    scores = [
        [
            (model.numerator[0] - 90) / model.numerator_std[0],
            (model.denominator[1] - 4) / model.denominator_std[1],
            (model.poles[0].natural_frequency_hz - 10 / (2 * np.pi)) / model.poles[0].natural_frequency_std_hz,
            (model.poles[0].damping - 0.2) / model.poles[0].damping_std,
        ]
        for model in models
    ]
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1.03, atol=0.15)
    np.testing.assert_allclose(
        np.quantile([model.p_value for model in models], [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], atol=0.09
    )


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
        ({"poles": -1, "zeros": 0}, "poles: -1"),
        ({"poles": 1, "zeros": 0.5}, "zeros: 0.5"),
        ({"poles": 1, "zeros": 0}, "y2 has no response.*--channel"),
        ({"poles": 1, "zeros": 0, "output": "z"}, "no output 'z'"),
        ({"poles": 1, "zeros": 0, "output": "y2"}, "y2 has no response"),
    ],
)
def test_refusals(options, message):
    rng = np.random.default_rng(7)
    rig = Experiment.of(rng, instants(rng, 50))
    result = estimate((rig.t, rig.u, np.c_[rig.y, 0 * rig.y]), frequencies_hz=rig.f_hz, plain=True)
    with pytest.raises(InputError, match=message):
        fit_model(result, **options)
