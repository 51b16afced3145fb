"""The whole path with 20 tones: simulator, run file and live estimate. Also the time that --help takes.

    python -m benchmarks.throughput

The baseline is numpy computing the same two signals and saving them, with no estimate and no commits.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.measuring import run_command, run_python
from daq_sampler import Schedule, run

TONES_HZ = np.geomspace(1, 900, 20)
CHUNK = 16_384


def capture(samples, folder):
    """Pairs a second, from the first stored block until the live estimate has caught up with the last."""
    rng, window_s, seen = np.random.default_rng(0), samples * 1e-5, []
    ticks = np.arange(0, 10 * samples, 10)
    ticks += rng.integers(0, 9, samples, dtype=np.int8)
    config = {
        "excitation": {"frequencies_hz": TONES_HZ, "amplitudes": 0.1, "phases": "schroeder"},
        "sampling": {"window_s": window_s, "tick_s": 1e-6, "settle_s": 1.0},
        "driver": {"kind": "simulator"},
        "plant": {"numerator": [1e6], "denominator": [1.0, 800.0, 1e6], "noise_std": 0.01},
    }
    began_s = time.perf_counter()
    result = run(
        config,
        schedule=Schedule(ticks, 1e-6, window_s),
        path=Path(folder, "run.sqlite"),
        on_update=lambda snapshot: seen.append((snapshot.elapsed_s, snapshot.estimate.samples)),
    )
    assert result.estimate.samples == samples
    elapsed_s, estimated = max(seen, key=lambda update: update[1])
    sizes = {"file_mb": result.path.stat().st_size / 1e6, "share": estimated / samples}
    return {"rate": estimated / elapsed_s, "total_s": time.perf_counter() - began_s} | sizes


def baseline_rate(samples, folder):
    began_s, weights = time.perf_counter(), np.ones((len(TONES_HZ), 2), complex)
    with Path(folder, "plain.bin").open("wb") as file:
        for first in range(0, samples, CHUNK):
            times_s = (first + np.arange(CHUNK)) * 1e-5
            file.write((np.exp(2j * np.pi * np.outer(times_s, TONES_HZ)) @ weights).real.tobytes())
    return samples / (time.perf_counter() - began_s)


def main():
    for samples in (1_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            code = f"import json, benchmarks.throughput as b; print(json.dumps(b.capture({samples}, sys.argv[1])))"
            output, _, megabytes = run_python(code, folder)
            result, baseline = json.loads(output), baseline_rate(1_000_000, folder)
        print(
            f"{samples:,} samples: {result['rate']:,.0f} pairs/s, {result['rate'] / baseline:.2f} times the baseline "
            f"({result['share']:.0%} in the last live estimate); {result['total_s']:.1f} s with the final analysis; "
            f"{megabytes:.0f} MB, of which the schedule is {samples * 8 / 2**20:.0f}; file {result['file_mb']:.0f} MB"
        )
    help_s, python_s = (
        min(start()[1] for _ in range(5)) for start in (lambda: run_command("--help"), lambda: run_python(""))
    )
    print(f"--help: {help_s:.3f} s, {help_s / python_s:.1f} times the start of Python {sys.version.split()[0]}")


if __name__ == "__main__":
    main()
