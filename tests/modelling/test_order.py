import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.jobs.analysis.fit import fit_model
from daq_sampler.modelling.fitting import fit_responses
from daq_sampler.modelling.lines import Lines
from tests.modelling.plants import (
    KINDS,
    NOT_RATIONAL,
    chi_square,
    circular,
    codes,
    modal,
    noisy_lines,
    order,
    scores,
    structure,
)

F_HZ = np.geomspace(5, 500, 100)
S = 2j * np.pi * F_HZ
THREE_MODES = modal([(23.3, 0.02, 1), (97.1, 0.01, 0.12), (311, 0.005, 0.02)])


@pytest.mark.parametrize("kind", KINDS)
def test_random_plants_get_their_order_and_the_best_fit_at_it(kind):
    """Up to 2% of the plants of a kind get another order, so two of three must be right."""
    right = []
    for seed in range(1000, 1003):
        plant, lines = KINDS[kind](np.random.default_rng(seed))
        model = fit_model(lines, **plant.options)
        if order(model) == plant.order:
            right.append((plant, lines, model))
        if len(right) == 2:
            break
    assert len(right) == 2
    for plant, lines, model in right:
        assert np.abs(scores(plant, model)).max() < 4.5
        assert "not-rational" not in codes(model)
        stated = fit_model(lines, poles=plant.order[0], zeros=plant.order[1], **plant.options)
        assert stated.chi_square <= chi_square(lines, plant.response(lines.frequencies_hz))


@pytest.mark.parametrize("bars", ["right", "missing", "too small", "too wide", "noise-free"])
@pytest.mark.parametrize(
    ("truth", "wanted"),
    [
        (3 + 0 * S, (0, 0)),
        (S, (0, 1)),
        (1 / S, (1, 0)),
        (1 / (1 + S / 200) ** 4, (4, 0)),
        ((200 - S) / (200 + S), (1, 1)),
        (1 / (S**2 - 1e4), (2, 0)),
        (1 / (1 + S / 40) + 1 / (1 + S / 300) + 1 / (1 + S / 2000), (3, 2)),
    ],
    ids=["gain", "differentiator", "integrator", "repeated lag", "all-pass", "pendulum", "ladder"],
)
def test_textbook_plants_whatever_their_error_bars(truth, wanted, bars):
    lines = noisy_lines(np.random.default_rng(1), F_HZ, truth, 1e-15 if bars == "noise-free" else 0.002)
    factor = {"missing": np.nan, "too small": 0.01, "too wide": 1e5}.get(bars, 1)
    model = fit_model(replace(lines, covariance=lines.covariance * factor))
    assert order(model) == wanted
    assert codes(model) - {"unphysical-model"} == ({"poor-fit"} if bars == "too small" else set())


@pytest.mark.parametrize("kind", NOT_RATIONAL)
def test_a_plant_that_is_not_rational_is_called_so(kind):
    for seed in range(1000, 1003):
        assert "not-rational" in codes(fit_model(NOT_RATIONAL[kind](np.random.default_rng(seed))))


def test_the_advice_to_add_a_delay_works():
    lines = noisy_lines(np.random.default_rng(2), F_HZ, np.exp(-0.01 * S) / (1 + S / 300), 0.01)
    assert "a delay of 0.01 s with a model of order 1" in str(fit_model(lines).warnings[0])
    model = fit_model(lines, delay=True)
    assert (order(model), model.warnings) == ((1, 0), ())


def test_a_stretch_of_distortion_buys_no_modes():
    rng, plant = np.random.default_rng(3), modal([(150, 0.03, 1)])
    distortion = 0.05 * circular(rng, 100) * ((F_HZ > 20) & (F_HZ < 60))
    model = fit_model(noisy_lines(rng, F_HZ, plant.response(F_HZ) + distortion, 0.005))
    assert (order(model), codes(model)) == ((2, 0), {"poor-fit"})
    assert np.abs(scores(plant, model)).max() < 3


def test_error_bars_that_are_too_wide_hide_no_mode_and_still_set_the_standard_errors():
    lines = noisy_lines(np.random.default_rng(11), F_HZ, THREE_MODES.response(F_HZ))
    right, wide = fit_model(lines), fit_model(replace(lines, covariance=1e4 * lines.covariance))
    np.testing.assert_allclose(wide.denominator_std, 100 * right.denominator_std, rtol=0.05)


def test_a_mode_on_one_line_is_doubted():
    truth = np.where(np.arange(100) == 40, 1.5, 1) / (1 + S / 100)
    assert "doubtful-mode" in codes(fit_model(noisy_lines(np.random.default_rng(4), F_HZ, truth)))


def test_too_few_lines_are_named_as_the_cause():
    lines = noisy_lines(np.random.default_rng(5), F_HZ[::25], THREE_MODES.response(F_HZ[::25]), 1e-4)
    assert any("Measure more tones" in warning.remedy for warning in fit_model(lines).warnings)


def test_coefficients_that_cannot_hold_the_model_are_pointed_out():
    rng = np.random.default_rng(6)
    f_hz, modes = np.linspace(95, 125, 300), [(100 + 1.5 * k, 0.002, 1) for k in range(14)]
    truth = sum(modal([mode]).response(f_hz) for mode in modes)
    model = fit_model(noisy_lines(rng, f_hz, truth, 0.001), poles=28, zeros=26)
    assert "inexact-coefficients" in codes(model)
    np.testing.assert_allclose(model.response(f_hz), truth, rtol=0.005)


def test_a_mode_on_a_few_of_50000_lines_is_found_in_little_memory():
    f_hz, plant = np.linspace(0.01, 500, 50_000), modal([(20, 0.02, 1), (333.3, 1e-4, 1e-7)])
    lines = noisy_lines(np.random.default_rng(7), f_hz, plant.response(f_hz))
    tracemalloc.start()
    model, peak = fit_model(lines), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert [pole.natural_frequency_hz for pole in model.poles] == pytest.approx([20, 333.3], rel=1e-4)
    assert peak < 300e6


def test_common_poles_allow_for_the_noise_that_outputs_share():
    rng, found = np.random.default_rng(8), []
    plants = [modal([(30, 0.05, gain), (200, 0.03, 0.1)]) for gain in (1, -2, 0.5)] + [modal([(30, 0.05, 1)])]
    for count in range(12):
        lines = noisy_lines(rng, F_HZ, [each.response(F_HZ) for each in plants], 0.005, input_noise=0.03)
        models = fit_model(lines, poles=4, zeros=2) if count else fit_model(lines)
        assert [len(model.poles) for model in models] == [2] * 4
        found += scores(plants[0], models[0])
    assert 0.6 < np.std(found) < 1.25


def test_responses_need_not_share_their_lines():
    rng = np.random.default_rng(9)
    parts = [noisy_lines(rng, f_hz, THREE_MODES.response(f_hz)) for f_hz in (F_HZ[:70], 1.01 * F_HZ[40:])]
    poles = fit_responses([Lines.of(part, 0) for part in parts]).rationals[0]
    assert np.abs(poles.poles) * poles.unit_hz == pytest.approx([23.3, 97.1, 311], rel=0.01)


def test_the_response_between_the_lines_has_honest_errors_from_any_start():
    rng, dense_hz, ratios = np.random.default_rng(10), np.geomspace(5, 500, 5000), []
    roots = np.r_[THREE_MODES.poles, THREE_MODES.zeros]
    around = [(root.imag + k * root.real) / (2 * np.pi) for root in roots if root.imag > 0 for k in (-1, 0, 1)]
    f_hz = np.sort(np.r_[F_HZ[::2], around])
    model = fit_responses([Lines.of(noisy_lines(rng, F_HZ, structure(rng, 2).response(F_HZ)), 0)]).rationals[0]
    for _ in range(20):
        lines = Lines.of(noisy_lines(rng, f_hz, THREE_MODES.response(f_hz)), 0)
        (model,) = fit_responses([lines], start=model).rationals
        miss = np.abs(model.response(dense_hz) / THREE_MODES.response(dense_hz) - 1)
        assert miss.max() < 0.05
        ratios.append(miss / model.relative_error(dense_hz))
    assert np.sqrt(np.mean(np.square(ratios))) == pytest.approx(1, abs=0.2)


def test_detail_far_under_a_rigs_own_drift_buys_no_modes():
    """The lines' errors are stated as 0.01%, and they hold a mode of a hundredth of that."""
    f_hz = np.geomspace(10, 1000, 40)
    values = 1 / (1 + 1j * f_hz / 100) + 1e-7 / (1 - (f_hz / 300) ** 2 + 0.2j * f_hz / 300)
    known = {
        "covariance": abs(1e-4 * values[None, :, None, None]) ** 2 * np.eye(2) / 2,
        "degrees_of_freedom": np.full((1, 40), 1e6),
    }
    assert len(daq.fit_model(replace(daq.estimate((f_hz, values)), **known)).poles) == 1
