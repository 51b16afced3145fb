"""The bytes to and from one open instrument. All of them pass through here, and are logged."""

import logging
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from daq_drivers.visa.usbtmc import mended_writer

_MOST_BLOCK_BYTES = 1 << 28
_MOST_LOGGED_BYTES = 1000  # of a line, which if garbled may hold a whole record

_log = logging.getLogger(__name__)


class Port:
    """Raises whatever pyvisa raises, and ValueError for a reply of the wrong shape."""

    def __init__(self, resource: Any, role: str) -> None:
        self._resource, self._role = resource, role
        resource.read_termination = "\n"
        self._write: Callable[[bytes], object] = mended_writer(resource) or resource.write_raw
        self._is_socket = type(resource).__name__ == "TCPIPSocket"
        self._is_usb = type(resource).__name__ == "USBInstrument"

    def set_timeout(self, timeout_s: float) -> None:
        self._resource.timeout = 1000 * timeout_s

    def write(self, *commands: str, block: bytes | None = None) -> None:
        """Send each command as a message. The first is followed by the binary `block`, if there is one."""
        messages, shown = [command.encode() for command in commands], list(map(repr, commands))
        if block is not None:
            length = str(len(block))
            messages[0] += f"#{len(length)}{length}".encode() + block
            shown[0] += f" and {_summary(block)}"
        for text in shown:
            _log.debug("%s <- %s", self._role, text)
        # On a raw socket a second small write would wait some 40 ms for the first to be acknowledged.
        for message in [b"\n".join(messages)] if self._is_socket else messages:
            self._write(message + b"\n")

    def line(self) -> str:
        return self._logged(self._resource.read_raw()).decode("ascii", "replace").strip()

    def ask(self, query: str) -> str:
        self.write(query)
        return self.line()

    def block(self, expected_bytes: int) -> bytes:
        """The data of a binary reply, which must have the expected length."""
        unread = bytearray()

        def take(count: int) -> bytes:
            if count > len(unread):
                unread.extend(self._resource.read_bytes(count - len(unread)))
            taken, unread[:count] = bytes(unread[:count]), b""
            return taken

        # A byte of the data may look like the terminator.
        with self._resource.read_termination_context(None):
            if self._is_usb:  # asked for the header alone, pyvisa-py 0.7 would fetch it all, two bytes at a time
                unread.extend(self._resource.read_raw())
            data = take(_block_length(take, expected_bytes))
        _log.debug("%s -> %s", self._role, _summary(data))
        if surplus := (bytes(unread) or self._resource.read_raw()).strip():
            self._logged(surplus)
        if surplus or len(data) != expected_bytes:
            raise ValueError(f"the reply does not hold the {expected_bytes:,} bytes that were due")
        return data

    def close(self) -> None:
        _log.debug("%s: closing", self._role)
        with suppress(Exception):
            self._resource.close()

    def _logged(self, reply: bytes) -> bytes:
        cut = f", the start of {_summary(reply)}" if len(reply) > _MOST_LOGGED_BYTES else ""
        _log.debug("%s -> %a%s", self._role, reply[:_MOST_LOGGED_BYTES].decode("latin-1").removesuffix("\n"), cut)
        return reply


def _block_length(take: Callable[[int], bytes], expected_bytes: int) -> int:
    header = take(2)
    if not re.fullmatch(rb"#\d", header):
        raise ValueError(f"the reply starts with {header!r}, and not as a binary block")
    if header == b"#0":  # a block that does not state its length
        return expected_bytes
    digits = take(int(header[1:]))
    if not digits.isdigit() or int(digits) > _MOST_BLOCK_BYTES:
        raise ValueError(f"the reply gives its length as {digits!r}")
    return int(digits)


def _summary(data: bytes) -> str:
    return f"{len(data)} bytes with CRC-32 {zlib.crc32(data):08x}"
