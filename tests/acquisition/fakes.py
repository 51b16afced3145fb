"""Devices that do as a test tells them, with no plant behind them."""

import time

import numpy as np

from daq_sampler import Limits, OutputLimits, Playback, Samples, Waveform
from daq_sampler.data.samples import default_channels

WAVEFORM = Waveform((1.0,), (1.0,), (0.0,), offset_v=0.0, idle_v=0.0, ramp_s=0.5, settle_s=1.5, end_s=100.0)
LIMITS = Limits(0.5, 0.5, OutputLimits(-10.0, 10.0))


def block(*y, u=0.25):
    return Samples.of(np.arange(len(y)), np.column_stack([np.full(len(y), u), y]))


def until(condition):
    deadline_s = time.monotonic() + 10
    while not condition():
        assert time.monotonic() < deadline_s, "it never happened"
        time.sleep(0.0005)


class Fake:
    """Each read gives the next of `script`, or calls it. Every call is noted in `calls`, then runs its hook."""

    def __init__(self, script=(), limits=LIMITS, name="driver", calls=None, **hooks):
        self.script, self._limits, self._name, self.hooks = list(script), limits, name, hooks
        self.calls = [] if calls is None else calls

    def _note(self, method, *arguments):
        self.calls.append(f"{self._name} {method}")
        return self.hooks.get(method, lambda *_: None)(*arguments)

    def limits(self):
        return self._limits

    def channels(self):
        return default_channels(1)

    def connect(self):
        return self._note("connect") or {"model": self._name}

    def prepare(self, plan):
        return self._note("prepare", plan) or Playback(getattr(plan, "waveform", plan))

    def start(self):
        self._note("start")

    def read(self):
        self._note("read")
        step = self.script.pop(0)
        return step() if callable(step) else step

    def stop(self):
        self._note("stop")
