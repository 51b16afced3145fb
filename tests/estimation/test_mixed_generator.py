"""The mixed records' truths, against answers that are worked out in other ways."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from benchmarks.mixed_records import Summary, score
from tests.estimation.mixed_bench import Bench, best_linear_gains
from tests.estimation.mixed_faults import FAULTS
from tests.estimation.mixed_records import KINDS, mixed_record
from tests.estimation.mixed_setups import Setup, random_plant

CYCLES = np.array([11.0, 13.0, 15.0, 17.0, 24.0])


def bench_of(seed, phases, count=512):
    rng = np.random.default_rng(seed)
    phasors = np.array([1, 0.5, 0.8, 0.3, 1]) * np.exp(2j * np.pi * phases)
    setup = Setup("one period", "sparse grid", np.arange(count) / count, CYCLES, phasors)
    bench = Bench(rng, setup, [random_plant(rng, CYCLES)])
    bench.play()
    return bench


def test_every_kind_gives_the_same_record_for_the_same_seed():
    for seed, kind in enumerate(KINDS):
        first, again = mixed_record(seed), mixed_record(seed, kind)
        assert np.isfinite(first.truth).all()
        for made, remade in zip(first.source, again.source, strict=True):
            np.testing.assert_array_equal(made, remade)


def test_plain_least_squares_covers_records_without_a_fault():
    summary = Summary.of([score(mixed_record(seed, "none"), plain=True) for seed in range(60)])
    assert (summary.exceptions, summary.wrong_lines) == (0, 0)
    assert 0.92 < summary.held < 0.98


def test_a_wrong_truth_is_scored_as_wrong():
    record = mixed_record(0, "none")
    result = score(replace(record, truth=record.truth + np.abs(record.truth).max()), plain=True)
    assert (result.held, result.wrong_lines) == (0, record.truth.size)


@pytest.mark.parametrize("seed", range(4))
def test_a_start_from_rest_is_what_scipy_simulates(seed):
    bench = bench_of(seed, np.arange(5) / 7, count=8192)
    plant = replace(bench.plants[0], delay=0.0)
    bench.plants, bench.amplitudes[1] = [plant], bench.phasors * plant(CYCLES)
    u, y = bench.switched_on(0.0).T
    simulated = signal.lsim((plant.zeros, plant.poles, plant.gain), u, bench.times)[1]
    assert np.abs(y - simulated).max() < 1e-3 * np.abs(y).max()


def test_the_best_linear_gains_of_a_cube_have_their_closed_form():
    amplitudes = np.array([1.0, 0.2, 0.7])
    expected = 1.5 * np.sum(amplitudes**2) - 0.75 * amplitudes**2
    np.testing.assert_allclose(best_linear_gains(lambda x: x**3, amplitudes), expected, rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["static-nonlinearity", "input-nonlinearity", "dynamic-nonlinearity"])
def test_the_truth_of_a_nonlinear_plant_is_its_mean_over_random_phases(name, seed):
    ratios = []
    for phases in np.random.default_rng(0).random((150, 5)):
        bench = bench_of(seed, phases)
        FAULTS[name][1](bench, 1.0)
        u, y = np.fft.rfft(bench.signals, axis=0)[CYCLES.astype(int)].T
        ratios.append(y / u / bench.truth[0])
    assert np.all(np.abs(np.mean(ratios, axis=0) - 1) < 3.5 * np.std(ratios, axis=0) / 150**0.5 + 1e-3)
