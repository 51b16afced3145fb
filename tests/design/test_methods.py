import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from daq_sampler import design_schedule
from daq_sampler.constraints import Constraints
from daq_sampler.design.ceiling import largest_sensitivity
from daq_sampler.design.criterion import DesignModel
from daq_sampler.design.region import Region
from tests.design.cases import PAPER_HZ, all_schedules, config_for, gram, information, psi, sampling_keys, variances


def codes(design):
    return [warning.code for warning in design.warnings]


@pytest.mark.parametrize("rules", [{}, {"min_gap": 3}, {"max_gap": 3}, {"rate": (2, 7), "blackouts": [(8, 10)]}])
@pytest.mark.parametrize("criterion", ["D", "A"])
def test_tiny_cases_match_brute_force(rules, criterion):
    tones_hz, amplitudes = [0.7, 1.1], np.array([1.0, 0.3])
    config = config_for(tones_hz, 2.0, 6, 0.1, {"criterion": criterion}, **sampling_keys(0.1, **rules))
    found_s = design_schedule(config.updated(excitation={"amplitudes": amplitudes})).schedule.instants_s
    every_s = all_schedules(20, 6, **rules) * 0.1
    if criterion == "D":
        assert information(found_s, tones_hz) == pytest.approx(information(every_s, tones_hz).max())
    else:
        assert variances(found_s, tones_hz, amplitudes).sum() == pytest.approx(
            variances(every_s, tones_hz, amplitudes).sum(1).min()
        )


@pytest.mark.parametrize(
    ("samples", "min_gap_s", "best_known"), [(9, 1e-3, 0.6382), (12, 1e-3, 0.7133), (200, 0.02, 0.692)]
)
def test_the_papers_example_reaches_the_best_known_information(samples, min_gap_s, best_known):
    design = design_schedule(config_for(PAPER_HZ, 5.0, samples, 1e-3, min_gap_s=min_gap_s))
    instants_s, even_s = design.schedule.instants_s, np.round(np.linspace(0, 5, samples), 3)
    assert design.accuracy.information == pytest.approx(information(instants_s, PAPER_HZ))
    assert design.accuracy.information >= 0.995 * best_known
    assert design.accuracy.variances == pytest.approx(variances(instants_s, PAPER_HZ)[1:5])
    assert design.accuracy.total_variance == pytest.approx(variances(instants_s, PAPER_HZ).sum())
    assert design.uniform.total_variance == pytest.approx(variances(even_s, PAPER_HZ).sum(), rel=1e-2)
    matched_s = np.round(np.linspace(0, 5, design.uniform_samples_needed), 3)
    assert variances(matched_s, PAPER_HZ).sum() <= design.accuracy.total_variance * 1.001


def test_greedy_takes_the_largest_gain_at_every_step():
    grid_s = np.arange(501) * 0.01
    rows = psi(grid_s, PAPER_HZ)
    start = design_schedule(config_for(PAPER_HZ, 5.0, 10, 0.01, {"method": "random"})).schedule
    found = design_schedule(config_for(PAPER_HZ, 5.0, 30, 0.01, {"method": "greedy"}), extend=start).schedule
    chosen = start.ticks.tolist()
    while len(chosen) < 30:
        gains = np.einsum(
            "ki,ij,kj->k", rows, np.linalg.inv(gram(grid_s[chosen], PAPER_HZ) + 1e-4 * np.eye(9)), rows.conj()
        ).real
        gains[chosen] = 0
        chosen.append(int(gains.argmax()))
    assert found.ticks.tolist() == sorted(chosen)


def test_a_seed_fixes_the_schedule():
    first, again, other = (
        design_schedule(config_for(PAPER_HZ, 5.0, 30, 1e-4, {"seed": seed, "effort": 0.05})).schedule.ticks.tolist()
        for seed in (1, 1, 2)
    )
    assert first == again != other


@pytest.mark.parametrize("samples", [20, 600])
def test_where_uniform_is_optimal_it_is_matched_and_said(samples):
    design = design_schedule(config_for([1.0, 2.0, 3.0], 1 - 1 / samples, samples, 1 / samples / 10))
    assert design.accuracy.information == pytest.approx(1)
    assert codes(design) == ["negligible-gain"]


def test_many_samples_on_a_crowded_window_come_near_the_bound():
    design = design_schedule(config_for(PAPER_HZ, 5.0, 3000, 2.5e-4, min_gap_s=1e-3))
    assert design.accuracy.information > 1.04 * design.uniform.information
    assert design.efficiency_bound > 0.995


@pytest.mark.parametrize(("criterion", "advantage"), [("D", 1.46), ("A", 1.58)])
def test_the_density_meets_the_equivalence_theorem_on_every_tick(criterion, advantage):
    density = design_schedule(
        config_for(PAPER_HZ, 5.0, 50, 1e-3, {"method": "density", "criterion": criterion})
    ).density
    support, grid = psi(density.times_s, PAPER_HZ), psi(np.arange(5001) * 1e-3, PAPER_HZ)
    inverse, weights = np.linalg.inv(support.conj().T * density.weights @ support), np.diag([1.0, *[4.0] * 8])
    form = inverse / 9 if criterion == "D" else inverse @ weights @ inverse / np.trace(weights @ inverse)
    assert -1e-9 < np.einsum("ki,ij,kj->k", grid, form, grid.conj()).real.max() - 1 <= density.gap + 1e-9 < 1e-4
    uniform_variance = 5001 * variances(np.arange(5001) * 1e-3, PAPER_HZ).sum()
    assert uniform_variance / np.trace(weights @ inverse).real == pytest.approx(advantage, abs=0.01)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(0, 3), st.sampled_from([1e5, 1e6, 1e9]), st.sampled_from("DA"))
def test_the_sensitivity_bound_holds_on_the_whole_grid_with_any_budget(seed, drift_order, budget, criterion):
    rng = np.random.default_rng(seed)
    model = DesignModel(
        tuple(np.sort(rng.uniform(0.3, 12, 3))), 1e-4, 2.0, drift_order=drift_order, criterion=criterion
    )
    region = Region(Constraints(1e-4, 20_000, blackouts=((3000, 3700),)))
    root = model.sensitivity_root(model.gram(region.spread(25, rng)) / 25)
    largest = np.square(model.rows(np.r_[:3000, 3701:20_001]) @ root).sum(1).max()
    bound, _ = largest_sensitivity(model, region, root, 1e-4, budget)
    assert largest <= bound * (1 + 1e-12)
    assert budget < 1e9 or bound <= largest * (1 + 1e-4)


@pytest.mark.parametrize(("tones", "samples"), [(10, 100), (70, 200), (70, 1500)])
def test_a_low_effort_comes_near_a_higher_one(tones, samples):
    tones_hz = 3.0 + 2.3 * np.arange(tones) - 1.9 * (np.arange(tones) % 5 == 1)
    quick, thorough = (
        design_schedule(config_for(tones_hz, 1.0, samples, 1e-6, {"effort": effort})) for effort in (0.02, 0.2)
    )
    assert quick.accuracy.variances == pytest.approx(variances(quick.schedule.instants_s, tones_hz)[1 : 1 + tones])
    assert quick.accuracy.information > 0.98 * thorough.accuracy.information > quick.uniform.information


def test_nuisance_terms_are_kept_apart_from_the_tones():
    config = config_for([7.0, 19.3, 41.7], 1.0, 16, 1e-4, {"effort": 0.3})
    terms = {"mains_hz": 50.0, "mains_harmonics": 3, "drift_order": 1}
    blind, aware = design_schedule(config), design_schedule(config.updated(nuisance=terms))
    judged = design_schedule(config.updated(nuisance=terms), instants=blind.schedule)
    assert aware.accuracy.total_variance < 0.5 * judged.accuracy.total_variance
    t = aware.schedule.instants_s
    rows = np.column_stack([psi(t, [7.0, 19.3, 41.7, 50, 100, 150]), t])
    assert aware.accuracy.variances == pytest.approx(4 * np.diag(np.linalg.inv(rows.conj().T @ rows)).real[1:4])


def test_the_count_follows_from_a_target_accuracy():
    config = config_for(PAPER_HZ, 5.0, None, 1e-3, {"target_std": 0.005, "noise_std": 0.01, "effort": 0.2})
    worst = 0.01 * np.sqrt(variances(design_schedule(config).schedule.instants_s, PAPER_HZ)[1:].max())
    assert 0.0048 < worst <= 0.005


def test_close_tones_get_the_window_that_resolves_them():
    (warning,) = design_schedule(config_for(PAPER_HZ, 5.0, 50, 1e-3, {"method": "greedy", "spread": 0.5})).warnings
    assert warning.code == "close-tones"
    assert f"{2 * np.pi / 0.3:.3g} s" in warning.remedy


def test_an_aliased_uniform_schedule_is_called_out():
    design = design_schedule(config_for([1.0, 11.0], 2.0, 21, 1e-3, {"method": "uniform"}))
    assert (design.accuracy.information, design.efficiency_bound, codes(design)) == (0, 0, ["ill-conditioned"])


def test_the_a_criterion_does_not_alias_the_mains_away():
    config = config_for([1.0, 2.0, 3.0], 5.0, 51, 1e-3, {"criterion": "A", "effort": 0.1})
    design = design_schedule(config.updated(nuisance={"mains_hz": 50.0}))
    assert design.accuracy.total_variance == pytest.approx(25 / 51, rel=0.01)  # as with orthogonal terms
