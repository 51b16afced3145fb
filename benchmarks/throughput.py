"""The whole path with 20 tones: driver, abort levels, run file and live estimate. Also the time that --help takes.

    python -m benchmarks.throughput

The driver is the simulator, or one that replays ready blocks as fast as it is asked. The baseline for the simulator is
numpy computing the same two signals and saving them; for the replay, writing the blocks to a plain file and syncing it.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import daq_sampler as daq
from benchmarks.measuring import run_command, run_python

TONES_HZ = np.geomspace(1, 900, 20)
CHUNK = 16_384
STEP_S = 1e-5


class ReplayDriver(daq.Driver):
    """Works out every reading before the start, so that `read` costs nothing."""

    def limits(self):
        return daq.Limits(tick_s=1e-6, min_gap_s=1e-6, output=daq.OutputLimits())

    def connect(self):
        return {"model": "replay"}

    def prepare(self, plan):
        times_s, noise_v = plan.instants_s, np.random.default_rng(0).normal(0, 0.01, len(plan.ticks))
        played_v = plan.waveform.at(times_s)
        samples = daq.Samples.of(times_s, np.column_stack([played_v, 0.5 * played_v + noise_v]))
        self.blocks = iter([samples[first : first + CHUNK] for first in range(0, len(samples), CHUNK)])
        return daq.Playback(plan.waveform)

    def read(self):
        return next(self.blocks)

    def start(self):
        pass

    stop = close = start


def install_replay_driver(folder):
    package = Path(folder, "replay-1.dist-info")
    package.mkdir()
    (package / "METADATA").write_text("Name: replay\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[daq_sampler.drivers]\nreplay = benchmarks.throughput:ReplayDriver\n")
    sys.path.append(folder)


def capture(kind, samples, folder):
    """Pairs a second from the start: until the last is on disk, and until the live estimate has all that it gets."""
    install_replay_driver(folder)
    rng, window_s, seen = np.random.default_rng(0), samples * STEP_S, []
    ticks = np.arange(0, 10 * samples, 10)
    ticks += rng.integers(0, 9, samples, dtype=np.int8)
    config = {
        "excitation": {"frequencies_hz": TONES_HZ, "amplitudes": 0.1, "phases": "schroeder"},
        "sampling": {"window_s": window_s, "tick_s": 1e-6, "settle_s": 1.0},
        "safety": {"abort_outside": {"y": [-5.0, 5.0]}},
        "driver": {"kind": kind},
        "plant": {"numerator": [1e6], "denominator": [1.0, 800.0, 1e6], "noise_std": 0.01},
    }
    began_s = time.perf_counter()
    result = daq.run(
        config,
        schedule=daq.Schedule(ticks, 1e-6, window_s),
        path=Path(folder, "run.sqlite"),
        on_update=lambda snapshot: seen.append((snapshot.elapsed_s, snapshot.stored, snapshot.estimate.samples)),
    )
    assert result.estimate.samples == samples
    stored_s, estimated_s = (max(seen, key=lambda update: update[k])[0] for k in (1, 2))
    return {
        "disk_rate": samples / stored_s,
        "live_rate": seen[-1][2] / estimated_s,
        "share": seen[-1][2] / samples,
        "total_s": time.perf_counter() - began_s,
        "file_mb": result.path.stat().st_size / 1e6,
    }


def baseline_rate(kind, samples, folder):
    began_s, weights = time.perf_counter(), np.ones((len(TONES_HZ), 2), complex)
    ready = os.urandom(2 * 17 * CHUNK)  # a time, a value and flags for each channel
    with Path(folder, "plain.bin").open("wb") as file:
        for first in range(0, samples, CHUNK):
            if kind == "replay":
                file.write(ready)
            else:
                times_s = (first + np.arange(CHUNK)) * STEP_S
                file.write((np.exp(2j * np.pi * np.outer(times_s, TONES_HZ)) @ weights).real.tobytes())
        if kind == "replay":
            os.fsync(file.fileno())
    return samples / (time.perf_counter() - began_s)


def main():
    for kind, samples in (("replay", 10_000_000), ("simulator", 1_000_000), ("simulator", 10_000_000)):
        with tempfile.TemporaryDirectory() as folder:
            call = f"b.capture({kind!r}, {samples}, sys.argv[1])"
            output, _, megabytes = run_python(
                f"import json, benchmarks.throughput as b; print(json.dumps({call}))", folder
            )
            result = json.loads(output)
            baseline = baseline_rate(kind, samples if kind == "replay" else 1_000_000, folder)
        print(
            f"{kind}, {samples:,} samples: {result['disk_rate']:,.0f} pairs/s to disk, "
            f"{result['disk_rate'] / baseline:.2f} times the baseline; {result['live_rate']:,.0f} into the live "
            f"estimate, {result['live_rate'] / baseline:.2f} times ({result['share']:.0%} in the last one); "
            f"{result['total_s']:.1f} s with the final analysis; {megabytes:.0f} MB, of which the schedule is "
            f"{samples * 8 / 2**20:.0f}; file {result['file_mb']:.0f} MB"
        )
    help_s, python_s = (
        min(start()[1] for _ in range(5)) for start in (lambda: run_command("--help"), lambda: run_python(""))
    )
    print(f"--help: {help_s:.3f} s, {help_s / python_s:.1f} times the start of Python {sys.version.split()[0]}")


if __name__ == "__main__":
    main()
