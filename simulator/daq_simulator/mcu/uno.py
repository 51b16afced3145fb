"""The board on the far end of a pseudo-terminal.

The chip's time passes only while it deals with what the host has sent, and then it waits for the host. So a run
comes out the same however busy the machine is. Only a host that says nothing for `patience_s` is run away from.
"""

import os
import random
import select
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from daq_sampler.errors import DeviceError
from daq_simulator.bench import Bench
from daq_simulator.mcu.chip import MOST_BYTES, Chip, Quirks, Slice
from daq_simulator.mcu.wiring import Wiring

_SLICE_S = 0.15
_POWER_UP_S = 0.002
_POLL_S = 0.02
_BAUD_TOLERANCE = 0.045
_BOOTLOADER_NOISE = b"\xf0\x14\x10\x00\xfe\x14\x10"


@dataclass
class Cable:
    """The way between host and chip. It may be changed during a run."""

    latency_s: float = 0.004
    """From the end of a reply until the next request starts to arrive: the USB adapter's time, and the host's."""
    patience_s: float = 20.0
    """How long, by the wall clock, the chip's time stands still for a silent host."""
    to_chip: Callable[[bytes], bytes] = bytes
    to_host: Callable[[bytes], bytes] = bytes


class EmulatedUno:
    """`options` are the keys of [driver], which say how the board is wired. `watch` is shown every slice."""

    def __init__(
        self,
        firmware: Path,
        options: Mapping[str, Any],
        bench: Bench,
        cable: Cable | None = None,
        watch: Callable[[Slice], object] = lambda _: None,
        quirks: Quirks | None = None,
    ) -> None:
        self.cable = cable or Cable()
        self._firmware, self._drive, self._bench, self._watch = firmware, options.get("drive", "pwm"), bench, watch
        self._wiring, self._quirks = Wiring(options, bench), quirks
        self._garbler = random.Random(0)
        self._closing, self._resetting, self._unplugging = threading.Event(), threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._serve, name="emulated Uno", daemon=True)
        self._failure: Exception | None = None
        self._noise = _BOOTLOADER_NOISE

    def __enter__(self) -> Self:
        import tty

        self._power_up()
        self._near_end, self._far_end = os.openpty()
        tty.setraw(self._far_end)
        os.set_blocking(self._near_end, False)
        self.port = os.ttyname(self._far_end)
        self._plugged_in = True
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        self._chip.close()
        os.close(self._far_end)
        if self._failure:
            raise DeviceError(f"The Arduino emulator failed: {self._failure}") from self._failure

    def reset(self) -> None:
        """As a dip in the supply would."""
        self._resetting.set()

    def unplug(self) -> None:
        """Take the port away. The board keeps its power."""
        self._unplugging.set()

    def _power_up(self) -> None:
        self._chip = Chip(self._firmware, self._drive, self._quirks)
        self._wiring.power_up()
        try:
            self._run(_POWER_UP_S)
        except BaseException:
            self._chip.close()
            raise

    def _serve(self) -> None:
        try:
            silent_s = 0.0
            while not self._closing.is_set():
                self._obey_switches()
                request = self._listen()
                silent_s = 0.0 if request else silent_s + _POLL_S
                self._catch_up()
                if request:
                    self._answer(request)
                elif self._last.clock_running and (silent_s > self.cable.patience_s or not self._plugged_in):
                    self._send(self._run(_SLICE_S if not self._bench.realtime else _POLL_S))
        except Exception as error:
            self._failure = error
        finally:
            self._disconnect()

    def _obey_switches(self) -> None:
        if self._unplugging.is_set():
            self._disconnect()
        if self._resetting.is_set():
            self._resetting.clear()
            self._chip.close()
            self._power_up()

    def _disconnect(self) -> None:
        if self._plugged_in:
            self._plugged_in = False
            os.close(self._near_end)

    def _listen(self) -> bytes:
        if select.select([self._near_end] if self._plugged_in else [], [], [], _POLL_S)[0]:
            return os.read(self._near_end, MOST_BYTES // 2)
        return b""

    def _catch_up(self) -> None:
        """Between runs the bench's time may be moved on by the wall clock, or by another device."""
        until_s = self._bench.now_s
        while not self._last.clock_running and (behind_s := until_s - self._wiring.now_s) > _POWER_UP_S:
            self._send(self._run(min(behind_s, _SLICE_S)))

    def _answer(self, request: bytes) -> None:
        reply = self._run(_SLICE_S, self._at_the_other_rate(self.cable.to_chip(request)))
        noise, self._noise = self._noise, b""
        self._send(noise + reply)

    def _run(self, duration_s: float, received: bytes = b"") -> bytes:
        delay_s = self.cable.latency_s if received else 0.0
        self._last = self._chip.run(duration_s + delay_s, self._wiring.voltages, received, delay_s)
        self._wiring.commit(self._last.events, self._last.cycle)
        self._watch(self._last)
        self._bench.wait_until(self._wiring.now_s)
        return self._last.sent

    def _send(self, data: bytes) -> None:
        if data and self._plugged_in:
            with suppress(BlockingIOError):  # as an adapter does, drop what the host is not collecting
                os.write(self._near_end, self.cable.to_host(self._at_the_other_rate(data)))

    def _at_the_other_rate(self, data: bytes) -> bytes:
        """Bytes as the other end hears them: garbled, unless both ends have the same baud rate."""
        import termios

        speed = termios.tcgetattr(self._far_end)[5]
        host_baud = next((rate for rate in (115_200, 500_000) if getattr(termios, f"B{rate}", None) == speed), speed)
        agreed = abs(host_baud / self._last.baud - 1) < _BAUD_TOLERANCE
        return data if agreed else self._garbler.randbytes(len(data))
