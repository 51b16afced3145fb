import math

import numpy as np
import pytest

from daq_sampler import compare_designs
from daq_sampler.design.concentration import bernstein_bound, chernoff_bound, fewest_samples
from daq_sampler.design.density import optimal_density
from tests.design.cases import PAPER_HZ, gram, psi, variances
from tests.support import paper_config


def test_simulation_agrees_with_theory_and_theory_with_the_papers_formulas():
    comparison = compare_designs(paper_config(design={"effort": 0.1}), samples=[30], runs=2000)
    points = {point.method: point for point in comparison.points}
    for point in points.values():
        assert point.simulated_total_variance == pytest.approx(point.total_variance, rel=0.08)
        assert point.simulated_log10_det_fim == pytest.approx(point.log10_det_fim, abs=0.2)
    even_s = np.round(np.linspace(0, 5, 30), 3)
    assert points["uniform"].total_variance == pytest.approx(0.005**2 * variances(even_s, PAPER_HZ).sum())
    assert points["uniform"].log10_det_fim == pytest.approx(
        np.log10(np.linalg.det(gram(even_s, PAPER_HZ) / 30).real / 4**8)
    )
    assert sorted(points, key=lambda method: -points[method].log10_det_fim) == [
        "exchange",
        "greedy",
        "uniform",
        "random",
    ]
    assert [round(bound.fewest_samples, -3) for bound in comparison.bounds] == [175_000, 0]


@pytest.mark.parametrize("bound", [bernstein_bound, chernoff_bound])
@pytest.mark.parametrize("multiple", [1.2, 30])
def test_the_bounds_hold_in_simulation(bound, multiple):
    density, risk = optimal_density(PAPER_HZ, 5.0, 1e-3), 0.05
    weakest, rows = np.linalg.eigvalsh(density.moments)[0], psi(density.times_s, PAPER_HZ)
    fewest = fewest_samples(bound, 9, weakest, risk)
    assert math.isinf(bound(fewest - 1, 9, weakest, risk))
    samples = int(multiple * fewest)
    counts = np.random.default_rng(0).multinomial(samples, density.weights, 1000)
    largest = 1 / np.linalg.eigvalsh(np.einsum("rk,ki,kj->rij", counts, rows.conj(), rows))[:, 0]
    assert np.mean(largest > bound(samples, 9, weakest, risk)) <= risk
    assert multiple < 30 or bound(samples, 9, weakest, risk) < 1.4 * np.median(largest)


def test_lemma_3_solves_its_own_equation():
    deviation = 1e6 * 0.2 - 1 / bernstein_bound(10**6, 9, 0.2, 0.05)
    assert 9 * math.exp(-(deviation**2) / 2 / (4e6 * 81 + 18 * deviation / 3)) == pytest.approx(0.05)
