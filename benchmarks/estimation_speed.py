"""The estimator's speed and memory, as ratios of CPU time to numpy on the same data.

python -m benchmarks.estimation_speed [SAMPLES]

With DAQ_SAMPLER_TEST_DATA set, the default analysis of the measured motor bench is timed too.
"""

import os
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np

from daq_sampler.data.samples import Samples, default_channels
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.estimation.tones.plain import StreamingEstimator
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.regressors import regressors
from tests.estimation.signals import estimated, plainly

PERIOD_S = 50.0
BLOCK_ROWS = 50_000


def timed(work, *args, **kwargs):
    start = time.process_time()
    result = work(*args, **kwargs)
    return result, time.process_time() - start


def peak_mb(work, *args):
    tracemalloc.start()
    work(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def recording(count, tones, spacing=np.geomspace):
    """One period of the tones is worked out once, so that making the samples costs next to nothing."""
    f_hz = np.round(spacing(0.5, 400, tones) * PERIOD_S) / PERIOD_S
    times_s = np.sort(np.random.default_rng(0).choice(500_000, BLOCK_ROWS, replace=False)) * 1e-4
    u = sum(np.cos(2 * np.pi * f * times_s + f) for f in f_hz)

    def blocks():
        rng = np.random.default_rng(1)
        for block in range(count // BLOCK_ROWS):
            yield Samples.of(times_s + block * PERIOD_S, np.c_[u, 0.5 * u] + rng.normal(0, 0.1, (BLOCK_ROWS, 2)))

    return Recording(Setup(tuple(f_hz), default_channels(1)), count // BLOCK_ROWS * BLOCK_ROWS, blocks)


def by_lstsq(samples, f_hz):
    solved = np.linalg.lstsq(regressors(samples.times_s[:, 0], f_hz), samples.values, rcond=None)[0]
    phasors = solved[1 : len(f_hz) + 1] - 1j * solved[len(f_hz) + 1 :]
    return phasors[:, 1] / phasors[:, 0]


def by_normal_equations(samples, f_hz):
    """The quickest that plain numpy does with many tones."""
    gram, moments = 0.0, 0.0
    for first in range(0, len(samples), 5_000):
        part = samples[first : first + 5_000]
        table = regressors(part.times_s[:, 0], f_hz)
        gram, moments = gram + table.T @ table, moments + table.T @ part.values
    solved = np.linalg.solve(gram, moments)
    phasors = solved[1 : len(f_hz) + 1] - 1j * solved[len(f_hz) + 1 :]
    return phasors[:, 1] / phasors[:, 0]


def default(stored):
    return estimated(stored)


def live(samples, setup):
    """As in a run at 200,000 pairs a second: 30 blocks a second, and an estimate after each."""
    estimator = StreamingEstimator(setup)
    for first in range(0, len(samples), 6667):
        estimator.add(samples[first : first + 6667])
        estimator.estimate()


def compare(stored, baseline):
    tones_hz = np.array(stored.setup.frequencies_hz)
    expected, baseline_s = timed(baseline, Samples.join(stored.blocks(), 2), tones_hz)
    print(f"{baseline.__name__}, {stored.count:,} samples, {len(tones_hz)} tones: {baseline_s:.2f} s")
    for work in (plainly, default):
        result, took_s = timed(work, stored)
        difference = np.abs(result.response[0] / expected - 1).max()
        print(f"  {work.__name__}: {baseline_s / took_s:.1f} times the speed, differing by {difference:.0e}")


def main(count):
    stored, longer = recording(count, 50), recording(10 * count, 50)
    compare(stored, by_lstsq)
    for work in (plainly, default):
        print(f"  {work.__name__}: {peak_mb(work, stored):.0f} MB; ten times as long {peak_mb(work, longer):.0f} MB")
    compare(recording(300_000, 500, np.linspace), by_normal_equations)
    stored = recording(count, 20)
    took_s = timed(live, Samples.join(stored.blocks(), 2), stored.setup)[1]
    print(f"live, 20 tones: {stored.count / took_s:,.0f} pairs a second")
    if folder := os.environ.get("DAQ_SAMPLER_TEST_DATA"):
        for name in ("speed", "position"):
            path = Path(folder) / "motor-bench" / f"{name}.csv"
            print(f"motor bench, {name}: {timed(estimate, path, frequencies_hz=np.arange(13, 250, 4))[1]:.1f} s")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
