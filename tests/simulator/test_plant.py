import itertools

import numpy as np
import pytest
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from daq_sampler import Waveform
from daq_sampler.config.plant import PlantSection
from daq_simulator.bench import Bench
from daq_simulator.plant import Plant, plant_response
from daq_simulator.realisation import state_space

WAVEFORM = Waveform((0.7, 2.3), (1.0, 0.5), (0.3, 2.0), offset_v=0.8, idle_v=0.0, ramp_s=0.6, settle_s=0.4, end_s=2.0)
POLYNOMIALS = {
    "repeated poles": ([2.0], [1.0, 2.0, 1.0]),
    "four equal poles": ([81.0], [1.0, 12.0, 54.0, 108.0, 81.0]),
    "light damping": ([1.0, 50.0], [1.0, 0.2, 200.0]),
    "feedthrough": ([2.0, 1.0, 3.0], [1.0, 3.0, 5.0]),
    "stiff": ([5000.0], [1.0, 5001.0, 5000.0]),
}


def by_ode(numerator, denominator, source, times_s, corners_s):
    a, b, c, d = signal.tf2ss(numerator, denominator)
    state, outputs = np.zeros(len(a)), []
    for start, end in itertools.pairwise(corners_s):
        solution = solve_ivp(
            lambda t, x, end=end: a @ x + b[:, 0] * source(np.array([min(t, end - 1e-13)]))[0],
            (start, end),
            state,
            "LSODA",
            rtol=1e-11,
            atol=1e-14,
            dense_output=True,
        )
        state, inside = solution.y[:, -1], times_s[(times_s >= start) & (times_s < end)]
        outputs += [c[0] @ solution.sol(t) + d[0, 0] * source(np.array([t]))[0] for t in inside]
    return np.array(outputs)


@pytest.mark.parametrize("name", POLYNOMIALS)
@pytest.mark.parametrize("waveform", [WAVEFORM, WAVEFORM.ended_at(-0.7)], ids=["whole", "stopped while rising"])
def test_ramped_multisine_from_rest_matches_an_ode_solver(name, waveform):
    numerator, denominator = POLYNOMIALS[name]
    bench = Bench(PlantSection(numerator=numerator, denominator=denominator, delay_s=0.13))
    bench.play(waveform, 1.0, 0.0)
    times_s = np.sort(np.random.default_rng(0).uniform(0, 4.5, 60))
    expected = by_ode(numerator, denominator, lambda t: waveform.at(t - 1), times_s, [0, 0.3, 0.6, 0.9, 3.0, 3.6, 4.5])
    np.testing.assert_allclose(bench.read(1, times_s + 0.13), expected, atol=1e-8)
    np.testing.assert_allclose(bench.read(0, times_s), waveform.at(times_s - 1), atol=1e-12)
    assert not bench.read(1, np.array([0.0, 0.1])).any()


@pytest.mark.parametrize("name", POLYNOMIALS)
def test_irregular_steps_match_an_ode_solver_however_they_are_handed_over(name):
    rng, (numerator, denominator) = np.random.default_rng(1), POLYNOMIALS[name]
    edges_s, levels_v = np.sort(rng.uniform(0, 2, 23)), rng.normal(size=23)
    bench = Bench(PlantSection(numerator=numerator, denominator=denominator))
    bench.step(np.append(edges_s[:7], 1.99), np.append(levels_v[:7], 99.0))  # the last is overtaken below
    bench.step(edges_s[7:], levels_v[7:])
    times_s = np.sort(rng.uniform(edges_s[0], 2.5, 40))
    expected = by_ode(
        numerator, denominator, lambda t: levels_v[np.searchsorted(edges_s, t, "right") - 1], times_s, [*edges_s, 2.5]
    )
    np.testing.assert_allclose(bench.read(1, times_s), expected, atol=1e-8)


def test_the_three_forms_describe_one_plant():
    s = 2j * np.pi * (frequencies_hz := np.array([0.0, 0.3, 4.0]))
    for section in (
        PlantSection(numerator=[0.0, 6.0, 12.0], denominator=[2.0, 4.0, 10.0]),
        PlantSection(zeros=[-2.0], poles=[[-1.0, 2.0]], gain=3.0),
        PlantSection(a=[[0.0, 1.0], [-5.0, -2.0]], b=[0.0, 1.0], c=[[6.0, 3.0]]),
    ):
        assert plant_response(section, frequencies_hz)[0] == pytest.approx(3 * (s + 2) / (s**2 + 2 * s + 5))


def test_a_plain_gain_and_a_plant_at_rest_on_its_idle_level():
    bench = Bench(PlantSection(numerator=[[3.0], [-1.0]], denominator=[2.0]), rest_v=2.0)
    assert [bench.read(channel, np.array([5.0]))[0] for channel in range(3)] == [2.0, 3.0, -1.0]


@pytest.mark.parametrize("top_hz", [20.0, 1000.0])
@pytest.mark.parametrize("zero_pairs", [0, 19])
def test_twenty_lightly_damped_modes_match_their_partial_fractions(top_hz, zero_pairs):
    upper = 2 * np.pi * np.geomspace(10, top_hz, 20) * (-0.02 + 1j)
    roots = [np.concatenate([part, part.conj()]) for part in (1.01 * upper[:zero_pairs], upper)]
    zeros, poles = ([[root.real, root.imag] for root in part[: len(part) // 2].tolist()] for part in roots)
    bench, times_s = Bench(PlantSection(zeros=zeros, poles=poles, gain=1.0)), np.linspace(0.3, 3, 50)
    bench.step(np.zeros(1), np.ones(1))
    residues = [np.prod(p - roots[0]) / np.prod(p - np.delete(roots[1], k)) / p for k, p in enumerate(roots[1])]
    expected = (np.expm1(np.outer(times_s, roots[1])) @ residues).real
    np.testing.assert_allclose(bench.read(1, times_s), expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("name", POLYNOMIALS)
@pytest.mark.parametrize(
    ("shortest_s", "spread_s"), [(0, 0), (1e-5, 1e-18), (0.37, 1e-9), (0.37, 1e-4), (1e-3, 3), (1e9, 1)]
)
def test_free_decay_is_the_matrix_exponential_for_like_and_unlike_durations(name, shortest_s, spread_s):
    rng, (numerator, denominator) = np.random.default_rng(0), POLYNOMIALS[name]
    plant = Plant(state_space(PlantSection(numerator=numerator, denominator=denominator)))
    states, durations_s = rng.normal(size=(9, len(plant.a))), shortest_s + spread_s * rng.random(9)
    expected = [expm(plant.a * each_s) @ state for each_s, state in zip(durations_s, states, strict=True)]
    np.testing.assert_allclose(plant.decay(states, durations_s), expected, rtol=0, atol=1e-11)
