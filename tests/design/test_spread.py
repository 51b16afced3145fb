"""design.spread, and the warning of schedules that would hide an unknown tone."""

import re

import numpy as np
import pytest

from daq_sampler import InputError, check_rig, compare_designs, design_schedule, run
from daq_sampler.design.blindness import blindness, residual_shares
from daq_sampler.design.criterion import DesignModel
from tests.design.cases import PAPER_HZ, config_for, information, psi

PLANT = {"numerator": [2.0], "denominator": [1.0, 2.0, 1.0], "noise_std": 0.005}


@pytest.fixture(autouse=True)
def _loose_efficiency_bound(monkeypatch):
    """A tight one takes longer than these designs. test_constraints.py judges it, with a spread too."""
    monkeypatch.setattr("daq_sampler.design.quality._BOUND_BUDGET", 0)


def paper(samples=100, sampling=None, **design):
    return config_for(PAPER_HZ, 5.0, samples, 1e-3, {"effort": 0.1} | design, **(sampling or {}))


def blind_warning(result):
    return next((warning for warning in result.warnings if warning.code == "blind-schedule"), None)


def empty_parts(times_s, parts, window_s=5.0):
    return np.count_nonzero(np.histogram(times_s, parts, (0, window_s))[0] == 0)


@pytest.mark.parametrize("method", ["exchange", "greedy", "density", "density-draw"])
def test_a_spread_leaves_no_part_of_the_window_empty(method):
    bunched, spread = (design_schedule(paper(method=method, spread=share)).schedule for share in (0.0, 0.25))
    assert len(spread) == 100
    assert empty_parts(spread.instants_s, 25) == 0 < empty_parts(bunched.instants_s, 25)


@pytest.mark.parametrize("samples", [100, 2000])
def test_a_quarter_costs_little_information(samples):
    bunched, spread, jittered = (
        information(design_schedule(paper(samples, spread=share)).schedule.instants_s, PAPER_HZ)
        for share in (0.0, 0.25, 1.0)
    )
    assert spread > 0.98 * bunched > 1.04 * jittered


def test_a_spread_holds_under_limits_that_move_its_instants():
    limits = {"min_gap_s": 0.015, "rate_limit": {"samples": 5, "span_s": 0.12}}
    times_s = design_schedule(paper(sampling=limits, spread=0.25)).schedule.instants_s
    assert np.diff(times_s).max() < 2 * 5.0 / 25


@pytest.mark.parametrize("seed", range(4))
def test_the_spread_of_an_extension_is_a_share_of_the_whole(seed):
    old = design_schedule(paper(70, seed=seed)).schedule
    new = design_schedule(paper(100, spread=0.25, seed=seed), extend=old).schedule
    assert set(old.ticks) < set(new.ticks)
    assert empty_parts(np.setdiff1d(new.ticks, old.ticks) * 1e-3, 25) == 0


@pytest.mark.parametrize("method", ["uniform", "random"])
def test_the_methods_for_comparison_take_no_notice_of_a_spread(method):
    without, spread = (design_schedule(paper(method=method, spread=share)).schedule for share in (0.0, 0.5))
    assert without.ticks.tolist() == spread.ticks.tolist()


def test_a_target_accuracy_and_a_comparison_keep_the_spread():
    design = design_schedule(paper(None, spread=0.5, target_std=0.003, noise_std=0.01))
    assert empty_parts(design.schedule.instants_s, len(design.schedule) // 5) == 0
    bunched, spread = (compare_designs(paper(spread=share), samples=[60], runs=20).points[-1] for share in (0.0, 1.0))
    assert spread.total_variance > 1.2 * bunched.total_variance


@pytest.mark.parametrize("share", [-0.1, 25])
def test_a_spread_is_a_share(share):
    with pytest.raises(InputError, match=r"design\.spread"):
        paper(spread=share)


def test_the_residual_share_is_what_least_squares_leaves_of_a_tone():
    ticks, others_hz = np.random.default_rng(0).choice(5000, 40, replace=False), np.array([0.31, 1.5, 1.93, 4.4, 50.0])
    tones = np.exp(2j * np.pi * np.outer(ticks * 1e-3, others_hz))
    left = np.linalg.lstsq(psi(ticks * 1e-3, PAPER_HZ), tones, rcond=None)[1] / 40
    assert residual_shares(DesignModel(tuple(PAPER_HZ), 1e-3, 5.0), ticks, others_hz) == pytest.approx(left, abs=1e-5)


def test_even_steps_are_blind_at_the_aliases_of_the_lines():
    tones_hz = (10.3, 14.9, 23.7)
    found = blindness(DesignModel(tones_hz, 1e-5, 1.0), np.arange(32) * 3125)
    aliases_hz = np.abs(np.add.outer([32, 64], [0, *tones_hz, *np.negative(tones_hz)])).ravel()
    assert np.abs(aliases_hz - found.worst_hz).min() < 0.2
    # A tone within 0.44 / window of an alias loses half of its power to it.
    assert found.probability == pytest.approx(0.88 * np.count_nonzero(aliases_hz < 71.1) / 71.1, abs=0.03)


@pytest.mark.parametrize(
    "config",
    [
        paper(50),
        paper(6000, effort=0.02).updated(sampling={"tick_s": 1e-5}),
        config_for([10.0, 10.1, 10.2], 2.0, 100, 1e-4, {"effort": 0.05, "spread": 0.1}),
        config_for([1.3, 4.1, 9.7, 23.9], 2.0, 60, 1e-4, {"effort": 0.05, "method": "uniform"}),
    ],
    ids=["bunches", "many samples", "too little spread", "aliases"],
)
def test_a_blind_schedule_is_warned_of_and_the_advice_cures_it(config):
    remedy = blind_warning(design_schedule(config)).remedy
    advised = {"spread": float(re.search(r"design\.spread = (0\.5|1)", remedy)[1])}
    advised |= {"method": "exchange"} if '"exchange"' in remedy else {}
    assert blind_warning(design_schedule(config.updated(design=advised))) is None


@pytest.mark.parametrize("samples", [17, 25, 60, 400])
def test_jittered_schedules_are_not_warned_of(samples):
    assert not any(blind_warning(design_schedule(paper(samples, spread=1.0, seed=seed))) for seed in range(5))


def test_where_a_spread_cannot_help_the_cause_is_named():
    no_slack = config_for([1.3, 4.1, 9.7, 23.9], 2.0, 51, 1e-3, {"effort": 0.02}, min_gap_s=0.04)
    assert "Loosen" in blind_warning(design_schedule(no_slack)).remedy
    bunched = design_schedule(paper(98)).schedule
    assert "kept" in blind_warning(design_schedule(paper(100, spread=0.25), extend=bunched)).remedy


def test_a_run_warns_unless_a_designed_schedule_meets_a_simulation_with_no_other_tone(tmp_path):
    config = paper(50).updated(plant=PLANT, sampling={"settle_s": 30.0})
    listed_s = design_schedule(config).schedule.instants_s
    assert blind_warning(check_rig(config)) is None
    assert blind_warning(check_rig(config.updated(plant={"hum_v": [0.01]})))
    assert blind_warning(run(config, schedule=listed_s, path=tmp_path / "run.sqlite").estimate)
