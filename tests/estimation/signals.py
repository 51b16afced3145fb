"""Experiments in closed form, which share no code with the estimator."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.samples import Samples, default_channels
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.estimation.methods import MethodOptions
from daq_sampler.estimation.pipeline import spectra_of
from daq_sampler.estimation.ratio import over_first

PAPER_HZ = np.array([3 * 2**0.5, 3 * np.pi, 12, 12.3]) / (2 * np.pi)
EIGHT_HZ = np.array([2.1, 3.7, 6.4, 11.3, 18.9, 32.3, 56.7, 97.1])


def instants(rng, count, window_s=2.0, tick_s=1e-4):
    return np.sort(rng.choice(round(window_s / tick_s), count, replace=False)) * tick_s


def clusters(count, window_s=5.0):
    """As an optimal schedule has them: a dozen tight groups."""
    centres = window_s * np.array([0, 0.05, 0.11, 0.18, 0.27, 0.41, 0.58, 0.72, 0.81, 0.88, 0.94, 0.99])
    return np.sort((centres[:, None] + 1e-3 * np.arange(count // 12)).ravel())


def remembering_noise(rng, times_s, memory_s):
    noise = rng.normal(size=len(times_s))
    for k, kept in enumerate(np.exp(-np.diff(times_s) / memory_s), 1):
        noise[k] = kept * noise[k - 1] + np.sqrt(1 - kept**2) * noise[k]
    return noise


def tones(times_s, frequencies_hz, phasors):
    return (np.exp(2j * np.pi * np.outer(times_s, frequencies_hz)) @ phasors).real


def lstsq_phasors(times_s, values, frequencies_hz):
    angles = 2 * np.pi * np.outer(times_s, frequencies_hz)
    solved = np.linalg.lstsq(np.c_[np.cos(angles), -np.sin(angles), np.ones(len(angles))], values, rcond=None)[0]
    return solved[: len(frequencies_hz)] + 1j * solved[len(frequencies_hz) : -1]


def recording(samples, frequencies_hz, block_rows=1 << 30, **setup):
    channels = default_channels(samples.values.shape[1] - 1)
    starts = range(0, len(samples), block_rows)
    return Recording(
        Setup(tuple(map(float, frequencies_hz)), channels, **setup),
        len(samples),
        lambda: (samples[first : first + block_rows] for first in starts),
    )


def estimated(recording, **options):
    return over_first(spectra_of(recording, MethodOptions(**options)))


def plainly(recording):
    return estimated(recording, plain=True)


@dataclass
class Experiment:
    t: np.ndarray
    f_hz: np.ndarray
    u: np.ndarray
    y: np.ndarray
    truth: np.ndarray

    @classmethod
    def of(cls, rng, times_s, f_hz=EIGHT_HZ, noise=(0.002, 0.02), truth=None):
        truth = 1 / (1 + 1j * f_hz / np.median(f_hz)) if truth is None else truth
        phasors = np.exp(2j * np.pi * rng.random(len(f_hz)))
        u, y = (
            tones(times_s, f_hz, phasors * g) + rng.normal(0, s, len(times_s))
            for g, s in zip((1, truth), noise, strict=True)
        )
        return cls(times_s, f_hz, u, y, truth)

    @property
    def arrays(self):
        return self.t, self.u, self.y

    def recording(self, **setup):
        return recording(Samples.of(self.t, np.c_[self.u, self.y]), self.f_hz, **setup)

    def plain(self, **setup):
        return plainly(self.recording(**setup))

    def default(self, robust=False, **nuisance):
        return estimated(self.recording(), stated=NuisanceSection(**nuisance), robust=robust)

    def error(self, estimate):
        return np.abs(estimate.response[0] / self.truth - 1).max()

    def distances(self, estimate):
        """Squared Mahalanobis distances, which are chi-square with 2 degrees of freedom if the covariance is right."""
        error = estimate.response[0] - self.truth
        error = np.c_[error.real, error.imag]
        return np.einsum("ki,kij,kj->k", error, np.linalg.inv(estimate.covariance[0]), error)


def codes(result):
    return {warning.code for warning in result.warnings}


def warning(result, code):
    return str(next(each for each in result.warnings if each.code == code))
