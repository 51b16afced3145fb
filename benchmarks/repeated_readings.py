"""Records whose output is read more often than it is converted, with the check for that and without; and false alarms.

python -m benchmarks.repeated_readings [COUNT]
"""

import sys
from contextlib import nullcontext

import numpy as np

import daq_sampler as daq
from daq_sampler.estimation.findings.base import Cause
from daq_sampler.estimation.prepare import prepare
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.sources.loading import load
from tests.estimation.mechanisms import MECHANISMS
from tests.estimation.mixed_records import mixed_record
from tests.estimation.test_repeated_readings import (
    BURSTS_S,
    EVEN_S,
    RANDOM_S,
    TONES_HZ,
    held,
    inside_the_bars,
    plant,
    rounded,
    wave,
)


def slow_record(seed):
    rng, times_s = np.random.default_rng(seed), (EVEN_S, RANDOM_S, BURSTS_S)[seed % 3]
    interval_s, step = 10 ** rng.uniform(-2.7, -0.5), 8 / 2 ** rng.integers(10, 25)
    u, y = rounded(wave(times_s), step, 1.0), rounded(held(times_s, interval_s, plant(TONES_HZ)), step)
    return times_s, u, y


def raises_alarm(source):
    found = prepare(load(source, ImportOptions()).recording, evens_stamps=False).findings
    return any(getattr(each, "cause", None) in (Cause.REPEATS, Cause.STEPPED_INPUT) for each in found)


def main(count=30):
    records = [slow_record(seed) for seed in range(count)]
    print(f"Found in {sum(map(raises_alarm, records))} of {count} records.")
    for name, context in (("With", nullcontext()), ("Without", MECHANISMS["repeated readings"].off())):
        with context:
            inside = [inside_the_bars(daq.estimate(each, frequencies_hz=TONES_HZ)) for each in records]
        print(f"{name} the check, the bars hold {np.mean(inside):.0%} of the lines.")
    others = (mixed_record(seed) for seed in range(30 * count))
    alarms = [each.description for each in others if raises_alarm(each.source)]
    print(f"Alarms in {30 * count} mixed records: {len(alarms)}", *alarms, sep="\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
