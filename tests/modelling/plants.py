"""Random plants and their noisy lines, in closed form. They share no code with the fit."""

from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.data.samples import default_channels
from daq_sampler.response.estimate import Estimate, InputNoise


@dataclass(frozen=True)
class Plant:
    """Roots in rad/s, with both of each pair."""

    gain: float
    zeros: np.ndarray
    poles: np.ndarray
    delay_s: float = 0.0

    @property
    def order(self):
        return len(self.poles), len(self.zeros)

    @property
    def options(self):
        return {"delay": self.delay_s > 0, "integrators": int(np.sum(self.poles == 0))}

    def response(self, f_hz):
        s = 2j * np.pi * np.asarray(f_hz, float)
        ratio = np.prod(s[:, None] - self.zeros, axis=1) / np.prod(s[:, None] - self.poles, axis=1)
        return self.gain * ratio * np.exp(-s * self.delay_s)


def pairs(f_hz, damping):
    upper = 2 * np.pi * np.atleast_1d(f_hz) * (-np.asarray(damping) + 1j * np.sqrt(1 - np.square(damping)))
    return np.r_[upper, upper.conj()]


def modal(modes):
    """The sum of modes, each (frequency in Hz, damping, static gain)."""
    f_hz, damping, gains = np.array(modes, float).T
    unit = 2 * np.pi * np.exp(np.log(f_hz).mean())
    poles = pairs(f_hz, damping) / unit
    numerator = sum(
        gain * abs(poles[k]) ** 2 * np.atleast_1d(np.poly(np.delete(poles, [k, k + len(gains)]))).real
        for k, gain in enumerate(gains)
    )
    return Plant(numerator[0] * unit**2, np.roots(numerator) * unit, poles * unit)


def circular(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def noisy_lines(rng, f_hz, truth, relative=0.02, floor=0.0, input_noise=0.0):
    """Y/U with U = 1. The output's noise is a share of each line, and a floor. `truth` may have a row per output."""
    truth = np.atleast_2d(truth)
    output_noise = np.hypot(relative * np.abs(truth), floor)
    u = 1 + input_noise * circular(rng, len(f_hz))
    g = (truth + output_noise * circular(rng, truth.shape)) / u
    of_input = np.broadcast_to(input_noise**2 / np.abs(u) ** 2, g.shape)
    variance = output_noise**2 / np.abs(u) ** 2 + np.abs(g) ** 2 * of_input
    return Estimate(
        frequencies_hz=np.asarray(f_hz, float),
        response=g,
        covariance=variance[..., None, None] * np.eye(2) / 2,
        degrees_of_freedom=np.full(g.shape, 1e6),
        channels=default_channels(len(g)),
        samples=0,
        origin="simulated",
        complete=True,
        input_noise=InputNoise(of_input, -g * of_input) if np.any(input_noise) else None,
    )


def sampled(rng, f_hz, truth, count=400, window_s=4.0, noise=(0.002, 0.01)):
    """Arrays (t, u, y) of a multisine at random instants."""
    t = np.sort(rng.uniform(0, window_s, count))
    tones = np.exp(2j * np.pi * (np.outer(t, f_hz) + rng.random(len(f_hz))))
    return t, tones.sum(1).real + rng.normal(0, noise[0], count), (tones @ truth).real + rng.normal(0, noise[1], count)


def codes(model):
    return {warning.code for warning in model.warnings}


def order(model):
    return len(model.denominator) - 1, len(model.numerator) - 1


def chi_square(lines, model):
    """Of the first output of `noisy_lines`: |Y - model U|^2 over its variance."""
    g, variance = lines.response[0], 2 * lines.covariance[0, :, 0, 0]
    if lines.input_noise:
        variance = variance + (np.abs(model) ** 2 - np.abs(g) ** 2) * lines.input_noise.variance[0]
    return 2 * np.sum(np.abs(g - model) ** 2 / variance)


def scores(plant, model):
    """The errors of the poles' frequencies and dampings, and of any delay, over their standard errors."""
    found = [] if model.delay_s is None else [(model.delay_s - plant.delay_s) / model.delay_std_s]
    for pole in model.poles:
        if pole.natural_frequency_hz:
            true = plant.poles[np.argmin(np.abs(plant.poles - complex(pole.re, pole.im)))]
            found.append((pole.natural_frequency_hz - abs(true) / (2 * np.pi)) / pole.natural_frequency_std_hz)
            found += [(pole.damping + true.real / abs(true)) / pole.damping_std] if pole.im else []
    return found


def log_uniform(rng, low, high, count=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), count))


def apart(rng, low, high, count):
    """Random frequencies, each in the middle 70% of its own share of the band."""
    return low * (high / low) ** ((rng.permutation(count) + rng.uniform(0.15, 0.85, count)) / max(count, 1))


def structure(rng, count):
    gains = log_uniform(rng, 0.1, 1, count) * rng.choice([1, 1, -1], count)
    f_hz = apart(rng, 7, 400, count)
    return modal(np.c_[f_hz, log_uniform(rng, 0.003, 0.05, count), gains * 7 / f_hz])


def mixture(rng, low=7, high=300, most=3):
    """Lags, modes, real zeros on either side and notches, all in the band, with a gain of any size."""
    lags, modes = rng.integers(1, most + 1), rng.integers(0, most)
    real_zeros, notches = rng.integers(0, lags + 1), rng.integers(0, modes + 1)
    f_hz = np.split(apart(rng, low, high, lags + modes + real_zeros + notches), np.cumsum([lags, modes, real_zeros]))
    poles = np.r_[-2 * np.pi * f_hz[0], pairs(f_hz[1], log_uniform(rng, 0.01, 0.5, modes))]
    sides = rng.choice([-1, -1, -1, 1], real_zeros)
    zeros = np.r_[2 * np.pi * f_hz[2] * sides, pairs(f_hz[3], log_uniform(rng, 0.01, 0.5, notches))]
    return Plant(10 ** rng.uniform(-12, 12) * np.prod(np.abs(poles)) / np.prod(np.abs(zeros)), zeros, poles)


def measured(rng, plant, count=100, band_hz=(5, 500), **noise):
    f_hz = np.geomspace(*band_hz, count)
    return plant, noisy_lines(rng, f_hz, plant.response(f_hz), **noise)


def _faint(rng):
    """Beside a strong mode, a close one, and a sharp one that changes G by 30% to 100% at its peak."""
    f_hz, sharp_hz, damping = rng.uniform(15, 40), rng.uniform(100, 400), log_uniform(rng, 0.003, 0.01)
    gain = rng.uniform(0.3, 1) * 2 * damping * 1.5 * (f_hz / sharp_hz) ** 2
    plant = modal([(f_hz, 0.02, 1), (f_hz * rng.uniform(1.03, 1.1), 0.01, 0.5), (sharp_hz, damping, gain)])
    return measured(rng, plant, 150, relative=0.005)


def _wide(rng):
    """With a gain that spans no more than 200 dB."""
    plant, lines = measured(rng, mixture(rng, 0.02, 5e4, 4), 150, (0.01, 1e5), relative=0.01)
    return (plant, lines) if np.ptp(np.log10(np.abs(lines.response))) < 10 else _wide(rng)


def _delayed(rng):
    plant = mixture(rng) if rng.random() < 0.5 else structure(rng, rng.integers(1, 4))
    return measured(rng, replace(plant, delay_s=log_uniform(rng, 2e-4, 2e-2)), relative=0.01)


def _under_feedback(rng):
    plant = structure(rng, rng.integers(1, 3))
    extra = [[0, 0], [0], [60, -60], [100]][rng.integers(4)]
    return measured(rng, replace(plant, poles=np.r_[plant.poles, extra]))


def _cell(rng):
    """A resistance, an arc with a constant-phase element, and in half of them diffusion."""
    f_hz = np.geomspace(0.1, 1000, 60)
    arc = 1 / (1 + (1j * f_hz / log_uniform(rng, 3, 100)) ** rng.uniform(0.55, 0.9))
    return noisy_lines(rng, f_hz, rng.uniform(0.1, 1) + arc + rng.choice([0, 0.2]) / np.sqrt(1j * f_hz), 0.005)


def _long_delay(rng):
    return measured(rng, replace(mixture(rng), delay_s=log_uniform(rng, 3e-3, 5e-2)), relative=0.01)[1]


KINDS = {
    "1 to 5 modes": lambda rng: measured(rng, structure(rng, rng.integers(1, 6))),
    "10 modes, 300 lines": lambda rng: measured(rng, structure(rng, 10), 300),
    "close and faint modes": _faint,
    "lags, modes and zeros": lambda rng: measured(rng, mixture(rng), relative=0.005),
    "7 decades": _wide,
    "15 lines": lambda rng: measured(rng, structure(rng, rng.integers(1, 4)), 15, relative=0.005),
    "noisy input": lambda rng: measured(rng, structure(rng, rng.integers(1, 4)), 200, input_noise=0.15),
    "integrating or unstable": _under_feedback,
    "delays": _delayed,
}
NOT_RATIONAL = {"fractional-order cells": _cell, "long delays, without `--delay`": _long_delay}
