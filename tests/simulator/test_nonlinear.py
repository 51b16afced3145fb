"""A dead zone, backlash, hysteresis and friction, against describing functions and closed forms."""

import numpy as np
import pytest

import daq_sampler as daq
from daq_sampler.config.plant import PlantSection
from daq_simulator.bench import Bench
from daq_simulator.nonlinear import play
from tests.support import quick_config

WIRE = {"numerator": [1.0], "denominator": [1.0]}
LAG = {"numerator": [20.0], "denominator": [1.0, 20.0], "delay_s": 0.01}
MASS = {"modes": [{"f_hz": 10.0, "damping": 1e-9}], "friction_v": 0.1}
EVERYTHING = {
    "modes": [{"f_hz": 10.0, "damping": 0.05}, {"f_hz": 33.0, "damping": 0.02, "gain": -0.2}],
    **{"dead_zone_v": 0.05, "backlash_v": 0.05, "hysteresis": 0.2, "friction_v": 0.1, "delay_s": 0.02},
}


def tone(amplitude_v, f_hz=2.0):
    return daq.Waveform((f_hz,), (amplitude_v,), (0.0,), offset_v=0.0, idle_v=0.0, ramp_s=0.5, settle_s=1.5, end_s=2.0)


def gain(plant, amplitude_v):
    bench, times_s = Bench(PlantSection(**plant)), np.arange(3001) / 3001
    bench.play(tone(amplitude_v), 2.0, 0.0)
    return 2 * np.mean(bench.clean(1, 2 + times_s) * np.exp(-4j * np.pi * times_s)) / amplitude_v


def of_dead_zone(ratio):
    return 1 - 2 / np.pi * (np.arcsin(ratio) + ratio * np.sqrt(1 - ratio**2))


def of_backlash(ratio):
    sine = 1 - 2 * ratio
    return 0.5 + (np.arcsin(sine) + sine * np.sqrt(1 - sine**2) - 4j * ratio * (1 - ratio)) / np.pi


def of_rayleigh(growth):
    return 1 + growth * (1 - 4j / (3 * np.pi))


@pytest.mark.parametrize(("linear", "response"), [(WIRE, 1.0), (LAG, 20 / (20 + 4j * np.pi) * np.exp(-0.04j * np.pi))])
@pytest.mark.parametrize(
    ("keys", "amplitude_v", "expected"),
    [
        ({"dead_zone_v": 0.2}, 0.5, of_dead_zone(0.4)),
        ({"dead_zone_v": 0.2}, 0.19, 0.0),
        ({"backlash_v": 0.2}, 0.8, of_backlash(0.25)),
        ({"hysteresis": 0.3, "hysteresis_v": 2.0}, 2.0, of_rayleigh(0.3)),
        ({"hysteresis": 0.3, "hysteresis_v": 2.0}, 1.0, of_rayleigh(0.15)),
    ],
)
def test_a_tone_gives_the_describing_function(linear, response, keys, amplitude_v, expected):
    assert gain(linear | keys, amplitude_v) == pytest.approx(expected * response, abs=0.004)


def test_the_play_operator_is_the_plain_recursion():
    levels_v, expected_v = np.round(np.random.default_rng(0).normal(size=500).cumsum()), [7.0]
    for level_v in levels_v:
        expected_v.append(np.clip(expected_v[-1], level_v - 1.5, level_v + 1.5))
    assert play(levels_v, 1.5, 7.0).tolist() == expected_v[1:]


def test_a_mass_with_friction_loses_twice_its_level_each_swing_and_then_sticks():
    bench = Bench(PlantSection(**MASS), rest_v=0.85)
    bench.step([0.0], [0.0])
    turns_s = np.array([0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 3.0])
    assert bench.clean(1, turns_s) == pytest.approx([0.85, -0.65, 0.45, -0.25, 0.05, 0.05, 0.05], abs=0.002)


def test_a_push_within_the_friction_moves_nothing():
    assert abs(gain(MASS, 0.09)) < 1e-9 < 0.5 < abs(gain(MASS, 0.5))


def test_steps_of_a_dac_give_what_the_smooth_waveform_gives():
    smooth, stepped, waveform = Bench(PlantSection(**EVERYTHING)), Bench(PlantSection(**EVERYTHING)), tone(1.0)
    smooth.play(waveform, 2.0, 0.0)
    edges_s, times_s = np.arange(0, 5, 2e-4), np.linspace(0, 6, 500)
    stepped.step(edges_s, waveform.at(edges_s + 1e-4 - 2.0))
    assert stepped.clean(1, times_s) == pytest.approx(smooth.clean(1, times_s), abs=0.005)


def test_neither_reading_ahead_nor_forgetting_changes_the_response():
    plain, busy, waveform = Bench(PlantSection(**EVERYTHING)), Bench(PlantSection(**EVERYTHING)), tone(1.0)
    for bench in (plain, busy):
        bench.play(waveform, 2.0, 0.0)
    for time_s in np.linspace(0.1, 2.3, 12):
        busy.clean(1, np.array([time_s + 1.5]))
        busy.forget_before(time_s)
    for bench in (plain, busy):
        bench.play(waveform.ended_at(0.3), 2.0, 2.3)
    times_s = np.linspace(2.3, 4, 200)
    assert busy.clean(1, times_s) == pytest.approx(plain.clean(1, times_s), abs=1e-3)


@pytest.mark.parametrize(
    ("plant", "words"),
    [
        ({"friction_v": 0.1}, "plant.friction_v: .* by modes"),
        ({"backlash_v": 0.1, "controller": WIRE}, "plant.backlash_v: only a linear plant"),
    ],
)
def test_what_cannot_be_simulated_is_refused(plant, words):
    with pytest.raises(daq.InputError, match=words):
        quick_config(plant=plant)
