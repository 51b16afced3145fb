"""Whole measurements of plants whose response depends on the level, against the mean over random phases."""

import threading

import numpy as np
import pytest

import daq_sampler as daq
from tests.planning.plants import PEAK_V, distances_from_best_linear, measure_config, modal, true_peaks

LAG = modal((20, 0.5, 1)) | {"noise_std": 3e-4}
DEAD_ZONE = measure_config(LAG | {"dead_zone_v": 0.02}, (5, 40))


def assert_best_linear(config, result):
    """The lines are those of the last rounds, which differ only in their phases."""
    waveforms = [each.setup.waveform for each in daq.open_run(result).rounds]
    repeats = [each for each in waveforms if each.amplitudes_v == pytest.approx(waveforms[-1].amplitudes_v)]
    assert len({each.phases_rad for each in repeats}) == len(repeats) >= 4
    assert (result.reached, result.estimate.relative_uncertainty.max() <= 0.02) == (True, True)
    assert max(true_peaks(config, each).input_v for each in repeats) <= PEAK_V
    assert np.mean(distances_from_best_linear(config, result) < 5.991) >= 0.75
    assert daq.estimate(result).to_json() == result.estimate.to_json()
    return np.linalg.norm(waveforms[-1].amplitudes_v) / np.sqrt(2)


def test_a_dead_zone_is_measured_loudly_even_if_the_series_is_stopped_and_resumed(tmp_path):
    stop = threading.Event()

    def stop_in_the_series(snapshot):
        if "other phases" in snapshot.measurement.purpose:
            stop.set()

    first = daq.measure(DEAD_ZONE, path=tmp_path / "m.sqlite", stop=stop, on_update=stop_in_the_series)
    assert (first.reached, first.estimate.warns_of("level-dependent")) == (False, True)
    result = daq.measure(DEAD_ZONE, path=first.path, resume=True)
    assert assert_best_linear(DEAD_ZONE, result) > 0.2
    assert [warning.code for warning in result.estimate.warnings] == ["level-dependent"]


def test_a_stated_level_is_kept_to_and_a_linear_plant_is_not_called_level_dependent(tmp_path):
    config = measure_config(LAG, (5, 40)).updated(measure={"rms_v": 0.1})
    result = daq.measure(config, path=tmp_path / "m.sqlite")
    assert (assert_best_linear(config, result), result.estimate.warnings) == (pytest.approx(0.1), ())
    assert max(np.linalg.norm(each.setup.waveform.amplitudes_v) for each in daq.open_run(result).rounds) < 0.1415
    assert "at 0.1 V rms" in result.estimate.notes[0]


def test_a_level_that_the_rig_cannot_take_is_refused_and_never_lowered_in_silence(tmp_path):
    with pytest.raises(daq.InputError, match=r"measure\.rms_v: .* Use 0\.24 or less"):
        daq.measure(DEAD_ZONE.updated(measure={"rms_v": 0.5}), path=tmp_path / "m.sqlite")
    loud = measure_config(modal((20, 0.5, 20)), (5, 40)).updated(measure={"rms_v": 0.2})
    result = daq.measure(loud, path=tmp_path / "m.sqlite")
    assert (result.reached, "Set measure.rms_v to 0.0" in result.estimate.warnings[0].remedy) == (False, True)
