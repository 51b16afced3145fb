"""The harness process, which runs the chip one slice of time after another. See harness/main.c."""

import struct
import subprocess
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from daq_sampler.arrays import Floats
from daq_sampler.errors import DeviceError
from daq_simulator.mcu.build import build_harness

CLOCK_HZ = 16_000_000
MOST_BYTES = 4096
EVENT = np.dtype([("cycle", "=i8"), ("kind", "=u4"), ("value", "=f4")])
Events: TypeAlias = NDArray[Any]

_ADC_CLOCK_CYCLES = 128
_QUIRKS = struct.Struct("=4I")
_ORDER = struct.Struct("=4I")
_REPORT = struct.Struct("=Q8I")


class EventKind(IntEnum):
    LEVEL = 0
    HOLD = 1
    TRIGGER = 2
    CLOCK_START = 3
    OVERRUN = 4


@dataclass(frozen=True)
class Quirks:
    """What only a board can settle, by default as the datasheet has it, and faults to inject."""

    sleep_converts: bool = True
    """Whether going to sleep starts a conversion even while the ADC waits for a trigger."""
    triggered_clocks: float = 13.5
    """The length of a triggered conversion, in clocks of the ADC."""
    stray_period_s: float = 0.0
    """If not 0, a conversion that nothing asked for starts this often during a run."""
    lost_trigger_period: int = 0
    """If not 0, the ADC overlooks one trigger in this many."""

    def pack(self) -> bytes:
        cycles = round(self.triggered_clocks * _ADC_CLOCK_CYCLES), round(self.stray_period_s * CLOCK_HZ)
        return _QUIRKS.pack(self.sleep_converts, *cycles, self.lost_trigger_period)


@dataclass(frozen=True, eq=False)
class Slice:
    """What the chip did, and how it stands afterwards."""

    events: Events
    sent: bytes
    cycle: int
    clock_running: bool
    baud: float
    stack_bytes: int
    idle_cycles: int


class Chip:
    def __init__(self, firmware: Path, output: str, quirks: Quirks | None = None) -> None:
        # In a session of its own, so that Ctrl-C reaches only the host, which then ramps the output down.
        self._process = subprocess.Popen(
            [build_harness(), firmware, output],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        self._write((quirks or Quirks()).pack())

    def run(
        self,
        duration_s: float,
        voltages: Callable[[Events, int], Floats],
        received: bytes = b"",
        delay_s: float = 0.0,
    ) -> Slice:
        """Run for `duration_s` or, if bytes are `received` after `delay_s`, until the chip has answered them.

        `voltages(events, first)` gives a number for each event from `first` on: at a hold, the channel's voltage
        as a fraction of the supply.
        """
        cycles, delay_cycles = round(duration_s * CLOCK_HZ), round(delay_s * CLOCK_HZ)
        self._write(_ORDER.pack(cycles, delay_cycles, bool(received), len(received)) + received)
        while True:
            cycle, asks, count, first, length, running, byte_cycles, *use = _REPORT.unpack(self._read(_REPORT.size))
            events = np.frombuffer(self._read(count * EVENT.itemsize), EVENT)
            if not asks:
                return Slice(events, self._read(length), cycle, bool(running), 10 * CLOCK_HZ / byte_cycles, *use)
            self._write(voltages(events, first).astype("=f8").tobytes())

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:
            pass

    def _write(self, data: bytes) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError):  # the read that follows says why
            self._process.stdin.write(data)
            self._process.stdin.flush()

    def _read(self, count: int) -> bytes:
        assert self._process.stdout
        assert self._process.stderr
        data = self._process.stdout.read(count)
        if len(data) < count:
            reason = self._process.stderr.read().decode(errors="replace").strip() or "the harness was killed"
            raise DeviceError(f"The emulated Arduino has stopped: {reason}.")
        return data
