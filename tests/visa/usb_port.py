"""An emulated instrument on a USB port, under the real pyvisa-py. It stands in for pyusb, so no bus is touched."""

import array
import errno
import importlib.util
import struct
import sys
from io import BufferedReader, BytesIO
from types import SimpleNamespace

import pyvisa_py
from pyvisa_py.sessions import Session

from daq_simulator.visa.server import _read_message

ADDRESS = "USB0::1::2::FAKE::INSTR"
_HEADER = struct.Struct("<BBBxIB3x")
_MESSAGE_OUT, _MESSAGE_IN = 1, 2


class UsbError(OSError):
    pass


class UsbInstrument:
    """The two bulk endpoints of USBTMC 1.0, sections 3.2 and 3.3. A transfer against the rules stalls them."""

    def __init__(self, instrument, packet_bytes=512):
        self.instrument = instrument
        self.transfers = []
        """The size and the time-out of each transfer of a message."""
        self.replies = 0
        self._packet_bytes, self._tag = packet_bytes, 0
        self._message, self._reply, self._transfer_in = bytearray(), b"", None
        self.endpoints = [
            SimpleNamespace(bEndpointAddress=at, bmAttributes=2, wMaxPacketSize=packet_bytes, **{name: action})
            for at, name, action in ((0x02, "write", self._write), (0x81, "read", self._read))
        ]

    def _write(self, data, timeout=None):
        kind, tag, inverse, size, attributes = _HEADER.unpack_from(data)
        sent = size if kind == _MESSAGE_OUT else 0
        if not size or tag in (0, self._tag) or tag ^ inverse != 0xFF or len(data) != _HEADER.size + sent + -sent % 4:
            raise UsbError(errno.EPIPE, "Pipe error")
        self._tag = tag
        if kind == _MESSAGE_OUT:
            self.transfers.append((size, timeout))
            self._message += data[_HEADER.size : _HEADER.size + size]
            if attributes & 1:
                message, self._message = bytes(self._message), bytearray()
                self._reply = self.instrument.execute(*_read_message(BufferedReader(BytesIO(message + b"\n")))) or b""
        elif self._reply:
            self.replies += 1
            part, self._reply = self._reply[:size], self._reply[size:]
            header = _HEADER.pack(_MESSAGE_IN, tag, inverse, len(part), not self._reply)
            self._transfer_in = header + part + bytes(-len(part) % 4)
        return len(data)

    def _read(self, size, timeout=None):
        if self._transfer_in is None:
            raise UsbError(errno.ETIMEDOUT, "Operation timed out")
        part, self._transfer_in = self._transfer_in[:size], self._transfer_in[size:]
        if len(part) < size or len(part) % self._packet_bytes:  # a short packet, perhaps empty, ends the transfer
            self._transfer_in = None
        return array.array("B", part)


class _Descriptors(list):
    def __init__(self, children, **fields):
        super().__init__(children)
        vars(self).update(fields)

    def __getitem__(self, _):
        return next(iter(self))


def _find_descriptor(parent, find_all=False, custom_match=lambda _: True, **fields):
    found = [it for it in parent if custom_match(it) and all(getattr(it, key) == fields[key] for key in fields)]
    return found if find_all else next(iter(found), None)


def plug_in(monkeypatch, usb_instrument):
    """Make it the one device that pyvisa-py finds."""
    interface = _Descriptors(
        usb_instrument.endpoints, bInterfaceClass=0xFE, bInterfaceSubClass=3, bInterfaceNumber=0, index=0
    )
    configuration = _Descriptors([interface])
    device = _Descriptors(
        [configuration],
        is_kernel_driver_active=lambda _: False,
        get_active_configuration=lambda: configuration,
        ctrl_transfer=lambda *_, **__: bytes(24),
    )
    util = SimpleNamespace(
        find_descriptor=_find_descriptor,
        endpoint_direction=lambda address: address & 0x80,
        endpoint_type=lambda attributes: attributes & 3,
        build_request_type=lambda *_: 0,
        dispose_resources=lambda _: None,
        **dict.fromkeys(["CTRL_IN", "CTRL_TYPE_CLASS", "CTRL_RECIPIENT_INTERFACE", "CTRL_RECIPIENT_ENDPOINT"], 0),
    )
    core = SimpleNamespace(find=lambda **_: [device], USBError=UsbError)
    endpoint_kinds = {"ENDPOINT_IN": 0x80, "ENDPOINT_OUT": 0, "ENDPOINT_TYPE_BULK": 2, "ENDPOINT_TYPE_INTERRUPT": 3}
    monkeypatch.setitem(sys.modules, "usb", SimpleNamespace(core=core, util=util, USBError=UsbError, **endpoint_kinds))
    monkeypatch.setitem(sys.modules, "usb.util", util)
    # pyvisa-py looked for pyusb when it was imported, so its USB modules are run afresh, for this test alone.
    others = {kind: session for kind, session in Session._session_classes.items() if kind[0].name != "usb"}
    monkeypatch.setattr(Session, "_session_classes", others)
    for name in ("protocols.usbutil", "protocols.usbtmc", "protocols.usbraw", "usb"):
        spec = importlib.util.find_spec(f"{pyvisa_py.__name__}.{name}")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, spec.name, module)
        monkeypatch.setattr(sys.modules[spec.parent], name.rpartition(".")[2], module, raising=False)
        spec.loader.exec_module(module)
