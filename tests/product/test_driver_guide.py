"""The guide's driver works, against a fake of the device that it describes."""

import re
from pathlib import Path

import numpy as np

from daq_sampler.config import plugins, schema
from daq_sampler.jobs import devices
from daq_sampler.testing import check_driver
from daq_simulator.bench import Bench
from tests.support import quick_config

GUIDE = (Path(__file__).parents[2] / "docs" / "writing-a-driver.md").read_text(encoding="utf-8")
CODE = re.search(r"```python\n(.*?)```", GUIDE, re.DOTALL)[1]


class Box:
    last = None

    def __init__(self, address):
        self.bench, self.is_running, Box.last = Bench(quick_config().plant), False, self

    def load_instants(self, microseconds):
        self.due_s = microseconds * 1e-6

    def load_levels(self, levels_v):
        self.levels_v = levels_v

    def start(self):
        self.is_running = True
        self.bench.step(20e-6 * np.arange(len(self.levels_v)) - 1e-9, self.levels_v)

    def fetch(self, timeout_s):
        taken_s, self.due_s = self.due_s[:20], self.due_s[20:]
        self.bench.wait_until(taken_s[-1])
        return np.column_stack([self.bench.read(channel, taken_s) for channel in (0, 1)])

    def halt(self):
        self.is_running = False
        return self.bench.now_s

    def play_now(self, levels_v):
        times_s = self.bench.now_s + 20e-6 * np.arange(len(levels_v))
        self.bench.step(times_s, levels_v)
        self.bench.wait_until(times_s[-1])

    def close(self):
        pass

    def output_v(self):
        return self.bench.clean(0, np.array([self.bench.now_s]))[0]


def test_the_example_driver_is_short_and_conforms(monkeypatch):
    assert CODE.count("\n") < 100
    exec(CODE, names := {"Box": Box, "__name__": "guide"})

    def load_plugin(group, name, key):
        return names["BoxDriver"] if name == "box" else plugins.load_plugin(group, name, key)

    config = quick_config(safety={"idle_v": 0.5})
    monkeypatch.setattr(schema, "load_plugin", load_plugin)
    monkeypatch.setattr(devices, "load_plugin", load_plugin)
    check_driver(config.updated(driver={"kind": "box", "address": "fake"}), output_v=lambda: Box.last.output_v())
