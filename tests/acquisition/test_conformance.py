"""Every driver passes one suite. `pytest --rig CONFIG` points it at a real device as well."""

import time
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest

from daq_sampler import Driver, Limits, OutputLimits, Playback, Samples, Waveform
from daq_sampler.acquisition.ramp_down import jump_v
from daq_sampler.config.schema import DeviceSection, load_config
from daq_sampler.jobs import devices
from daq_sampler.testing import check_driver
from daq_simulator.driver import SimulatorDriver
from tests.support import quick_config, rig_examples

RUNS = {name for name, path in rig_examples().items() if "[measure]" not in path.read_text("utf-8")}


@pytest.mark.parametrize("name", sorted(RUNS))
def test_every_example_conforms(name):
    config = load_config(rig_examples()[name])
    check_driver(config, emulate=config.driver.kind != "simulator")


def test_the_real_rig_conforms(request):
    if not (path := request.config.getoption("--rig")):
        pytest.skip("no --rig was given")
    check_driver(path)


def altered(change):
    def read(driver, original=SimulatorDriver.read):
        block = original(driver)
        return block and replace(block, **change(block))

    return read


def eager(driver, plan, original=SimulatorDriver.prepare):
    driver.bench.play(plan.waveform, 0.0, 0.0)
    return original(driver, plan)


def stale(driver, plan, original=SimulatorDriver.prepare):
    return original(driver, vars(driver).setdefault("first_plan", plan))


def blinking(driver, config):
    driver.bench.step(driver.bench.now_s + np.array([0.0, 0.05]), [1.0, 0.0])
    driver.bench.wait_until(driver.bench.now_s + 0.1)


def jumping(then_waits_s):
    def stop(driver):
        if driver.bench:
            driver.bench.step([driver.bench.now_s], [0.0])
            driver.bench.wait_until(driver.bench.now_s + then_waits_s)

    return stop


@pytest.mark.parametrize(
    ("method", "fault", "breach"),
    [
        ("stop", lambda driver: None, "idle level"),
        ("stop", jumping(0.0), "jumped"),
        ("stop", jumping(0.2), "jumped"),
        ("close", lambda driver: driver.handle, "before connect"),
        ("prepare", eager, "before start"),
        ("prepare", stale, "its own waveform"),
        ("reconfigure", blinking, "between two rounds"),
        ("reconfigure", lambda driver, _: driver.bench.step([driver.bench.now_s], [1.0]), r"reconfigure\(\) must"),
        ("read", altered(lambda block: {"times_s": block.times_s + 1e-4}), "off its instant"),
        ("read", altered(lambda block: {"values": block.values[:, ::-1]}), "off the plant's"),
        ("read", altered(lambda block: {"values": block.values[::-1]}), "not the tones"),
        ("read", altered(lambda block: {"flags": block.flags + 2}), "missed or clipped"),
    ],
)
def test_the_suite_catches_a_faulty_driver(monkeypatch, method, fault, breach):
    monkeypatch.setattr(SimulatorDriver, method, fault)
    with pytest.raises(AssertionError, match=breach):
        check_driver(quick_config())


class Wire(Driver):
    """A lab's own driver on the wall clock, with its output wired to both inputs."""

    speed, ramps, waits, waveform = 1.0, True, True, None

    def limits(self):
        return Limits(1e-4, 1e-4, OutputLimits())

    def connect(self):
        Wire.last = self
        return {"model": "wire"}

    def prepare(self, plan):
        self.plan, self.row = plan, 0
        return Playback(plan.waveform)

    def now_s(self):
        return self.speed * (time.perf_counter() - self.began_s) - self.plan.lead_s

    def output_v(self):
        return self.waveform.at(np.array([self.now_s()]))[0] if self.waveform else 0.0

    def start(self):
        self.began_s, self.waveform = time.perf_counter(), self.plan.waveform

    def read(self):
        time.sleep(0.002)
        times_s = self.plan.instants_s[self.row : np.searchsorted(self.plan.instants_s, self.now_s())]
        self.row += len(times_s)
        return Samples.of(times_s, self.plan.waveform.at(times_s)[:, None] * [1, 1])

    def stop(self):
        if self.waveform:
            self.waveform = self.waveform.ended_at(self.now_s()) if self.ramps else None
            time.sleep(self.plan.waveform.ramp_s / self.speed if self.waits else 0)
            self.waveform = None

    def close(self):
        pass


@pytest.mark.parametrize(
    ("habits", "has_meter", "breach"),
    [
        ({}, True, None),
        ({"speed": 20.0, "ramps": False, "waits": False}, False, None),  # a fake, of which nothing can be seen
        ({"ramps": False, "waits": False}, False, "it returned after"),
        ({"ramps": False}, True, "jumped"),
    ],
)
def test_a_jump_is_seen_on_a_device_that_keeps_real_time(monkeypatch, habits, has_meter, breach):
    monkeypatch.setattr(devices, "load_plugin", lambda *_: type("Habits", (Wire,), habits))
    excitation, sampling = {"offset": 3.0, "ramp_s": 0.6}, {"window_s": 1.0, "settle_s": 0.0}
    config = quick_config(excitation=excitation, sampling=sampling)
    monkeypatch.setattr("daq_sampler.config.schema.load_plugin", devices.load_plugin)
    config = config.model_copy(update={"driver": DeviceSection(kind="wire")})
    with pytest.raises(AssertionError, match=breach) if breach else nullcontext():
        for _ in range(4 if breach else 1):  # a busy PC can stall at the jump, and the driver then gets the doubt
            check_driver(config, output_v=(lambda: Wire.last.output_v()) if has_meter else None)


@pytest.mark.parametrize(
    "shape", [lambda x: np.cos(np.pi / 2 * x) ** 2, lambda x: 1 - x, lambda x: 1 - np.floor(16 * x) / 16]
)
@pytest.mark.parametrize("tolerance_v", [0.002, 0.02, 0.1])
def test_no_honest_ramp_is_taken_for_a_jump(shape, tolerance_v):
    rng, times_s = np.random.default_rng(0), np.linspace(0, 1.1, 441)
    for _ in range(300):
        count = rng.integers(1, 5)
        tones = 10 ** rng.uniform(-1.5, 1.5, count), np.full(count, 1 / count), rng.uniform(0, 7, count)
        away_v = np.abs(Waveform(*map(tuple, tones), 0.0, 0.0, 0.0, 1.0, 2.0).at(times_s))
        assert jump_v(times_s, away_v * shape(np.minimum(times_s, 1)), 1.0, 1.0, tolerance_v) is None
