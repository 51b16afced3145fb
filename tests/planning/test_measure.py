"""Whole measurements of simulated plants, against the plants' closed forms."""

import json
import os
import re
import shlex

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.jobs.rig import measure as job
from tests.planning.plants import (
    ABORT_V,
    KINDS,
    PEAK_V,
    TARGET,
    distances_from_best_linear,
    lines_on_modes,
    measure_config,
    modal,
    random_config,
    squared_distances,
    true_peaks,
    truth,
)
from tests.support import cli, write_config

THREE_MODES = modal((23.3, 0.02, 1), (97.1, 0.01, 0.12), (311, 0.005, 0.02))
ONE_MODE = modal((40, 0.1, 1))


def codes(result):
    return {warning.code for warning in result.estimate.warnings}


def waveforms(result):
    return [each.setup.waveform for each in daq.open_run(result).rounds]


def assert_sound(config, result):
    estimate, distances = result.estimate, squared_distances(config, result.estimate)
    assert result.reached
    assert estimate.relative_uncertainty.max() <= config.measure.uncertainty
    assert np.mean(distances < 5.991) >= 0.8
    assert distances.max() < 30
    low_hz, high_hz = config.measure.band_hz
    assert np.diff(np.log2([low_hz, *estimate.frequencies_hz, high_hz])).max() <= 0.2
    assert result.rig_time_s <= config.measure.max_time_s


@pytest.mark.parametrize("kind", ["close modes", "faint mode", "lags", "delay", "cell", "coloured noise"])
def test_a_random_plant_of_each_kind_that_no_test_below_has(tmp_path, kind):
    config = random_config(1000 + KINDS.index(kind))[1].updated(measure={"max_time_s": 600.0})
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert_sound(config, result)
    assert min(lines_on_modes(config, result.estimate.frequencies_hz), default=3) >= 2
    for peaks in (true_peaks(config, waveform) for waveform in waveforms(result)):
        assert peaks.input_v <= PEAK_V
        assert peaks.output_v <= ABORT_V


def test_three_modes_give_a_model_in_little_time_and_the_file_gives_the_same(tmp_path):
    config = measure_config(THREE_MODES)
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert_sound(config, result)
    dense_hz = np.geomspace(5, 500, 5000)
    assert np.abs(result.model.response(dense_hz) / truth(config, dense_hz) - 1).max() < 0.05
    assert [pole.natural_frequency_hz for pole in result.model.poles] == pytest.approx([23.3, 97.1, 311], rel=1e-3)
    assert min(lines_on_modes(config, result.estimate.frequencies_hz)) >= 3
    assert (result.rig_time_s < 20, codes(result)) == (True, set())
    assert daq.estimate(result).to_json() == result.estimate.to_json()
    played_s = sum(waveform.stop_s - waveform.start_s for waveform in waveforms(result))
    assert result.rig_time_s == pytest.approx(played_s, rel=0.02)


def test_the_level_starts_low_and_rises_in_bounded_steps_on_a_gain_of_900(tmp_path):
    config = measure_config(modal((61, 0.01, 18)) | {"noise_std": 1e-3, "input_noise_std": 1e-6})
    played = waveforms(daq.measure(config, path=tmp_path / "m.sqlite"))
    levels_v = np.array([np.linalg.norm(waveform.amplitudes_v) for waveform in played])
    assert true_peaks(config, played[0]).input_v <= PEAK_V / 300
    assert np.all(levels_v[1:] <= 20.001 * np.maximum.accumulate(levels_v)[:-1])
    assert max(true_peaks(config, waveform).output_v for waveform in played) < ABORT_V


def test_offset_slew_limit_and_sampling_constraints_hold_in_every_round(tmp_path):
    config = measure_config(ONE_MODE, (5, 100)).updated(
        excitation={"offset": 0.4},
        safety={"slew_v_per_s": 20.0},
        sampling={"tick_s": 1e-3, "min_gap_s": 2e-3, "blackouts_s": [[0.1, 0.2], [50.0, 51.0]]},
    )
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert_sound(config, result)
    for each in daq.open_run(result).rounds:
        waveform, instants_s = each.setup.waveform, each.schedule.instants_s
        volts = waveform.on_grid(waveform.start_s, 1e-4, int((waveform.stop_s - waveform.start_s) / 1e-4))
        assert (waveform.offset_v, volts.max() <= PEAK_V, np.abs(np.diff(volts)).max() / 1e-4 <= 20) == (
            0.4,
            True,
            True,
        )
        assert np.diff(instants_s).min() > 1.999e-3
        assert not np.any((instants_s >= 0.1) & (instants_s <= 0.2))


def test_a_hopeless_plant_ends_on_time_and_is_told_so(tmp_path):
    config = measure_config(modal((40, 0.3, 0.1)) | {"noise_std": 0.05}, max_time_s=20.0)
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert (result.reached, result.estimate.complete) == (False, True)
    assert result.rig_time_s <= 20
    assert "target-missed" in codes(result)
    assert result.time_needed_s > 1000
    for pole in result.model.poles if result.model else ():
        assert abs(pole.natural_frequency_hz - 40) < 4 * pole.natural_frequency_std_hz


def test_a_dead_sensor_is_named_soon_and_a_resumed_measurement_forgets_the_silence(tmp_path):
    config = measure_config(ONE_MODE, (10, 100))
    dead = daq.measure(config.updated(plant=modal((40, 0.1, 1e-12))), path=tmp_path / "m.sqlite")
    assert (dead.reached, dead.time_needed_s, dead.rig_time_s < 10) == (False, None, True)
    assert (dead.estimate.warnings[0].code, daq.estimate(dead).warns_of("no-response")) == ("no-response", True)
    result = daq.measure(config, path=dead.path, resume=True)
    assert_sound(config, result)
    assert not codes(result) & {"no-response", "level-dependent"}


def test_a_slow_sampler_needs_few_samples(tmp_path):
    config = measure_config(THREE_MODES | {"noise_std": 1e-5, "input_noise_std": 1e-5}, max_time_s=900.0)
    config = config.updated(sampling={"min_gap_s": 0.1, "rate_limit": None})
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert_sound(config, result)
    assert (result.rig_time_s < 100, len(result.model.poles)) == (True, 3)


def test_advice_on_a_band_that_is_too_low_for_the_time_is_true_and_runs_as_typed(tmp_path):
    config = measure_config(modal((0.1, 0.7, 1)), (0.02, 0.2), samples_per_s=2, max_time_s=500.0)
    path = write_config(tmp_path, config)
    told = cli("measure", path, "-o", "my cell.sqlite", "--view", "none", cwd=tmp_path).stderr
    limit_s = float(re.search(r"max_time_s\s+=\s+(\d+)", told)[1])
    write_config(tmp_path, config.updated(measure={"max_time_s": limit_s}))
    words = shlex.split(re.search(r"To go on: daq-sampler (.*)", told)[1], posix=os.name != "nt")
    done = cli(*(word.strip('"') for word in words), "--json", "--view", "none", cwd=tmp_path)
    assert json.loads(done.stdout)["reached"]


def test_the_time_that_is_said_to_be_needed_is_about_what_a_resumed_measurement_takes(tmp_path):
    config = measure_config(ONE_MODE | {"noise_std": 1e-2}, (5, 200), max_time_s=20.0)
    first = daq.measure(config, path=tmp_path / "m.sqlite")
    assert not first.reached
    longer = config.updated(measure={"max_time_s": 600.0})
    second = daq.measure(longer, path=first.path, resume=True)
    assert_sound(longer, second)
    assert 0.4 < (second.rig_time_s - first.rig_time_s) / first.time_needed_s < 2.5
    assert daq.open_run(second).rounds[first.rounds].intent.is_probe


def test_a_plant_that_changes_between_rounds_is_measured_again(tmp_path, monkeypatch):
    config, round_config = measure_config(ONE_MODE | {"noise_std": 1e-3}, (5, 200)), job.round_config
    after = config.updated(plant=modal((41, 0.1, 1)))
    monkeypatch.setattr(job, "round_config", lambda _, plan, n: round_config(after if n > 2 else config, plan, n))
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert any("warm up" in each.remedy for each in result.estimate.warnings if each.code == "plant-changed")
    assert_sound(after, result)


def test_it_backs_off_from_clipping(tmp_path):
    config = measure_config(ONE_MODE | {"adc_range_v": 0.25, "noise_std": 1e-3}, (5, 100))
    config = config.updated(safety={"abort_outside": None}, measure={"uncertainty": 0.005})
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    clipped = [np.mean(each.samples().flags == daq.CLIPPED) for each in daq.open_run(result).rounds]
    assert (max(clipped) > 0.01, clipped[-1] < 1e-3) == (True, True)
    assert_sound(config, result)


def test_a_plant_that_saturates_is_measured_quietly(tmp_path):
    config = measure_config(ONE_MODE | {"nonlinearity": [0.0, -4.0], "noise_std": 1e-3}, (5, 100))
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert codes(result) & {"distortion", "level-dependent"}
    assert abs(np.mean(result.estimate.response[0] / truth(config, result.estimate.frequencies_hz)) - 1) < 3 * TARGET
    if "level-dependent" in codes(result):
        assert np.mean(distances_from_best_linear(config, result) < 5.991) >= 0.8
    else:
        assert_sound(config, result)


def test_lines_keep_clear_of_hum_even_on_a_resonance(tmp_path):
    config = measure_config(modal((50, 0.01, 0.3)) | {"hum_v": [0.02, 0.0, 0.005]})
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert_sound(config, result)
    assert np.abs(result.estimate.frequencies_hz[:, None] - [50, 150]).min() > 0.1
    assert "unmodelled-tone" in codes(result)


def test_with_no_model_a_peak_is_still_found_by_the_shape_of_the_lines(tmp_path, monkeypatch):
    monkeypatch.setattr("daq_sampler.planning.planner.fit_working_model", lambda *_, **__: None)
    config = measure_config(modal((97, 0.03, 0.2)) | {"delay_s": 0.004}, (10, 300))
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert_sound(config, result)
    assert lines_on_modes(config, result.estimate.frequencies_hz)[0] >= 3


def test_two_outputs_share_their_poles(tmp_path):
    modes = [{"f_hz": 23.3, "damping": 0.05, "gain": [1.0, 0.5]}, {"f_hz": 97.0, "damping": 0.02, "gain": [0.1, -0.2]}]
    result = daq.measure(measure_config({"modes": modes}, (10, 200)), path=tmp_path / "m.sqlite")
    assert (result.reached, [model.output for model in result.model]) == (True, ["y", "y2"])
    assert [pole.natural_frequency_hz for pole in result.model[1].poles] == pytest.approx([23.3, 97], rel=2e-3)
    assert len(result.to_json()["model"]["models"]) == 2


def test_an_input_that_shows_nothing_ends_the_measurement_early(tmp_path):
    config = measure_config(ONE_MODE | {"input_noise_std": 100.0}, (20, 100), max_time_s=1000.0)
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert (result.reached, result.rounds <= 6, result.estimate.warnings[0].code) == (False, True, "no-response")
    assert "in u" in result.estimate.warnings[0].message
