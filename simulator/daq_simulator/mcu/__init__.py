"""An Arduino Uno in simavr, running the real firmware."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from daq_simulator.bench import Bench
from daq_simulator.mcu.build import build_firmware
from daq_simulator.mcu.uno import EmulatedUno

# The chip waits for the host, and may take any time to answer on a busy machine.
_TIMEOUT_S = 10.0


@contextmanager
def emulate(role: str, options: Mapping[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    with EmulatedUno(build_firmware(options), options, bench) as uno:
        yield {"port": uno.port, "timeout_s": _TIMEOUT_S}
