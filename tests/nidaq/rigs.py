"""The real driver on an emulated device, with a bench that remembers all that was done to it."""

from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from daq_drivers.nidaq.driver import NidaqDriver
from daq_sampler.acquisition.driver import Plan, Playback
from daq_sampler.config.schema import load_config
from daq_sampler.data.samples import Samples
from daq_sampler.excitation.building import build_waveform
from daq_simulator.bench import Bench
from daq_simulator.nidaq import installed
from daq_simulator.nidaq.models import wire_up
from daq_simulator.nidaq.system import System

DAC_STEP_V = 20 / 2**16
CDAQ = {"emulated_device": "cdaq", "device": "cDAQ1Mod1", "drive": "cDAQ1Mod2/ao0"}
DELTA_SIGMA = CDAQ | {
    "emulated_device": "delta-sigma",
    "sample_rate_hz": 5120.0,
    "input": {"channel": "ai0", "range_v": 5.0},
    "outputs": [{"channel": "ai1", "range_v": 5.0}],
}
USB_6002 = {"emulated_device": "usb-6002", "channel_gap_s": 20e-6, "sample_rate_hz": 10_000.0}
USB_6001 = USB_6002 | {"emulated_device": "usb-6001", "channel_gap_s": 50e-6}
MYDAQ = USB_6002 | {"emulated_device": "mydaq", "channel_gap_s": 2.5e-6}
COUNTER = {"mode": "counter"}
DENSE = {"mode": "dense", "sample_rate_hz": 10_000.0}
DAC_DELAY_S = 3e-6
KNOWN_DELAY = {"drive_delay_s": DAC_DELAY_S}


def ni_config(driver=None, **sections):
    return load_config(
        {
            "excitation": {
                "frequencies_hz": [7.0, 19.3, 41.7],
                "amplitudes": 1.0,
                "phases": "schroeder",
                "ramp_s": 0.2,
            },
            "sampling": {"window_s": 1.0, "samples": 400, "settle_s": 0.2},
            "design": {"method": "random"},
            "driver": {"kind": "nidaqmx"} | (driver or {}),
            "plant": {"numerator": [200.0], "denominator": [1.0, 100.0]},
        }
    ).updated(**sections)


def true_response(config, frequencies_hz):
    s = 2j * np.pi * np.asarray(frequencies_hz)
    return np.array([np.polyval(row, s) for row in config.plant.numerators]) / np.polyval(config.plant.denominator, s)


class WatchedBench(Bench):
    def __init__(self, section, realtime=False):
        super().__init__(section, realtime=realtime)
        self._steps, self._readings = [np.empty((2, 0))], [[] for _ in range(self.channels)]

    def step(self, times_s, levels_v, drive=0):
        self._steps.append(np.array([times_s, levels_v]))
        super().step(times_s, levels_v, drive)

    def read(self, channel, times_s):
        self._readings[channel].append(times_s)
        return super().read(channel, times_s)

    @property
    def updates(self):
        """The times and levels of every update of the output."""
        return np.hstack(self._steps)

    def conversions_s(self, channel):
        return np.concatenate([[], *self._readings[channel]])


@dataclass
class Rig:
    driver: NidaqDriver
    system: System
    bench: WatchedBench
    plan: Plan = None
    playback: Playback = None

    def prepare(self, instants_s=None):
        """Connect, and load the given instants, or random ones."""
        config, limits = self.driver.config, self.driver.limits()
        if instants_s is None:
            gap = round(limits.min_gap_s / limits.tick_s)
            room = int(config.sampling.window_s / limits.tick_s) - gap * config.sampling.samples
            ticks = np.sort(np.random.default_rng(1).integers(room, size=config.sampling.samples))
            ticks += gap * np.arange(len(ticks))
        else:
            ticks = np.rint(np.array(instants_s) / limits.tick_s).astype(np.int64)
        waveform = build_waveform(config, limits.max_offset_s + limits.min_gap_s)
        self.plan = Plan(ticks, limits.tick_s, waveform, not config.generator, config.estimation.input == "measured")
        self.identity = self.driver.connect()
        self.playback = self.driver.prepare(self.plan)
        self.prepared_s = self.bench.now_s
        self.blocks = []
        return self

    @property
    def samples(self):
        return Samples.join(self.blocks, len(self.driver.channels()))

    def read(self, rows=None):
        """Read until there are this many rows, or all."""
        for _ in range(5000):
            if sum(map(len, self.blocks)) >= (rows or len(self.plan.ticks)):
                return self.samples
            if block := self.driver.read():
                self.blocks.append(block)
        raise AssertionError("The samples never came.")

    def capture(self, instants_s=None):
        self.prepare(instants_s).driver.start()
        samples = self.read()
        self.driver.stop()
        return samples

    @property
    def played(self):
        """The updates since the start."""
        updates = self.bench.updates
        return updates[:, updates[0] > self.prepared_s + 2 * DAC_DELAY_S]

    def origin_s(self):
        """The bench time of the window's start: the shift under which the updates match the waveform."""
        from scipy.optimize import minimize_scalar

        times_s, levels_v = self.played
        waveform = self.playback.waveform
        guess_s = times_s[0] - waveform.start_s
        times_s, levels_v = self.played[:, times_s < guess_s + waveform.end_s - 0.3][:, :50_000]

        def mismatch(shift_us):
            return np.sum((waveform.at(times_s - guess_s - shift_us * 1e-6) - levels_v) ** 2)

        return guess_s + minimize_scalar(mismatch, bounds=(0, 8000), options={"xatol": 1e-4}).x * 1e-6


def rewired(config, **habits):
    """The config's devices, each with these fields of its model changed."""
    wiring = wire_up(config.driver.options)
    return replace(wiring, devices={name: replace(model, **habits) for name, model in wiring.devices.items()})


@contextmanager
def emulated(config, faults=(), realtime=False, wiring=None, bench_type=WatchedBench):
    bench = bench_type(config.plant, realtime=realtime)
    system = System(wiring or wire_up(config.driver.options), bench, faults)
    with installed(system):
        driver = NidaqDriver(config)
        try:
            yield Rig(driver, system, bench)
        finally:
            driver.close()
    assert not system.tasks, "Every task is cleared."
