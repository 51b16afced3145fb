"""Seeded, evenly sampled periodic records with known responses, made with numpy and scipy alone."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal

from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.samples import Samples, default_channels
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.estimation.ratio import over_first
from daq_sampler.estimation.spectral.method import spectral_spectra

REGION_95 = 5.991


def recording(times_s, u, y, tones_hz=(), block_rows=1 << 16, **setup):
    samples = Samples.of(times_s, np.column_stack([u, y]))
    return Recording(
        Setup(tuple(map(float, tones_hz)), default_channels(samples.values.shape[1] - 1), **setup),
        len(samples),
        lambda: (samples[first : first + block_rows] for first in range(0, len(samples), block_rows)),
    )


def periodic_estimate(record, **options):
    """By the spectral method."""
    return over_first(spectral_spectra(record, NuisanceSection(), **options))


def random_phases(rng, count):
    return np.exp(2j * np.pi * rng.random(count))


def multisine(harmonics, phasors, period, count=None):
    spectrum = np.zeros(period // 2 + 1, complex)
    spectrum[harmonics] = phasors
    return np.resize(np.fft.irfft(spectrum, period) * period / 2, count or period)


def tones(times_s, tones_hz, phasors):
    return (np.exp(2j * np.pi * np.outer(times_s, tones_hz)) @ phasors).real


def squared_distances(estimate, truth, output=0):
    """e' inv(cov) e of each line."""
    error = estimate.response[output] - truth
    parts = np.column_stack([error.real, error.imag])
    return np.einsum("ki,kij,kj->k", parts, np.linalg.inv(estimate.covariance[output]), parts)


def codes(estimate):
    return {warning.code for warning in estimate.warnings}


@dataclass(frozen=True)
class Plant:
    """Sampled modes in parallel, each (pole, residue), and a delay in samples."""

    modes: tuple
    delay: int = 0

    @classmethod
    def of(cls, period, modes, delay=0):
        """Each mode is (frequency in harmonics, damping, static gain)."""
        poles = [np.exp(2 * np.pi * f / period * (-z + 1j * np.sqrt(1 - z * z))) for f, z, _ in modes]
        return cls(tuple((p, -1j * gain * abs(np.log(p))) for p, (*_, gain) in zip(poles, modes, strict=True)), delay)

    def at(self, cycles_per_sample):
        back = np.exp(-2j * np.pi * cycles_per_sample)
        total = sum(r / (1 - p * back) + np.conj(r) / (1 - np.conj(p) * back) for p, r in self.modes)
        return total / 2 * back**self.delay

    def from_rest(self, u):
        y = sum(signal.lfilter([r], [1, -p], u).real for p, r in self.modes)
        return np.r_[np.zeros(self.delay), y][: len(u)]

    def steady(self, u):
        return np.fft.irfft(np.fft.rfft(u) * self.at(np.fft.rfftfreq(len(u))), len(u))


@dataclass
class Experiment:
    """The period is 1 s. `u` and `y` are free of noise until `recording`."""

    rng: np.random.Generator
    period: int
    harmonics: np.ndarray
    phasors: np.ndarray
    plant: Plant
    u: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    noise_ratio: float

    @property
    def progress(self):
        return np.arange(len(self.u)) / len(self.u)

    def white(self):
        return self.rng.normal(size=len(self.u))

    def times_noise(self, low, high):
        return self.y.std() * self.noise_ratio * log_uniform(self.rng, low, high)

    def recording(self, given=True):
        rng = np.random.default_rng(self.period)
        u_noise, y_noise = rng.normal(size=(2, len(self.u))) * self.noise_ratio
        u, y = self.u + 0.1 * np.nanstd(self.u) * u_noise, self.y + np.nanstd(self.y) * y_noise
        return recording(np.arange(len(u)) / self.period, u, y, self.harmonics if given else ())


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def experiment(rng, periods=(1, 2, 2, 3, 6), grids=("full", "full", "odd", "log", "random"), schroeder=False):
    """30 to 500 lines, through one to four modes that are as narrow as the lines' spacing at the least."""
    lines, grid = int(log_uniform(rng, 30, 500)), rng.choice(grids)
    harmonics = {
        "full": lambda: np.arange(lines) + rng.choice((1, 1, 10)),
        "odd": lambda: 2 * np.arange(lines) + 1,
        "log": lambda: np.unique(np.geomspace(1, 6 * lines, lines).round().astype(int)),
        "random": lambda: np.sort(rng.choice(np.arange(1, 3 * lines), lines, replace=False)),
    }[grid]()
    top = harmonics[-1]
    period, count = int(top * rng.uniform(2.3, 8)), len(harmonics)
    phases = np.exp(-1j * np.pi * np.arange(count) ** 2 / count) if schroeder else random_phases(rng, count)
    phasors = phases * (harmonics ** -rng.uniform(0, 0.5) if rng.random() < 0.5 else 1)
    places = [rng.uniform(0.1, 1) * top for _ in range(rng.integers(1, 5))]
    modes = [(f, min(max(log_uniform(rng, 0.003, 0.3), 0.5 / f), 0.7), rng.uniform(0.2, 1)) for f in places]
    plant = Plant.of(period, modes, rng.choice((0, 0, 1, 5)))
    u = multisine(harmonics, phasors, period, period * rng.choice(periods))
    truth = plant.at(harmonics / period)
    return Experiment(rng, period, harmonics, phasors, plant, u, plant.steady(u), truth, log_uniform(rng, 1e-3, 5e-2))


def _from_rest(x):
    return replace(x, y=x.plant.from_rest(x.u))


def _noisy_input(x):
    weakest = np.abs(x.phasors).min() * np.sqrt(len(x.u)) / 2
    return replace(x, u=x.u + weakest * log_uniform(x.rng, 0.005, 0.08) * x.white())


def _noisy_drive(x):
    noise = _noisy_input(x).u - x.u
    return replace(x, u=x.u + noise, y=x.y + x.plant.from_rest(np.r_[noise[::-1], noise])[len(noise) :])


def _coloured(x):
    kept = np.exp(-2 * np.pi * log_uniform(x.rng, 1, x.harmonics[-1]) / x.period)
    noise = signal.lfilter([1], [1, -kept], np.r_[x.white(), x.white()])[len(x.u) :]
    return replace(x, y=x.y + x.times_noise(1, 10) * noise / noise.std())


def _process_noise(x):
    noise = x.plant.from_rest(np.r_[x.white(), x.white()])[len(x.u) :]
    return replace(x, y=x.y + x.times_noise(1, 10) * noise / noise.std())


def _cubic(x, values):
    """The cube of a continuous signal, less its best linear approximation over random phases."""
    fine = signal.resample(values / values.std(), 4 * len(values))
    cube = signal.resample(fine**3, len(values))
    spectrum = np.fft.rfft(values / values.std())
    own_share = 2 * np.abs(spectrum / len(values)) ** 2
    return cube - np.fft.irfft(spectrum * (3 - 1.5 * own_share), len(values))


def _static_distortion(x):
    return replace(x, y=x.y + x.times_noise(0.5, 10) * _cubic(x, x.y))


def _duffing(x):
    products = x.plant.steady(_cubic(x, x.y))
    return replace(x, y=x.y + x.times_noise(0.5, 10) * products / products.std())


def _actuator_harmonics(x):
    u = x.u + log_uniform(x.rng, 0.002, 0.02) * x.u.std() * _cubic(x, x.u)
    return replace(x, u=u, y=x.plant.steady(u))


def _hum(x):
    cycles = x.rng.uniform(3, x.harmonics[-1])
    cycles = round(cycles) if x.rng.random() < 0.4 else cycles
    return replace(x, y=x.y + x.times_noise(0.5, 20) * np.sin(2 * np.pi * cycles * np.arange(len(x.u)) / x.period + 1))


def _drift(x):
    return replace(x, y=x.y + x.times_noise(1, 100) * x.progress ** x.rng.uniform(0.7, 2))


def _gain_drift(x):
    return replace(x, y=x.y * (1 + log_uniform(x.rng, 0.003, 0.2) * (x.progress - 0.5)))


def _clock_error(x):
    slip_s = log_uniform(x.rng, 0.003, 1) / (2 * np.pi * x.harmonics[-1])
    times_s = np.arange(len(x.u)) / x.period + slip_s * x.progress
    u, y = tones(times_s, x.harmonics, np.column_stack([x.phasors, x.phasors * x.truth])).T
    return replace(x, u=u, y=y)


def _spikes(x):
    return replace(x, y=x.y + x.times_noise(10, 100) * x.white() * (x.rng.random(len(x.u)) < 5 / len(x.u)))


def _lost_readings(x):
    return replace(x, y=np.where(x.rng.random(len(x.u)) < log_uniform(x.rng, 0.002, 0.05), np.nan, x.y))


_ONE_FULL = {"periods": (1,), "grids": ("full",)}
KINDS = {  # what is done to the record, and what it is drawn from
    "clean": (lambda x: x, {}),
    "from rest, one period of a full grid": (_from_rest, _ONE_FULL),
    "from rest, any grid": (_from_rest, {}),
    "from rest, Schroeder phases": (_from_rest, {"schroeder": True}),
    "noisy input": (_noisy_input, {}),
    "noise in the drive": (_noisy_drive, {}),
    "coloured noise": (_coloured, {}),
    "noise through the plant": (_process_noise, {}),
    "static distortion": (_static_distortion, {}),
    "Duffing": (_duffing, {}),
    "actuator harmonics": (_actuator_harmonics, {}),
    "hum": (_hum, {}),
    "drift": (_drift, {}),
    "gain drift": (_gain_drift, {}),
    "clock error": (_clock_error, {}),
    "spikes": (_spikes, {}),
    "lost readings": (_lost_readings, {}),
}


def experiment_of(kind, seed):
    change, choices = KINDS[kind]
    return change(experiment(np.random.default_rng([seed, *kind.encode()]), **choices))
