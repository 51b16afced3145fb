"""The live estimate and the stop on accuracy, against the final analysis."""

import numpy as np
import pytest

import daq_sampler as daq
from tests.estimation.signals import codes, warning
from tests.support import quick_config


def noisy_config(target, **faults):
    return quick_config(
        sampling={"window_s": 8.0, "samples": 16_000, "tick_s": 1e-4, "min_gap_s": 1e-4},
        design={"method": "uniform"},
        estimation={"stop_at_uncertainty": target},
        plant={"noise_std": 0.001, "coloured_noise_std": 0.005, "coloured_noise_time_s": 0.02, "seed": 1} | faults,
    )


def test_a_stop_on_accuracy_holds_in_coloured_noise_and_the_live_bars_agree(tmp_path):
    snapshots = []
    result = daq.run(noisy_config(0.01), path=tmp_path / "run.sqlite", on_update=snapshots.append)
    final, plain = result.estimate, daq.estimate(result.path, plain=True)
    assert "reached" in daq.open_run(result.path).reason
    assert plain.relative_uncertainty.max() < 0.003 < 0.005 < final.relative_uncertainty.max() <= 0.01
    ratios = snapshots[-1].estimate.relative_uncertainty / final.relative_uncertainty
    assert np.all((ratios > 0.9) & (ratios < 3))


def test_hum_that_the_full_analysis_takes_out_does_not_keep_a_run_going(tmp_path):
    config = noisy_config(0.002, coloured_noise_std=0.0, hum_v=[0.3])
    result = daq.run(config, path=tmp_path / "run.sqlite")
    assert result.estimate.samples < 8000
    assert result.estimate.relative_uncertainty.max() <= 0.002
    assert daq.estimate(result.path, plain=True).relative_uncertainty.max() > 0.01


def test_a_target_that_is_not_reached_is_told_with_what_it_would_take(tmp_path):
    result = daq.run(noisy_config(0.001), path=tmp_path / "run.sqlite").estimate
    assert result.samples == 16_000
    assert "target-missed" in codes(result)
    times = float(warning(result, "target-missed").split("Use about ")[1].split()[0])
    assert times == pytest.approx((result.relative_uncertainty.max() / 0.001) ** 2, rel=0.06)
