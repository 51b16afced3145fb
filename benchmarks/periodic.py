"""The spectral method on periodic records: how often its error bars hold, and its speed against numpy.

python -m benchmarks.periodic [RECORDS] [--first-seed N] [--kinds WORD...] [--list]

Each record is analysed by that method, whichever the rule would choose.

Held      The share of 95% regions that hold the truth. Each record weighs the same.
Wrong     Records with a line over 6 standard errors off, and no warning `unreliable`.
Error     The rms relative error over that of the bare FFT ratio: the geometric mean over the records, and the largest.

With DAQ_SAMPLER_TEST_DATA set, the measured steering mirror is timed too.
"""

import argparse
import os
import time
from collections import Counter
from pathlib import Path

import numpy as np

from daq_sampler.estimation.spectral.record import find_periodic
from daq_sampler.regressors import regressors
from tests.estimation.spectral import records
from tests.estimation.spectral.records import periodic_estimate


def score(kind, seed):
    experiment = records.experiment_of(kind, seed)
    record = find_periodic(experiment.recording())
    found, plain = periodic_estimate(record), periodic_estimate(record, plain=True)
    distances, codes = records.squared_distances(found, experiment.truth), records.codes(found)
    error, plain_error = (np.linalg.norm(each.response[0] / experiment.truth - 1) for each in (found, plain))
    wrong = not np.all(distances < 36) and "unreliable" not in codes
    about = f"{len(distances)} lines in {record.bins.periods} periods, up to {np.sqrt(distances.max()):.1f} off"
    return np.mean(distances < records.REGION_95), wrong, error / plain_error, codes, about


def coverage(kinds, seeds, listing):
    print(f"{'Kind':38}{'Held':>7}{'Wrong':>6}{'Error':>7}{'most':>6}{'Warned':>7}  Of")
    all_held = []
    for kind in kinds:
        held, wrong, ratios, codes, about = zip(*(score(kind, seed) for seed in seeds), strict=True)
        common = ", ".join(
            f"{code} {count}" for code, count in Counter(c for each in codes for c in each).most_common()
        )
        print(
            f"{kind:38}{np.mean(held):7.1%}{sum(wrong):6}{np.exp(np.mean(np.log(ratios))):7.2f}{max(ratios):6.1f}"
            f"{np.mean([bool(each) for each in codes]):7.0%}  {common}",
            flush=True,
        )
        for k, seed in enumerate(seeds):
            if listing and (wrong[k] or ratios[k] > 1.5 or held[k] < 0.8):
                print(f"  seed {seed}: {about[k]}, {held[k]:.0%} held, error {ratios[k]:.2f}, {sorted(codes[k])}")
        all_held += held
    print(f"{'all':38}{np.mean(all_held):7.1%}")


def timed(recording):
    began_s = time.process_time()
    lines = len(periodic_estimate(find_periodic(recording)).frequencies_hz)
    return lines, time.process_time() - began_s


def normal_equations_s(times_s, u, y, tones_hz):
    began_s, gram = time.process_time(), 0
    for first in range(0, len(times_s), 4096):
        rows = slice(first, first + 4096)
        table = np.column_stack([regressors(times_s[rows], tones_hz), u[rows], y[rows]])
        gram = gram + table.T @ table
    np.linalg.solve(gram[:-2, :-2], gram[:-2, -2:])
    return time.process_time() - began_s


def speed():
    rng = np.random.default_rng(0)
    for lines, period, periods in ((1000, 8192, 2), (50_000, 131_072, 2), (50_000, 131_072, 1)):
        harmonics, times_s = np.arange(1, lines + 1), np.arange(periods * period) / period
        u = records.multisine(harmonics, records.random_phases(rng, lines), period, len(times_s))
        y = records.Plant.of(period, [(0.3 * lines, 10 / lines, 1)]).from_rest(u)
        u, y = (values + rng.normal(0, 0.05, len(u)) for values in (u, y))
        given_s, found_s = (timed(records.recording(times_s, u, y, tones))[1] for tones in (harmonics, ()))
        print(
            f"{lines:,} lines, {periods} periods from rest: {given_s:.2f} s; {found_s:.2f} s with the lines not given"
        )
        if lines == 1000:
            print(f"  {normal_equations_s(times_s, u, y, harmonics) / given_s:.0f} times the speed of numpy")
    if folder := os.environ.get("DAQ_SAMPLER_TEST_DATA"):
        data = np.load(Path(folder) / "steering-mirror" / "experiment-1.npz")
        lines, took_s = timed(records.recording(data["t"], data["u"][:, 0], data["y"]))
        print(f"steering mirror, 3 outputs: {lines:,} lines found and estimated in {took_s:.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("records", type=int, nargs="?", default=50, help="of each kind")
    parser.add_argument("--first-seed", type=int, default=0, help="for records that nothing was tuned on")
    parser.add_argument("--kinds", nargs="+", help="only the kinds with one of these words, and no timing")
    parser.add_argument("--list", action="store_true", help="list the records that did badly")
    options = parser.parse_args()
    kinds = [kind for kind in records.KINDS if any(word in kind for word in options.kinds or [""])]
    if options.records:
        coverage(kinds, range(options.first_seed, options.first_seed + options.records), options.list)
    if not options.kinds:
        speed()


if __name__ == "__main__":
    main()
