"""Where finufft has no wheel, the results are the same."""

import sys

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.estimation.numerics import fourier
from daq_sampler.estimation.numerics.gridding import even_sums, uneven_sums

finufft = pytest.importorskip("finufft")
RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("points", "targets"),
    [
        ((0, 1, 500), (-40, 40, 300)),
        ((100, 102, 70_000), (900, 1000, 50)),
        ((-3, 0, 40), (0, 2000, 70_000)),
        ((0, 1, 9), (5, 5.01, 2)),
    ],
)
def test_uneven_sums_agree_with_finufft(points, targets):
    points, targets = RNG.uniform(*points), RNG.uniform(*targets)
    weights = RNG.normal(size=(len(points), 4)).view(complex)
    expected = finufft.nufft1d3(points, weights.T.copy(), 2 * np.pi * targets, eps=1e-11, isign=-1, nthreads=1).T
    assert abs(uneven_sums(points, weights, targets, 1e-13) - expected).max() < 1e-9 * np.linalg.norm(weights)


def test_uneven_sums_keep_their_tolerance():
    points, targets, weights = RNG.uniform(0, 1, 400), RNG.uniform(-20, 20, 300), RNG.normal(size=(400, 1))
    expected = np.exp(-2j * np.pi * np.outer(targets, points)) @ weights
    assert abs(uneven_sums(points, weights, targets, 1e-13) - expected).max() < 1e-13 * abs(weights).sum()


@pytest.mark.parametrize("count", [1, 2, 77, 5000])
def test_even_sums_agree_with_finufft(count):
    turns, weights = RNG.uniform(0, 1, 300), RNG.normal(size=600).view(complex)
    expected = finufft.nufft1d1(2 * np.pi * turns, weights, count, eps=1e-9, isign=-1, nthreads=1)
    assert abs(even_sums(turns, weights, count, 1e-3) - expected).max() < 1e-3 * np.linalg.norm(weights)


def test_an_estimate_is_the_same(monkeypatch):
    times_s, tones_hz = np.sort(RNG.uniform(0, 4, 3000)), np.geomspace(20, 300, 60)
    tones = np.exp(2j * np.pi * (np.outer(times_s, tones_hz) + RNG.random(60)))
    u, y = ((tones @ gains).real + RNG.normal(0, 0.01, 3000) for gains in (np.ones(60), 50 / (50 + 1j * tones_hz)))
    source = times_s, u, y + 0.1 * np.cos(2 * np.pi * 417.3 * times_s)
    expected = daq.estimate(source, frequencies_hz=tones_hz)
    monkeypatch.setitem(sys.modules, "finufft", None)
    monkeypatch.setattr(fourier, "_finufft", fourier._finufft.__wrapped__)
    result = daq.estimate(source, frequencies_hz=tones_hz)
    assert result.warns_of("unmodelled-tone")
    assert np.all(abs(result.response / expected.response - 1) < 1e-3 * expected.relative_uncertainty)
    np.testing.assert_allclose(result.relative_uncertainty, expected.relative_uncertainty, rtol=1e-3)
