"""Configs, estimates and snapshots for the view's tests."""

import time
from pathlib import Path

import numpy as np

from daq_sampler.config.schema import load_config
from daq_sampler.data.samples import Samples, default_channels
from daq_sampler.data.setup import Setup
from daq_sampler.estimation.tones.plain import StreamingEstimator
from daq_sampler.jobs.rig.snapshot import Snapshot

RESONANT_HZ = np.geomspace(2.0, 60.0, 8)


def resonant_config(**sections):
    """Two outputs: a delayed resonance at 10 Hz, and the same a hundred times smaller."""
    return load_config(
        {
            "excitation": {"frequencies_hz": RESONANT_HZ.tolist(), "phases": "schroeder"},
            "sampling": {"window_s": 4.0, "samples": 2400, "tick_s": 1e-4, "settle_s": 3.0},
            "design": {"method": "random"},
            "driver": {"kind": "simulator"},
            "plant": {
                "numerator": [[4000.0], [40.0]],
                "denominator": [1.0, 20.0, 4000.0],
                "delay_s": 0.005,
                "noise_std": 1e-4,
            },
        }
    ).updated(**sections)


def resonant_response(frequencies_hz):
    s = 2j * np.pi * frequencies_hz
    return 4000 / (s**2 + 20 * s + 4000) * np.exp(-0.005 * s)


def estimate_of(tones_hz, gains, *, count=400, noise=(0.0, 0.01), times_s=None, seed=0, channels=None):
    """Unit tones through the complex `gains`, with white noise on the input and the output."""
    random = np.random.default_rng(seed)
    times_s = np.sort(random.uniform(0, 10, count)) if times_s is None else times_s
    waves = np.exp(2j * np.pi * np.outer(times_s, tones_hz))
    values = np.column_stack([waves.sum(axis=1).real, (waves @ np.asarray(gains, complex)).real])
    estimator = StreamingEstimator(Setup(tuple(tones_hz), channels or default_channels(1), "simulated"))
    estimator.add(Samples.of(times_s, values + noise * random.standard_normal(values.shape)))
    return estimator.estimate()


def snapshot_of(estimate, stored, warnings=()):
    setup, recent = Setup((1.0,), estimate.channels), Samples.join([], 2)
    return Snapshot(Path("run.sqlite"), setup, "sampling", 3.0, stored, 1000, estimate, recent, warnings)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


def pixels_near(picture, colour):
    """Which pixels of an RGB array have nearly the colour."""
    return np.abs(picture[..., :3].astype(int) - list(bytes.fromhex(colour[1:]))).sum(axis=-1) < 60
