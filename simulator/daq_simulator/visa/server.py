"""An instrument's raw SCPI socket, on the loopback interface, with faults to order."""

import re
import socket
import threading
from contextlib import suppress
from dataclasses import dataclass
from io import BufferedReader
from typing import Literal, Self, TypeAlias

from daq_simulator.visa.scpi import Instrument, ScpiError

FaultKind: TypeAlias = Literal["refuse", "late", "linger", "garble", "truncate", "drop", "hang", "unplug"]

_LOOPBACK = "127.0.0.1"


@dataclass
class Fault:
    """What goes wrong with the messages that contain `text`, once `after` of them have passed, `times` times.

    refuse: an error is queued instead. late: the reply comes only before the next one. linger: it does so even on
    another connection, as on a serial line. garble: the reply is nonsense. truncate: half of it comes. drop: the
    connection closes. hang: this connection is ignored from here on. unplug: so is every connection.
    """

    kind: FaultKind
    text: str
    after: int = 0
    times: int = 1

    def strikes(self, message: str) -> bool:
        if self.text not in message or not self.times:
            return False
        self.after -= 1
        self.times -= self.after < 0
        return self.after < 0


class Server:
    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self.faults: list[Fault] = []
        self.messages: list[str] = []
        """The latest lines received."""
        self.unplugged = False
        self._late_replies: dict[socket.socket | None, bytes] = {}
        self._listener = socket.create_server((_LOOPBACK, 0))
        self._port = self._listener.getsockname()[1]
        self.address = f"TCPIP0::{_LOOPBACK}::{self._port}::SOCKET"
        self._closing = False
        self._sessions: list[tuple[socket.socket, threading.Thread]] = []
        self._acceptor = threading.Thread(target=self._accept, daemon=True)

    def __enter__(self) -> Self:
        self._acceptor.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        socket.create_connection((_LOOPBACK, self._port)).close()  # wakes the acceptor on every system
        self._acceptor.join()
        self._listener.close()
        for connection, thread in self._sessions:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)
            thread.join()

    def _accept(self) -> None:
        while True:
            connection, _ = self._listener.accept()
            if self._closing:
                connection.close()
                return
            thread = threading.Thread(target=self._serve, args=(connection,), daemon=True)
            self._sessions.append((connection, thread))
            thread.start()

    def _serve(self, connection: socket.socket) -> None:
        with connection, connection.makefile("rb") as incoming, suppress(OSError, EOFError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            hung = False
            while True:
                message, data = _read_message(incoming)
                self.messages[:] = [*self.messages[-999:], message]
                kind = next((fault.kind for fault in self.faults if fault.strikes(message)), None)
                hung |= kind == "hang"
                self.unplugged |= kind == "unplug"
                if kind == "drop":
                    return
                if not (hung or self.unplugged):
                    connection.sendall(self._answer(connection, message, data, kind))

    def _answer(self, connection: socket.socket, message: str, data: bytes, kind: FaultKind | None) -> bytes:
        if kind == "refuse":
            self.instrument.queue_error(message, ScpiError(-240, "Hardware error"))
            return b""
        reply = self.instrument.execute(message, data)
        if reply is None:
            return b""
        if kind in ("late", "linger"):
            self._late_replies[connection if kind == "late" else None] = reply
            return b""
        reply = self._late_replies.pop(None, b"") + self._late_replies.pop(connection, b"") + reply
        return b"\xff?!\n" if kind == "garble" else reply[: len(reply) // 2] if kind == "truncate" else reply


def _read_message(incoming: BufferedReader) -> tuple[str, bytes]:
    """A line of text, with # in the place of its binary block, and the block's data."""
    line, data = incoming.readline(), b""
    if not line.endswith(b"\n"):
        raise EOFError
    if header := re.search(rb"#([1-9])", line):
        start = header.end() + int(header[1])
        if (digits := line[header.end() : start]).isdigit():
            rest = line[start:]
            if len(rest) <= int(digits):  # the newline was a byte of the data
                rest += incoming.read(int(digits) - len(rest)) + incoming.readline()
            line, data = line[: header.start() + 1] + rest[int(digits) :], rest[: int(digits)]
    return line.decode("ascii", "replace").strip(), data
