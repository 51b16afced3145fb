"""Small VISA rigs, with their emulated instruments in reach."""

from contextlib import contextmanager

import numpy as np

from daq_sampler.config.schema import load_config
from daq_sampler.data.schedule import Schedule
from daq_sampler.jobs.open_rig import open_rig

TONES_HZ = [1.3, 3.1, 7.7]
GENERATOR = {"kind": "visa", "address": "USB0::1::2::GENERATOR::INSTR"}
SCOPE = {"kind": "visa", "model": "keysight-infiniivision", "address": "USB0::1::2::SCOPE::INSTR"}
METERS = {
    "kind": "visa",
    "model": "keysight-34465a",
    "input": {"address": "USB0::1::2::FIRST::INSTR"},
    "outputs": [{"address": "USB0::1::2::SECOND::INSTR"}],
}
DIGITISERS = {"scope": SCOPE, "meters": METERS}
WIRE = {"numerator": [1.0], "denominator": [1.0]}


def rig_config(digitiser, **sections):
    base = {
        "excitation": {"frequencies_hz": TONES_HZ, "amplitudes": 1.0, "phases": "schroeder", "ramp_s": 0.2},
        "sampling": {"window_s": 1.9, "samples": 300, "settle_s": 0.5},
        "design": {"method": "random"},
        "generator": GENERATOR,
        "driver": DIGITISERS[digitiser],
        "plant": {"numerator": [60.0], "denominator": [1.0, 40.0]},
    }
    return load_config(base).updated(**sections)


def true_response(config, frequencies_hz):
    s = 2j * np.pi * np.asarray(frequencies_hz)
    return np.polyval(config.plant.numerator, s) / np.polyval(config.plant.denominator, s)


def worst_error(config, estimate):
    return np.abs(estimate.response[0] / true_response(config, estimate.frequencies_hz) - 1).max()


def spread_schedule(config, tick_s, count=100):
    last = int(config.sampling.window_s / tick_s + 1e-6)
    return Schedule(np.unique(np.linspace(0, last, count).astype(int)), tick_s, config.sampling.window_s)


@contextmanager
def connected(config, realtime=False):
    """The rig, and a plan for it."""
    with open_rig(config, emulate=True, realtime=realtime) as rig:
        rig.connect()
        yield rig, rig.plan(spread_schedule(config, rig.driver.limits().tick_s))


def capture(rig, plan):
    """Every row of the plan, as blocks."""
    rig.generator.prepare(plan.waveform)
    rig.driver.prepare(plan)
    rig.driver.start()
    rig.generator.start()
    blocks = []
    while sum(map(len, blocks)) < len(plan.ticks):
        if (block := rig.driver.read()) is not None:
            blocks.append(block)
    return blocks
