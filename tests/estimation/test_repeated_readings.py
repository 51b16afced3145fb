"""Readings that repeat an old conversion, against signals that repeat for a good reason."""

import numpy as np
import pytest
from scipy import signal

import daq_sampler as daq
from daq_sampler.data.samples import Samples, default_channels
from daq_sampler.data.setup import Hold, Recording, Setup
from daq_sampler.estimation.findings.base import Cause
from daq_sampler.estimation.prepare import prepare
from daq_sampler.thresholds import REGION_95

TONES_HZ = np.array([1.3, 3.1, 7.7, 13.3])
RNG = np.random.default_rng(0)
EVEN_S = np.arange(4000) / 1000
RANDOM_S = np.sort(RNG.choice(40_000, 1500, replace=False)) * 1e-4
BURSTS_S = (np.sort(RNG.choice(4000, 150, replace=False))[:, None] * 1e-3 + np.arange(10) * 2e-5).ravel()


def plant(f_hz):
    return 1 / (1 + 1j * f_hz / 10)


def wave(times_s, gains=1.0):
    return (np.exp(2j * np.pi * np.outer(times_s, TONES_HZ) + 1j * np.arange(4) ** 2) * gains).real.sum(1)


def held(times_s, interval_s, gains=1.0):
    """The last of the conversions, each with its own noise."""
    numbers = (times_s / interval_s + 0.3).astype(int)
    noise = np.random.default_rng(1).normal(0, 1e-4, numbers.max() + 1)
    return wave((numbers - 0.3) * interval_s, gains) + noise[numbers]


def rounded(values, step, noise=0.0):
    return np.rint(values / step + np.random.default_rng(2).normal(0, noise, len(values))) * step


def intervals_s(times_s, y, excitation="tones", **setup):
    samples = Samples.of(times_s, np.column_stack([wave(times_s), y]))
    described = Setup(tuple(TONES_HZ), default_channels(1), **{"origin": "hardware", "shared_clock": True} | setup)
    recording = Recording(described, len(samples), lambda: iter([samples]), excitation=excitation)
    found = prepare(recording, evens_stamps=False).findings
    return [each.time_s for each in found if getattr(each, "cause", None) is Cause.REPEATS]


@pytest.mark.parametrize(
    ("times_s", "interval_s", "step"),
    [
        *((EVEN_S, interval_s, 1e-6) for interval_s in (1.02e-3, 1.5e-3, 0.01, 0.11, 0.5)),
        (EVEN_S, 0.01, 8 / 256),
        (RANDOM_S, 0.002, 3e-4),
        (RANDOM_S, 0.05, 3e-4),
        (BURSTS_S, 0.011, 1e-6),
        (np.arange(300_000) / 40e3, 0.5, 1e-6),
    ],
)
def test_the_time_between_fresh_readings_is_found(times_s, interval_s, step):
    found = intervals_s(times_s, rounded(held(times_s, interval_s), step))
    assert found == [pytest.approx(interval_s, rel=0.3)]


@pytest.mark.parametrize(
    "times_s", [EVEN_S, RANDOM_S, BURSTS_S, EVEN_S[:100]], ids=["even", "random", "bursts", "short"]
)
def test_coarse_quiet_and_clipped_channels_raise_no_alarm(times_s):
    y = wave(times_s)
    for step in np.geomspace(1e-4, 30, 12):
        for noise in (0.0, 0.1, 0.3, 1.0, 3.0):
            codes = rounded(y, step, noise)
            written = np.round(codes / step * 1.9), np.sinh(codes / max(step, 1))  # too few digits; a curved scale
            for values in (codes, np.clip(codes, -0.3, 1.0), np.maximum(codes, 0), *written):
                assert intervals_s(times_s, values) == [], (step, noise)


def test_signals_that_rest_raise_no_alarm():
    y, chirp = wave(EVEN_S), signal.chirp(EVEN_S, 0.1, 4, 400, "logarithmic")
    dead_zone = rounded(y - np.clip(y, -1, 1), 1e-4, 0.0)
    sticking = np.cumsum(np.diff(y, prepend=0) * (np.sin(40 * EVEN_S) > 0))
    digits = np.array([float(f"{value:.2g}") for value in y])
    averaged = rounded(wave(np.arange(32_000) / 8000), 0.05).reshape(-1, 8).mean(1)
    for values in (averaged, dead_zone, sticking, digits, np.sign(y), 0 * y, rounded(chirp, 1 / 128)):
        assert intervals_s(EVEN_S, values) == []


def test_a_dacs_own_steps_raise_no_alarm():
    assert intervals_s(EVEN_S, held(EVEN_S, 0.005), hold=Hold(0.005)) == []
    assert intervals_s(EVEN_S, held(EVEN_S, 0.02), hold=Hold(0.005)) != []
    assert intervals_s(EVEN_S / 20, held(EVEN_S, 0.004), shared_clock=False) == []


def inside_the_bars(result):
    errors = (plant(result.frequencies_hz) - result.response[0]).view(float).reshape(-1, 2)
    sizes, (low, high) = abs(plant(result.frequencies_hz)), result.magnitude_interval()
    distances = np.einsum("li,lij,lj->l", errors, np.linalg.inv(result.covariance[0]), errors)
    return (distances < REGION_95) & (low[0] < sizes) & (sizes < high[0])


@pytest.mark.parametrize(
    ("times_s", "interval_s", "stale"),
    [
        (EVEN_S, 0.01, "y"),
        (EVEN_S, 0.5, "y"),
        (RANDOM_S, 0.05, "y"),
        (BURSTS_S, 0.011, "y"),
        (EVEN_S, 0.02, "u"),
        (EVEN_S, 0.5, "u"),
    ],
)
def test_the_bars_hold_what_repeats_would_hide(times_s, interval_s, stale):
    u, y = (
        held(times_s, interval_s, gains) if name == stale else wave(times_s, gains) + RNG.normal(0, 1e-4, len(times_s))
        for name, gains in (("u", 1.0), ("y", plant(TONES_HZ)))
    )
    result = daq.estimate((times_s, u, y), frequencies_hz=TONES_HZ, plain=(stale, interval_s) == ("y", 0.5))
    assert f"the readings of {stale} repeat" in str(result.warnings)
    assert inside_the_bars(result).all()


def test_plain_takes_an_input_as_the_plant_got_it():
    result = daq.estimate((EVEN_S, held(EVEN_S, 0.01), wave(EVEN_S)), frequencies_hz=TONES_HZ, plain=True)
    assert not result.warnings


def test_a_broadband_output_that_repeats_is_found_and_an_input_of_held_noise_is_not():
    times_s, u = np.arange(8000) / 1000, np.repeat(RNG.normal(size=4000), 2)
    y = signal.lfilter([0, 0.1], [1, -0.9], u) + RNG.normal(0, 1e-3, len(u))
    assert not daq.estimate((times_s, u, y)).warns_of("unreliable")
    result = daq.estimate((times_s, u, np.repeat(y[::5], 5)))
    truth = signal.freqz([0, 0.1], [1, -0.9], result.frequencies_hz, fs=1000)[1]
    assert "the readings of y repeat" in result.warnings[0].message
    assert np.mean(abs(truth / result.response - 1) < 2 * result.relative_uncertainty) > 0.95
