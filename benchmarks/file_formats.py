"""Reading and writing data files, as ratios of CPU time to numpy on the same data.

python -m benchmarks.file_formats [ROWS]
"""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from daq_sampler.data.samples import Samples, default_channels
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.formats.description import Description
from daq_sampler.formats.exports.samples import WRITERS, SampleSource
from daq_sampler.formats.imports import read_data

BLOCK_ROWS = 32_768


def cpu_s(work, *args, **kwargs):
    def once():
        start = time.process_time()
        work(*args, **kwargs)
        return time.process_time() - start

    return min(once(), once())


def reading(folder, table):
    body = "".join(f"{t:.4f},{u:.6f},{y:.6f}\n" for t, u, y in table.tolist())
    stamps = np.datetime64("2026-02-13T23:50:00") + np.rint(table[:, 0] * 1e6).astype("m8[us]")
    signals = [line.partition(",")[2] for line in body.splitlines()]
    epochs = stamps.astype("M8[ns]").astype(np.int64)
    texts = {
        "clean CSV": body,
        "semicolons and decimal commas": body.replace(",", ";").replace(".", ","),
        "spaces": body.replace(",", "  "),
        "one cell in 1,000 n/a": "".join(
            f"{line.rpartition(',')[0]},n/a\n" if k % 1000 == 5 else line
            for k, line in enumerate(body.splitlines(True))
        ),
        "epoch nanoseconds": "".join(f"{t},{rest}\n" for t, rest in zip(epochs.tolist(), signals, strict=True)),
        "ISO dates": "".join(f"{t},{rest}\n" for t, rest in zip(stamps.astype(str).tolist(), signals, strict=True)),
    }
    (path := folder / "data.csv").write_text(body)
    baseline_s = cpu_s(np.loadtxt, path, delimiter=",")
    print(f"Reading {len(table):,} rows. np.loadtxt takes {baseline_s:.2f} s on the clean CSV.")
    for name, text in texts.items():
        path.write_text(text)
        taken_s = cpu_s(read_data, path)
        print(f"  {name:32} {taken_s:6.2f} s {taken_s / baseline_s:5.1f} x np.loadtxt")
    np.savez(path := folder / "data.npz", **dict(zip("tuy", table.T, strict=True)))

    def load():
        with np.load(path) as arrays:
            return dict(arrays)

    taken_s = cpu_s(read_data, path)
    print(f"  {'NPZ':32} {taken_s:6.2f} s {taken_s / cpu_s(load):5.1f} x np.load")


def source_of(table):
    samples, setup = Samples.of(table[:, 0], table[:, 1:]), Setup((1.0,), default_channels(1), "simulated")

    def blocks():
        return (samples[first : first + BLOCK_ROWS] for first in range(0, len(table), BLOCK_ROWS))

    return SampleSource(Recording(setup, len(table), blocks), Description(setup))


def peak_mb(write, source, path):
    tracemalloc.start()
    write(source, path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def writing(folder, table):
    path, whole, part = folder / "export", source_of(table), source_of(table[: len(table) // 10])
    baseline_s = cpu_s(np.savetxt, path, table, delimiter=",")
    print(f"Exporting {len(table):,} samples. np.savetxt takes {baseline_s:.2f} s on t, u and y alone.")
    for name, write in WRITERS.items():
        taken_s = cpu_s(write, whole, path)
        memory = f"peak {peak_mb(write, whole, path):.1f} MB, {peak_mb(write, part, path):.1f} MB for a tenth"
        print(f"  {name:32} {taken_s:6.2f} s {taken_s / baseline_s:5.2f} x np.savetxt, {memory}")


def main():
    rows, rng = int(sys.argv[1]) if sys.argv[1:] else 1_000_000, np.random.default_rng(0)
    table = np.c_[np.cumsum(rng.integers(1, 20, rows)) * 1e-4, rng.normal(size=(rows, 2))]
    with tempfile.TemporaryDirectory() as folder:
        reading(Path(folder), table)
        writing(Path(folder), table)


if __name__ == "__main__":
    main()
