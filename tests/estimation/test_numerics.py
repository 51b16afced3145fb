import itertools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.signal import lfilter

from daq_sampler.estimation.numerics.fourier import fourier_sums, periodogram
from daq_sampler.estimation.numerics.grids import grid_step
from daq_sampler.estimation.numerics.regressors import FourierRegressors
from daq_sampler.estimation.numerics.rotations import rotations
from daq_sampler.estimation.tones.model.colour import Colour, RunningWhitening, Whitening
from daq_sampler.estimation.tones.model.multisine import ToneModel
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.noise import colour_fit
from daq_sampler.estimation.tones.nuisance.distortion import Products


@settings(max_examples=40)
@given(st.integers(1, 4000), st.integers(1, 30), st.floats(-6, 4), st.floats(-1, 7), st.integers(0, 99))
def test_rotations_are_the_complex_exponentials(rows, count, log_span, log_cycles, seed):
    rng = np.random.default_rng(seed)
    times_s, f_hz = rng.uniform(-0.1, 1, rows) * 10**log_span, rng.random(count) * 10 ** (log_cycles - log_span)
    exact = np.exp(-2j * np.pi * np.outer(times_s, f_hz))
    assert np.abs(rotations(times_s, f_hz) - exact).max() < 5e-15 * (1 + 10**log_cycles)


@pytest.mark.parametrize("count", [500, 300_000])
def test_power_is_the_fourier_sum(count):
    rng = np.random.default_rng(0)
    times_s, weights, points = rng.uniform(0, 3, 50), rng.normal(size=50), rng.integers(0, count, 200)
    exact = np.abs(np.exp(-2j * np.pi * np.outer(7 + 0.1 * points, times_s)) @ weights)
    assert np.abs(np.sqrt(periodogram(times_s, weights, 7, 0.1, count)[points]) - exact).max() < 0.02 * exact.max()


@pytest.mark.parametrize("step", [1e-4, 1 / 3000, 5 / 1024])
def test_a_grid_is_found_from_gaps_of_many_steps(step):
    assert grid_step(np.cumsum(np.random.default_rng(0).integers(40, 90, 60)) * step) == pytest.approx(step)


def test_random_values_have_no_grid_to_speak_of():
    assert grid_step(np.random.default_rng(0).random(200)) < 1e-12


@pytest.mark.parametrize("columns", [3, 40])
@pytest.mark.parametrize("colour", [Colour(0.05, 0.5), Colour(2.0, 0.9999)])
def test_whitening_is_the_inverse_cholesky_factor_whole_or_in_blocks(colour, columns):
    rng = np.random.default_rng(0)
    times_s, table = np.sort(rng.random(300).round(3)), rng.normal(size=(300, columns))
    memory = np.exp(-np.abs(times_s - times_s[:, None]) / colour.time_s)
    lower = np.linalg.cholesky(colour.share * memory + (1 - colour.share) * np.eye(300))
    expected, whole, running = np.linalg.solve(lower, table), Whitening(colour, times_s), RunningWhitening(colour)
    blocks = [running(times_s[rows], table[rows]) for rows in (slice(1), slice(1, 170), slice(170, None))]
    np.testing.assert_allclose(whole(table), expected, atol=1e-7)
    np.testing.assert_allclose(np.vstack(blocks), expected, atol=1e-7)
    np.testing.assert_allclose(whole.transposed(table[:, 0]), np.linalg.solve(lower.T, table[:, 0]), atol=1e-6)


def test_products_are_named_by_their_tones_and_found_at_their_aliases():
    products = Products(np.array([10.0, 17.3]), 0.0)
    names = [(product := products.at(f_hz, 1e-6)) and product.name for f_hz in (20, 7.3, 27.3, 2.7, 51.9, 33)]
    assert names == ["2 f1", "f2 - f1", "f1 + f2", "2 f1 - f2", "3 f2", None]
    assert Products(np.array([10.0, 17.3]), 0.01).at(100 - 51.9, 1e-6) == ("3 f2", 3)


@pytest.mark.parametrize(("rows", "targets", "cycles"), [(3, 2, 10), (4000, 50, 300), (30_000, 800, 7e5), (9, 9, 1e12)])
def test_fourier_sums_are_the_direct_ones_in_either_direction(rows, targets, cycles):
    rng = np.random.default_rng(0)
    times_s, f_hz, weights = rng.uniform(1, 3, rows), rng.uniform(0, cycles / 2, targets), rng.normal(size=(rows, 2))
    some = np.exp(-2j * np.pi * np.outer(f_hz[:5], times_s))
    tolerance = 1e-13 * (10 + cycles) * np.sqrt(rows)
    np.testing.assert_allclose(fourier_sums(times_s, weights, f_hz)[:5], some @ weights, atol=tolerance)
    picked = np.eye(targets, 5)
    np.testing.assert_allclose(fourier_sums(f_hz, picked, times_s), some.T @ picked[:5], atol=tolerance)


@pytest.mark.parametrize("further", [0, 3])
def test_regressors_by_transform_equal_the_written_out_ones(further):
    rng = np.random.default_rng(0)
    times_s, f_hz, last = rng.uniform(0, 2, 3000), np.sort(rng.uniform(1, 90, 20)), rng.normal(size=(3000, further))
    angles = 2 * np.pi * np.outer(times_s, f_hz)
    table = np.c_[np.ones(3000), np.stack([np.cos(angles), -np.sin(angles)], -1).reshape(3000, -1), last]
    regressors = FourierRegressors(times_s, f_hz, last)
    values, coefficients = rng.normal(size=(3000, 2)), rng.normal(size=(41 + further, 2))
    np.testing.assert_allclose(regressors.gram(), table.T @ table, atol=1e-8)
    np.testing.assert_allclose(regressors.correlate(values), table.T @ values, atol=1e-8)
    np.testing.assert_allclose(regressors.predict(coefficients), table @ coefficients, atol=1e-10)


@pytest.mark.parametrize(("kept", "white"), [(0.5, 0.0), (0.9, 1.0), (0.99, 5.0), (1.0, 0.0), (1.0, 3.0)])
def test_the_colours_that_are_skipped_would_change_no_error_bar(kept, white, monkeypatch):
    rng = np.random.default_rng(0)
    noise = lfilter([1.0], [1.0, -kept], rng.normal(size=200)) + white * rng.normal(size=200)
    basis = LineBasis.of(np.sort(rng.uniform(0, 5, 200)), ToneModel(np.array([0.7, 3.1, 17.0])))
    fit = colour_fit.ColourFit(Regression(basis, noise))
    found, lattice = fit.uncertainty(), [*itertools.product(fit._memories[::2], colour_fit._RATIOS[::2])]
    assert len([*fit._along_ridge()]) < len(lattice)
    monkeypatch.setattr(fit, "_along_ridge", lambda: lattice)
    expected = fit.uncertainty()
    assert found.factors == pytest.approx(expected.factors, rel=1e-3)
    assert found.degrees_of_freedom == pytest.approx(expected.degrees_of_freedom, rel=1e-2)
