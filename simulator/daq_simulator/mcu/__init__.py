"""An Arduino Uno in simavr, running the real firmware.

simavr gives the CPU, the interrupts and Timer1. The ADC, the UART, Timer2's PWM and the MCP4921 are models of their
datasheets. Going to sleep starts a conversion, and a trigger during a conversion is ignored. The plant has no source
resistance, and the pins no diodes. The chip waits for the host between exchanges, so a busy PC changes no sample.
"""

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
