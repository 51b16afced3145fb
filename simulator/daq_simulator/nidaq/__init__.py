"""An emulated NI device behind the real nidaqmx package.

It works out sample times from the ticks and rates that it is given, and answers mistakes with NI's error codes. It has
habits that users report of real devices: writes of even length only, coerced rates, a count that is lost at a stop, and
a USB link that stalls under polling. It has no crosstalk, gain error, tolerance of a corner or USB latency.
"""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import nidaqmx.utils

from daq_sampler.errors import DeviceError
from daq_simulator.bench import Bench
from daq_simulator.nidaq.interpreter import Interpreter
from daq_simulator.nidaq.models import wire_up
from daq_simulator.nidaq.system import System

_IN_USE = threading.Lock()


@contextmanager
def installed(system: System) -> Iterator[None]:
    """Within the block, the nidaqmx package finds `system` in place of NI's runtime, on every thread."""
    if not _IN_USE.acquire(blocking=False):
        raise DeviceError("An emulated NI device is already running in this program. Wait for that run to end.")
    # Every call into the runtime passes through the object that this function returns.
    original, emulated = nidaqmx.utils._select_interpreter, Interpreter(system)
    nidaqmx.utils._select_interpreter = lambda *_, **__: emulated
    try:
        yield
    finally:
        nidaqmx.utils._select_interpreter = original
        _IN_USE.release()


@contextmanager
def emulate(role: str, options: Mapping[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    with installed(System(wire_up(options), bench)):
        yield {}
