"""Writing to a USB instrument where pyvisa-py cannot.

Up to 0.8.1 it splits a long message wrongly (github.com/pyvisa/pyvisa-py/issues/580). Beyond 1 MiB, and from 0.7.2
beyond one USB packet, version 0.7 garbles the rest. Version 0.8 makes every second transfer empty, which USBTMC
forbids. Those versions no longer change, so their insides can be relied on. Later ones are left alone.
"""

import logging
import re
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

_LAST_AFFECTED = (0, 8, 1)
_MOST_TRANSFER_BYTES = 1 << 20
# USBTMC 1.0, table 3: kind of message, tag, inverted tag, size, whether the message ends here.
_HEADER = struct.Struct("<BBBxI?3x")
_DEVICE_DEPENDENT_MESSAGE_OUT = 1

_log = logging.getLogger(__name__)


def mended_writer(resource: Any) -> Callable[[bytes], None] | None:
    """What to use in place of the resource's `write_raw`, if that is affected."""
    if not type(resource.visalib).__module__.startswith("pyvisa_py."):
        return None
    import pyvisa_py

    session = resource.visalib.sessions[resource.session]
    version = tuple(map(int, re.findall(r"\d+", pyvisa_py.__version__)[:3]))
    if type(session).__name__ != "USBInstrSession" or version > _LAST_AFFECTED:
        return None
    _log.debug("USB transfers are framed here, not by pyvisa-py %s", pyvisa_py.__version__)
    return partial(_write, session.interface)


def _write(device: Any, message: bytes) -> None:
    for start in range(0, len(message), _MOST_TRANSFER_BYTES):
        part = message[start : start + _MOST_TRANSFER_BYTES]
        tag = device._btag = device._btag % 255 + 1  # pyvisa-py's reads go on from the same count
        is_last = start + len(part) == len(message)
        header = _HEADER.pack(_DEVICE_DEPENDENT_MESSAGE_OUT, tag, tag ^ 0xFF, len(part), is_last)
        transfer = header + part + bytes(-len(part) % 4)
        # When time runs out part way, pyusb returns the count and raises nothing.
        if (sent := device.usb_send_ep.write(transfer, device.timeout)) != len(transfer):
            raise OSError(f"only {sent:,} of {len(transfer):,} bytes went over USB")
