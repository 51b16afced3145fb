"""For the mechanisms that no other test needs, a record that goes wrong without them.

A numbered record is one that shows the fault. What is asked of it holds on the others of its kind too.
"""

import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import daq_sampler as daq
from benchmarks.mixed_records import score
from daq_sampler.estimation.spectral.record import find_periodic
from tests.estimation.mechanisms import MECHANISMS
from tests.estimation.mixed_records import mixed_record
from tests.estimation.signals import EIGHT_HZ, Experiment, codes, instants, tones
from tests.estimation.spectral import records
from tests.estimation.test_pipeline import gain, held, periodic, waves


@pytest.mark.parametrize("name", MECHANISMS)
def test_each_mechanism_is_there_and_so_is_its_test(name):
    mechanism = MECHANISMS[name]
    assert callable(pkgutil.resolve_name(mechanism.target))
    texts = [path.read_text(encoding="utf-8") for path in Path(__file__).parent.rglob("test_*.py")]
    assert sum(len(re.findall(rf"^def {mechanism.test}", text, re.MULTILINE)) for text in texts) == 1


def assert_covered_or_distrusted(record, standard_errors):
    found = score(record)
    assert found.worst_distance < standard_errors or "unreliable" in found.codes


def test_a_resonance_that_moves_is_no_transient(rng):
    t, phasors = instants(rng, 800), np.exp(2j * np.pi * rng.random(8))
    ratios = EIGHT_HZ / (19 + 0.19 * (t[:, None] - 1))
    moving = np.exp(2j * np.pi * np.outer(t, EIGHT_HZ)) / (1 - ratios**2 + 0.04j * ratios)
    y = (moving @ phasors).real + rng.normal(0, 0.02, 800)
    found = codes(daq.estimate((t, tones(t, EIGHT_HZ, phasors), y), frequencies_hz=EIGHT_HZ))
    assert found & {"plant-changed", "unreliable", "transient", "coloured-noise"} == {"plant-changed", "unreliable"}


def test_a_jump_in_time_is_not_chased_with_terms():
    assert score(mixed_record(4, "time-jump")).error_ratio < 1.8


def test_coloured_noise_is_no_distortion():
    assert "distortion" not in score(mixed_record(5, "coloured-noise")).codes


def test_a_transient_that_outlasts_the_window_widens_the_lines():
    assert score(mixed_record(3, "start-from-rest")).worst_distance < 4


def test_sidebands_widen_their_lines():
    assert score(mixed_record(5, "gain-ripple")).worst_distance < 4


def test_a_drive_whose_level_drifts_widens_the_lines():
    assert score(mixed_record(3, "drive-level-drift")).worst_distance < 4


def test_hum_among_close_tones_is_no_transient():
    assert "transient" not in score(mixed_record(10511, "hum")).codes


def test_narrow_band_noise_passes_less_often_for_a_transient(rng):
    """It does in about one record of ten, and in four without the comparison with later times."""

    def is_spared():
        rig, f_hz = Experiment.of(rng, instants(rng, 800)), rng.normal(45, 8, 200)
        rig.y += 0.01 * np.cos(2 * np.pi * np.outer(rig.t, f_hz) + rng.uniform(0, 2 * np.pi, 200)).sum(1)
        with MECHANISMS["transient or noise"].off():
            is_tempting = "transient" in codes(rig.default())
        return is_tempting and "transient" not in codes(rig.default())

    assert any(is_spared() for _ in range(20))


def test_a_fitted_time_constant_adds_its_own_uncertainty():
    assert_covered_or_distrusted(mixed_record(11180, "one-period-from-rest"), 4)


def test_stale_readings_widen_the_lines_that_they_move():
    assert score(mixed_record(10527, "stale-readings")).worst_distance < 4


def test_few_tones_over_several_periods_have_their_distortion_measured():
    assert_covered_or_distrusted(mixed_record(10393, "dynamic-nonlinearity"), 4)


def test_a_step_of_the_gain_early_in_a_periodic_record_is_not_trusted():
    assert_covered_or_distrusted(mixed_record(11521, "gain-step"), 4)


def test_clocks_that_part_by_whole_cycles_are_fitted():
    assert score(mixed_record(10703, "clock-error-and-drift")).error_ratio < 0.5


def test_products_are_seen_in_a_single_period():
    made = records.experiment_of("static distortion", 0)
    assert records.periodic_estimate(find_periodic(made.recording())).warns_of("distortion")


def test_two_clocks_are_left_to_the_method_that_fits_them():
    (t, _, _), f_hz = periodic(40, 3)
    x = waves(t * 1.0002, f_hz, rng := np.random.default_rng(0))
    found = daq.estimate((t, x.sum(1).real, (x @ gain(f_hz)).real + rng.normal(0, 1e-3, len(t))), frequencies_hz=f_hz)
    assert found.method == "tones"
    assert found.relative_uncertainty.max() < 1e-3


def test_hum_on_an_empty_harmonic_is_no_distortion():
    (t, u, y), f_hz = periodic(40, 3)
    found = daq.estimate((t, u, y + 0.01 * np.sin(2 * np.pi * 300 * t)), frequencies_hz=f_hz)
    assert [each.code for each in found.warnings] == ["unmodelled-tone"]


def test_distortion_in_the_input_s_sensor_is_in_the_error_bars():
    rng, t = np.random.default_rng(0), np.arange(3000) / 1000
    f_hz = np.sort(rng.choice(np.arange(1.0, 120, 2), 40, replace=False))
    x = waves(t, f_hz, rng)
    u, y = (each.real + rng.normal(0, 1e-4, len(t)) for each in (x.sum(1), x @ gain(f_hz)))
    assert held(daq.estimate((t, u + 0.02 * (u**3 - 1.5 * u), y), frequencies_hz=f_hz)) > 0.85


def test_a_wandering_offset_widens_the_lowest_lines():
    distances = []
    for seed in range(12):
        (t, u, y), f_hz = periodic(100, 2, seed, noise=1e-4)
        wander = np.cumsum(np.random.default_rng(seed + 99).normal(0, 1e-3, len(t)))
        found = daq.estimate((t, u, y + wander), frequencies_hz=f_hz)
        distances += [*records.squared_distances(found, gain(f_hz))[:2]]
    assert np.mean(np.array(distances) < 5.991) > 0.8
