"""Finding and opening serial ports."""

import errno
import os
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from daq_sampler.acquisition.driver import FoundDevice
from daq_sampler.errors import DeviceError

if TYPE_CHECKING:
    from serial import Serial

QUIET_S = 0.025
"""A line that is silent for this long has no frame on it. USB adapters hold bytes back for up to 16 ms."""


def list_ports() -> list[FoundDevice]:
    """USB ports first. None is opened, as that would reset whatever is on it."""
    from serial.tools.list_ports import comports

    found = []
    for port in sorted(comports(), key=lambda port: (port.vid is None, port.device)):
        words = [word for word in (port.manufacturer, port.description) if word and word != "n/a"]
        usb = [f"USB {port.vid:04X}:{port.pid or 0:04X}"] if port.vid is not None else []
        found.append(FoundDevice(port.device, ", ".join([*words, *usb]) or "serial port"))
    return found


def ports_hint() -> str:
    names = [port.address for port in list_ports()]
    if not names:
        return "This computer shows no serial port: plug the board in, with a cable that carries data."
    return f"Set driver.port to one of {', '.join(names[:8])}; 'daq-sampler devices' describes them."


def open_port(name: str, baud: int, write_timeout_s: float) -> "Serial":
    """DTR going active resets the board, which lets go of its output for 2 s. So DTR is moved as little as can be."""
    from serial import Serial

    try:
        port = Serial(None, baud, timeout=QUIET_S, write_timeout=write_timeout_s, exclusive=True)
        port.port = name
        port.dtr = port.rts = sys.platform != "win32"  # elsewhere the system raises both on opening, unasked
        port.open()
    except (OSError, ValueError) as error:
        raise DeviceError(_why_not(name, error)) from error
    _keep_dtr_after_closing(port)
    return port


def _keep_dtr_after_closing(port: "Serial") -> None:
    if os.name == "posix":
        import termios

        with suppress(termios.error):
            settings = termios.tcgetattr(port.fileno())
            settings[2] &= ~termios.HUPCL
            termios.tcsetattr(port.fileno(), termios.TCSANOW, settings)


def _why_not(name: str, error: Exception) -> str:
    # On Windows pyserial gives only the text of the cause, and "access is denied" means that the port is in use.
    number, text = getattr(error, "errno", None), str(error)
    if number in (errno.EBUSY, errno.EAGAIN) or "PermissionError(" in text:
        return f"{name} is in use by another program. Close that, for instance the Arduino IDE's Serial Monitor."
    if number in (errno.EACCES, errno.EPERM):
        return (
            f"There is no permission to open {name}. Join the group that owns it, on most Linux systems with "
            "'sudo usermod -aG dialout $USER', and log in again."
        )
    if number in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError(" in text:
        return f"There is no serial port {name}. {ports_hint()}"
    return f"{name} could not be opened as a serial port: {os.strerror(number) if number else text}. {ports_hint()}"
