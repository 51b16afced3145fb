"""A DAC that updates only 20 times a cycle of the highest tone, and 11 us between the channels."""

import numpy as np
import pytest

from daq_sampler.data.setup import Hold
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.rig.run import run
from tests.estimation.signals import Experiment, codes, estimated, instants, tones
from tests.support import paper_config

PLANTS = {
    "lag": ([300.0], [1.0, 300.0]),
    "fast lag": ([5000.0], [1.0, 5000.0]),
    "resonance": ([4e4], [1.0, 60.0, 4e4]),
    "feedthrough": ([1.0, 50.0], [1.0, 250.0]),
    "wire": ([1.0], [1.0]),
}


def measure(folder, plant, *, tick_s=1e-6, samples=300, form="measured", **faults):
    numerator, denominator = PLANTS[plant]
    config = paper_config(
        excitation={"frequencies_rad_s": None, "frequencies_hz": [3.1, 11.3, 27.7, 50.0], "offset": 0.0},
        sampling={"samples": samples, "tick_s": tick_s, "settle_s": 1.0, "window_s": 2.0},
        design={"method": "random"},
        estimation={"input": form},
        safety=None,
        plant={
            "numerator": numerator,
            "denominator": denominator,
            "noise_std": 0.0,
            "dac_rate_hz": 1e3,
            "skew_s": 11e-6,
        }
        | faults,
    )
    done = run(config, path=folder / "run.sqlite")
    s = 2j * np.pi * done.estimate.frequencies_hz
    return done, config, np.polyval(numerator, s) / np.polyval(denominator, s)


def degrees_off(result, truth):
    """Magnitude counts too, at 1.75% to the degree."""
    return np.degrees(np.abs(result.response[0] / truth - 1)).max()


@pytest.mark.parametrize("form", ["measured", "commanded"])
@pytest.mark.parametrize("plant", PLANTS)
def test_spread_instants_give_the_continuous_time_response(tmp_path, plant, form):
    done, _, truth = measure(tmp_path, plant, form=form)
    assert degrees_off(done.estimate, truth) < 0.01
    assert not done.estimate.warnings


def test_a_ten_bit_converter_raises_no_alarm(tmp_path):
    done, _, truth = measure(tmp_path, "lag", samples=600, adc_bits=10, adc_range_v=5.0)
    assert degrees_off(done.estimate, truth) < 0.1
    assert not done.estimate.warnings


@pytest.mark.parametrize(("tick_s", "samples"), [(1e-3, 300), (5e-4, 300), (1e-6, 14)])
def test_locked_or_few_instants_have_the_raw_input_corrected_and_warn(tmp_path, tick_s, samples):
    done, _, truth = measure(tmp_path, "resonance", tick_s=tick_s, samples=samples)
    assert degrees_off(done.estimate, truth) < 0.02 < 1 < degrees_off(estimate(done.path, plain=True), truth)
    assert codes(done.estimate) == {"staircase"}


def test_a_locked_loopback_is_exact(tmp_path):
    done, _, truth = measure(tmp_path, "wire", tick_s=1e-3)
    assert degrees_off(done.estimate, truth) < 1e-8
    assert not done.estimate.warnings


def test_a_stored_run_can_be_estimated_in_the_commanded_form(tmp_path):
    done, config, truth = measure(tmp_path, "lag", input_noise_std=0.2)
    commanded = estimate(done.path, config=config.updated(estimation={"input": "commanded"}))
    assert degrees_off(commanded, truth) < 0.01 < 0.5 < degrees_off(done.estimate, truth)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("late_s", [-4e-6, 0.0, 3e-6])
def test_the_steps_of_a_late_dac_are_found_from_the_input(late_s, robust):
    rng, period_s, f_hz = np.random.default_rng(0), 5e-5, np.array([210.0, 530.0, 1000.0])
    times_s, truth = instants(rng, 2000, 0.2, 1e-8), np.array([1, 0.5j, -0.3])
    fundamentals = np.sinc(f_hz * period_s) * np.exp(-2j * np.pi * f_hz * (period_s / 2 + late_s))
    u = tones(np.floor((times_s - late_s) / period_s) * period_s, f_hz, np.ones(3))
    y = tones(times_s, f_hz, fundamentals * truth)
    rig = Experiment(times_s, f_hz, *(np.array([u, y]) + rng.normal(0, 3e-4, (2, 2000))), truth)
    recording = rig.recording(hold=Hold(period_s), shared_clock=True, timing_std_s=3e-6)
    result = estimated(recording, robust=robust)
    assert not result.warnings
    assert rig.distances(result).max() < 12
    assert result.relative_uncertainty.max() < 1e-3
