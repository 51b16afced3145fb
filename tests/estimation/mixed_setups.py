"""The fault-free part of a mixed record: random instants, tones and plants.

The unit of time is the record's length, so frequencies are in cycles per record.
"""

from dataclasses import dataclass

import numpy as np

IRREGULAR = ("random", "jittered", "bunched", "gaps")
PERIODIC = ("one period", "several periods", "broken period")
EVEN = ("even", "even with gaps", *PERIODIC)
OFF_GRID = ("log", "linear", "close")
ON_GRID = ("sparse grid", "full grid")

_WORST_CONDITION = 30  # of the regressors: beyond it the experiment is at fault, and not the estimator


def log_uniform(rng, low, high, count=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def pick(rng, options):
    return options[rng.integers(len(options))]


@dataclass(frozen=True)
class Setup:
    sampling: str
    layout: str
    times: np.ndarray
    cycles: np.ndarray
    phasors: np.ndarray


def random_setup(rng, samplings=IRREGULAR + EVEN, layouts=OFF_GRID + ON_GRID, samples_per_tone=8, amplitude_range=10):
    """Instants and tones that can determine each other."""
    sampling = pick(rng, samplings)
    layout = pick(rng, [name for name in layouts if name in _layouts_for(sampling)])
    while True:
        count = int(log_uniform(rng, 150, 6000))
        tones = int(log_uniform(rng, 3, min(100, count / samples_per_tone) + 1))
        periods = _periods(rng, sampling)
        if sampling in PERIODIC:
            per_period = round(count / periods)
            count = round(per_period * periods)
            periods = count / per_period
        top = count * (rng.uniform(0.1, 0.42) if sampling in EVEN else log_uniform(rng, 0.05, 1.5))
        cycles = _cycles(rng, layout, tones, top, periods)
        if cycles is None or (sampling in EVEN and cycles[-1] > 0.45 * count):
            continue
        times = _times(rng, sampling, count, tones)
        if _condition(times, cycles) < _WORST_CONDITION:
            break
    amplitudes = log_uniform(rng, 1 / amplitude_range, 1, len(cycles)) if rng.random() < 0.5 else 1.0
    return Setup(sampling, layout, times, cycles, amplitudes * np.exp(2j * np.pi * rng.random(len(cycles))))


def _layouts_for(sampling):
    return ON_GRID if sampling in PERIODIC else OFF_GRID if sampling == "even" else OFF_GRID + ON_GRID


def _periods(rng, sampling):
    if sampling == "one period":
        return 1
    if sampling == "several periods":
        return int(log_uniform(rng, 2, 13))
    return rng.integers(1, 6) + (rng.uniform(0.1, 0.9) if sampling == "broken period" else 0)


def _cycles(rng, layout, tones, top, periods):
    """Rising frequencies up to about `top`, or None if there is no room for them."""
    if layout == "full grid":
        return periods * (pick(rng, (1, 1, 1, 2, 5)) + np.arange(float(tones)))
    if layout == "sparse grid":
        harmonics = np.arange(1, top / periods, pick(rng, (1, 2)))  # all of them, or the odd ones
        if len(harmonics) < 1.5 * tones:
            return None
        weights = harmonics ** pick(rng, (0.0, -1.0))
        return periods * np.sort(rng.choice(harmonics, tones, replace=False, p=weights / weights.sum()))
    low = log_uniform(rng, 2, 20)
    if top < low + 1.5 * tones:
        return None
    if layout == "linear":
        return np.linspace(low, top, tones)
    steps = np.arange(tones) * rng.uniform(1, 1.5)
    cycles = np.maximum.accumulate(np.geomspace(low, top, tones) - steps) + steps
    if layout == "close":
        seconds = rng.choice(np.arange(1, tones, 2), min(tones // 2, rng.integers(1, 4)), replace=False)
        cycles[seconds] = cycles[seconds - 1] + rng.uniform(0.25, 0.9, len(seconds))
    return cycles


def _times(rng, sampling, count, tones):
    if sampling == "random":
        return np.sort(rng.random(count))
    if sampling == "jittered":
        return (np.arange(count) + log_uniform(rng, 0.1, 1) * rng.random(count)) / count
    if sampling == "bunched":
        size = rng.integers(2, min(12, max(2, count // (4 * tones))) + 1)
        bunches, width = count // size, log_uniform(rng, 0.02, 0.3)
        starts = np.arange(bunches) + (1 - width) * rng.random(bunches)
        return (starts[:, None] + width * np.arange(size) / size).ravel() / bunches
    times = np.sort(rng.random(count)) if sampling == "gaps" else np.arange(count) / count
    if "gaps" in sampling:
        for start in rng.uniform(0.05, 0.8, rng.integers(1, 4)):
            times = times[(times < start) | (times > start + log_uniform(rng, 0.01, 0.15))]
    return times


def _condition(times, cycles):
    angles = 2 * np.pi * np.outer(times, cycles)
    regressors = np.c_[np.full(len(times), 0.5**0.5), np.cos(angles), np.sin(angles)]
    eigenvalues = np.linalg.eigvalsh(regressors.T @ regressors)
    return np.sqrt(eigenvalues[-1] / max(eigenvalues[0], 1e-30))


@dataclass(frozen=True)
class Plant:
    """A stable transfer function with distinct poles, and a delay."""

    zeros: np.ndarray
    poles: np.ndarray
    gain: float
    delay: float

    def rational(self, s):
        response = self.gain * np.ones_like(s)
        for zero in self.zeros:
            response = response * (s - zero)
        for pole in self.poles:
            response = response / (s - pole)
        return response

    def __call__(self, cycles):
        s = 2j * np.pi * cycles
        return self.rational(s) * np.exp(-s * self.delay)

    @property
    def residues(self):
        others = self.poles[:, None] - self.poles + np.eye(len(self.poles))
        return self.gain * np.prod(self.poles[:, None] - self.zeros, axis=1) / np.prod(others, axis=1)

    @property
    def time_constant(self):
        return 1 / np.min(-self.poles.real)


def random_plant(rng, cycles):
    """Lags, modes and zeros in and around the band. No time constant is over half the record."""

    def corner():
        return 2 * np.pi * log_uniform(rng, 0.7 * cycles[0], 1.3 * cycles[-1])

    def pair():
        natural = corner()
        damping = max(log_uniform(rng, 0.005, 0.5), 2 / natural)
        root = natural * (-damping + 1j * np.sqrt(1 - damping**2))
        return [root, root.conjugate()]

    lags, modes = pick(rng, ((1, 0), (2, 0), (3, 0), (0, 1), (0, 1), (1, 1), (0, 2), (1, 2), (0, 3)))
    poles = [-corner() for _ in range(lags)] + [root for _ in range(modes) for root in pair()]
    zeros = [root for _ in range(modes - 1) for root in pair()]
    for _ in range(rng.integers(len(poles) - len(zeros) + 1)):
        zeros.append(corner() * pick(rng, (-1, -1, -1, 1, 0)))  # some not of minimum phase, some at 0
    delay = log_uniform(rng, 0.02, 3) / cycles[-1] if rng.random() < 0.3 else 0.0
    shape = Plant(np.array(zeros, complex), np.array(poles, complex), 1.0, min(delay, 0.05))
    peak = log_uniform(rng, 1e-7, 1e7) if rng.random() < 0.3 else log_uniform(rng, 0.1, 10)
    return Plant(shape.zeros, shape.poles, pick(rng, (1, 1, -1)) * peak / np.abs(shape(cycles)).max(), shape.delay)
