"""A run file of known content."""

import sqlite3
from contextlib import closing

import numpy as np

from daq_sampler import Hold, Samples, Schedule, open_run
from daq_sampler.data.samples import default_channels
from daq_sampler.data.setup import Setup
from daq_sampler.excitation.building import build_waveform
from daq_sampler.runfile.writer import RunHeader, RunWriter
from tests.support import quick_config

CONFIG = quick_config()
WAVEFORM = build_waveform(CONFIG)
SETUP = Setup((3.1, 7.7), default_channels(2), "hardware", hold=Hold(1e-3, 2e-4), waveform=WAVEFORM, timing_std_s=3e-6)
RNG = np.random.default_rng(0)
SAMPLES = Samples(RNG.random((4000, 3)), RNG.normal(size=(4000, 3)), RNG.integers(0, 3, (4000, 3), np.uint8))
SCHEDULE = Schedule(2 * np.arange(4000), 1e-4, 2.0)
DEVICE = {"model": "Robert'); DROP TABLE blocks;-- µ"}


def writer_at(path, overwrite=False, **options):
    return RunWriter.create(path, RunHeader(CONFIG, SCHEDULE, SETUP, DEVICE), overwrite=overwrite, **options)


def add(writer, first, end):
    writer.add_block(SAMPLES[first:end])


def assert_same(found, expected):
    for name in ("times_s", "values", "flags"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), strict=True)


def assert_holds(path, count):
    assert_same(open_run(path).samples(), SAMPLES[:count])


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()
