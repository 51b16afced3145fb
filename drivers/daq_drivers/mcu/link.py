"""Requests and their replies over a serial port, repeated until they get through."""

import logging
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from daq_drivers.mcu.board import BAUD_RATES, SILENCE_S, SerialSettings
from daq_drivers.mcu.ports import open_port
from daq_drivers.mcu.protocol import REPLY_BIT, VERSION, Frame, FrameParser, Hello, Kind, Refusal, Status
from daq_drivers.mcu.transcript import describe, name_of
from daq_sampler.errors import DeviceError

Reply = TypeVar("Reply")

_log = logging.getLogger(__name__)

_BOOT_S = 4.0  # opening the port may reset the board, and its bootloader waits for about 1.4 s
_PROBE_S = 0.5
_GIVE_UP_S = 2 * SILENCE_S
_FEWEST_TRIES = 3
_REMEMBERED_BYTES = 60


class Link:
    def __init__(self, name: str, baud: int, timeout_s: float) -> None:
        self.name = name
        self.reflash = _how_to_reflash(baud)
        _log.debug("%s: opening at %d baud", name, baud)
        self._port = open_port(name, baud, _GIVE_UP_S + timeout_s)
        self._timeout_s = timeout_s
        self._parser = FrameParser(self._log_received)
        self._sequence = 0
        self._last_heard = b""

    def close(self) -> None:
        _log.debug("%s: closing", self.name)
        with suppress(OSError):
            self._port.close()

    def greet(self) -> Hello:
        """Wait for the firmware to come up. If it does not, find out why."""
        body = self._insist(Kind.HELLO, b"", _BOOT_S)
        if body is None:
            raise DeviceError(self._why_no_greeting())
        return self._unpacked(Hello.unpack, body)

    def ask(self, kind: Kind, body: bytes = b"") -> bytes:
        reply = self._insist(kind, body, _GIVE_UP_S)
        if reply is None:
            heard = "Its replies arrive damaged" if self._last_heard else "It has stopped answering"
            raise DeviceError(f"The link to the board on {self.name} has failed. {heard}. Check its cable and power.")
        return reply

    def status(self, kind: Kind, body: bytes = b"") -> Status:
        return self._unpacked(Status.unpack, self.ask(kind, body))

    def _unpacked(self, unpack: Callable[[bytes], Reply], body: bytes) -> Reply:
        try:
            return unpack(body)
        except (struct.error, ValueError) as error:
            raise DeviceError(
                f"The firmware on {self.name} sent a reply that makes no sense. {self.reflash}"
            ) from error

    def _insist(self, kind: Kind, body: bytes, patience_s: float) -> bytes | None:
        self._sequence = (self._sequence + 1) % 256
        request, self._last_heard = Frame(kind, self._sequence, body), b""
        deadline_s, tries = time.monotonic() + patience_s, 0
        while tries < _FEWEST_TRIES or time.monotonic() < deadline_s:
            if _log.isEnabledFor(logging.DEBUG):
                _log.debug("%s > %s | %s", self.name, describe(request), request.encode().hex(" "))
            with self._watching_the_cable():
                self._port.write(request.encode())
                reply = self._await_reply(request)
            if reply is not None:
                return reply
            tries += 1
            _log.debug("%s: no reply to #%d at try %d", self.name, request.sequence, tries)
            if self._parser.unfinished:
                _log.debug("%s < unfinished %r", self.name, self._parser.unfinished)
        return None

    def _log_received(self, piece: bytes, frame: Frame | None) -> None:
        if not _log.isEnabledFor(logging.DEBUG):
            return
        if frame:
            _log.debug("%s < %s | 00 %s 00", self.name, describe(frame), piece.hex(" "))
        else:
            _log.debug("%s < noise, skipped | %s", self.name, piece.hex(" "))

    def _await_reply(self, request: Frame) -> bytes | None:
        """None once the time is up, or the board has said something else and fallen quiet."""
        deadline_s, heard = time.monotonic() + self._timeout_s, False
        while True:
            late = time.monotonic() > deadline_s
            data = self._port.read(1)
            data += self._port.read(self._port.in_waiting)
            self._last_heard = (self._last_heard + data)[-_REMEMBERED_BYTES:]
            for frame in self._parser.feed(data):
                if self._answers(frame, request):
                    return frame.body
            if late or (heard and not data):
                return None
            heard = heard or bool(data)

    def _answers(self, frame: Frame, request: Frame) -> bool:
        if frame.version != VERSION:
            danger = " Version 1 can give wrong answers with no warning." if frame.version == 1 else ""
            raise DeviceError(
                f"The firmware on {self.name} speaks protocol version {frame.version}, and this program version "
                f"{VERSION}.{danger} {self.reflash}"
            )
        if frame.sequence != request.sequence:
            return False
        if frame.kind == REPLY_BIT | Kind.REFUSAL and frame.body != bytes([Refusal.DAMAGED]):
            reason = name_of(Refusal, int.from_bytes(frame.body, "little"))
            raise DeviceError(
                f"The firmware on {self.name} refused {Kind(request.kind).name}: {reason}. {self.reflash}"
            )
        return frame.kind == REPLY_BIT | request.kind

    @contextmanager
    def _watching_the_cable(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            _log.debug("%s: %r", self.name, error)
            raise DeviceError(f"{self.name} has gone: the cable was pulled, or the board lost power.") from error

    def _why_no_greeting(self) -> str:
        heard, asked = self._last_heard, self._port.baudrate
        for baud in BAUD_RATES:
            if baud != asked and self._answers_at(baud):
                return (
                    f"The firmware on {self.name} runs at {baud} baud, but driver.baud is {asked}. Set it to {baud}, "
                    f"or change the firmware. {self.reflash}"
                )
        if not heard:
            return f"Nothing answers on {self.name}. If that is the board's port, it lacks the firmware. {self.reflash}"
        return f"The device on {self.name} runs some other firmware: it sent {heard!r}. {self.reflash}"

    def _answers_at(self, baud: int) -> bool:
        _log.debug("%s: trying %d baud", self.name, baud)
        try:
            self._port.baudrate = baud
        except (OSError, ValueError):
            return False
        return self._insist(Kind.HELLO, b"", _PROBE_S) is not None


def _how_to_reflash(baud: int) -> str:
    config = "" if baud == SerialSettings().baud else " --config CONFIG"
    return (
        f"Write the sketch with 'daq-sampler firmware -o daq_sampler_uno --force{config}', and upload it as that "
        "command says."
    )
