"""Seeded records whose input has no tones, from discrete plants whose response scipy gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import signal

import daq_sampler as daq

RATE_HZ = 1000.0
EXCITATIONS = {
    "linear-sweep": "sweep",
    "log-sweep": "sweep",
    "white-noise": "noise",
    "band-noise": "noise",
    "binary": "binary",
    "one-hit": "impact",
    "hits": "impact",
    "step": "step",
    "stepped-sine": "stepped sine",
}
FAULTS = ("feedback", "two-inputs", "uneven-stamps", "dead-time", "hum", "noisy-input", "load", "lost-rows", "drift")
KINDS = (*EXCITATIONS, *FAULTS)


@dataclass
class Plant:
    sections: list
    """Each a numerator and a denominator. Their outputs add."""
    delay: int = 0

    def __call__(self, u):
        y = sum(signal.lfilter(b, a, u) for b, a in self.sections)
        return np.append(np.zeros(self.delay), y[: len(y) - self.delay])

    def response(self, f_hz):
        turn = np.exp(-2j * np.pi * np.asarray(f_hz) * self.delay / RATE_HZ)
        return turn * sum(signal.freqz(b, a, f_hz, fs=RATE_HZ)[1] for b, a in self.sections)


def mode(f_hz, damping, gain=1.0):
    w = 2 * RATE_HZ * np.tan(np.pi * f_hz / RATE_HZ)
    return signal.bilinear([gain * w**2], [1, 2 * damping * w, w**2], RATE_HZ)


def lag(f_hz):
    return signal.bilinear([1], [1 / (2 * np.pi * f_hz), 1], RATE_HZ)


def random_plant(rng):
    if rng.random() < 0.25:
        return Plant([lag(_between(rng, 1, 200))], int(rng.integers(4)))
    modes = [
        mode(_between(rng, 12, 250), _between(rng, 0.003, 0.1), rng.choice([-1, 1]) * _between(rng, 0.1, 1))
        for _ in range(rng.integers(1, 5))
    ]
    return Plant(modes, int(rng.integers(3)))


def excitation(kind, count, rng):
    t = np.arange(count) / RATE_HZ
    low_hz, high_hz = _between(rng, 1, 8), rng.uniform(200, 420)
    if kind.endswith("sweep"):
        return signal.chirp(t, low_hz, t[-1], high_hz, "linear" if kind == "linear-sweep" else "logarithmic", -90)
    if kind == "white-noise":
        return rng.normal(0, 0.7, count)
    if kind == "band-noise":
        return signal.sosfilt(signal.butter(8, high_hz, fs=RATE_HZ, output="sos"), rng.normal(0, 1, count))
    if kind == "binary":
        hold = int(rng.integers(1, 5))
        return np.repeat(rng.choice([-1.0, 1.0], count), hold)[:count]
    if kind == "step":
        return 1.0 * (t > rng.uniform(0.02, 0.3) * t[-1])
    if kind == "stepped-sine":
        steps_hz = np.geomspace(3 * low_hz, high_hz, rng.integers(6, 20))
        return np.sin(2 * np.pi * np.cumsum(steps_hz[np.arange(count) * len(steps_hz) // count]) / RATE_HZ)
    hits, number = np.zeros(count), 1 if kind == "one-hit" else int(rng.integers(2, 6))
    rows = count * (np.arange(number) + rng.uniform(0.005, 0.2, number)) / number
    hits[rows.astype(int)] = rng.uniform(15, 30, number)
    return np.convolve(hits, np.sin(np.pi * np.arange(1, 4) / 4), "same")


@dataclass
class BroadbandRecord:
    seed: int
    kind: str
    description: str
    excitation: str
    times_s: np.ndarray
    inputs: np.ndarray
    output: np.ndarray
    plants: list
    reference: np.ndarray | None = None

    def estimate(self):
        if self.reference is None:
            return daq.estimate((self.times_s, self.inputs, self.output))
        frame = pd.DataFrame({"t": self.times_s, "u": self.inputs[:, 0], "y": self.output, "r": self.reference})
        return daq.estimate(frame, import_options=daq.ImportOptions(reference_column="r"))

    def truth(self, f_hz):
        return np.array([plant.response(f_hz) for plant in self.plants])


def broadband_record(seed, kind):
    """A kind that is a fault takes a sweep, noise or a binary signal."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    played = kind if kind in EXCITATIONS else str(rng.choice(list(EXCITATIONS)[:5]))
    count, plants = int(_between(rng, 3000, 30_000)), [random_plant(rng)]
    u, t, reference = excitation(played, count, rng), np.arange(count) / RATE_HZ, None
    if kind == "dead-time":
        plants[0].delay = int(_between(rng, 10, 0.1 * count))
    load = signal.lfilter([0.3], [1, -0.7], rng.normal(0, _between(rng, 0.02, 0.2), count))
    inputs, y = [u], plants[0](u + load * (kind == "load"))
    if kind == "feedback":
        b, a = lag(_between(rng, 1, 20))
        plants, gain, reference = [Plant([(np.append(0, b), a)])], rng.uniform(1, 5), u
        inputs = [signal.lfilter(a, np.polyadd(np.append(a, 0), gain * np.append(0, b)), u - gain * load)]
        y = plants[0](inputs[0]) + load
    if kind == "two-inputs":
        plants.append(random_plant(rng))
        inputs.append(excitation("band-noise", count, rng) + rng.uniform(0, 0.5) * u)
        y = y + plants[1](inputs[1])
    size, noise = np.std(y), _between(rng, 0.001, 0.1)
    y = y + rng.normal(0, noise * size, count)
    if kind == "hum":
        y += sum(rng.uniform(0, 0.3) * size * np.sin(2 * np.pi * 50 * k * t + k) for k in (1, 3))
    if kind == "drift":
        y += size * (rng.normal() * t / t[-1] + np.cumsum(rng.normal(0, 0.3, count)) / np.sqrt(count))
    input_noise = _between(rng, 0.01, 0.1) if kind == "noisy-input" else 3e-4
    measured = np.column_stack(inputs) + rng.normal(0, input_noise * np.std(u), (count, len(inputs)))
    if kind == "uneven-stamps":
        t = t + rng.uniform(-0.35, 0.35, count) / RATE_HZ
    kept = rng.random(count) >= (_between(rng, 1e-4, 0.01) if kind == "lost-rows" else 0)
    description = f"{played}, {count} rows, {len(plants[0].sections)} sections, noise {noise:.2g}"
    return BroadbandRecord(
        seed, kind, description, EXCITATIONS[played], t[kept], measured[kept], y[kept], plants, reference
    )


def squared_distances(found, truth):
    """Of each known line from the truth, in units of its covariance."""
    known = np.isfinite(found.response)
    errors = (found.response - truth)[known]
    points = np.column_stack([errors.real, errors.imag])
    return np.einsum("ka,kab,kb->k", points, np.linalg.inv(found.covariance[known]), points)


def _between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
