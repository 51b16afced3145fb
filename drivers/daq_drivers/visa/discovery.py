"""Finding instruments, and telling when two addresses mean the same one."""

import re
import warnings
from contextlib import closing

from daq_drivers.visa.link import Link, resource_manager
from daq_drivers.visa.profiles import built_in
from daq_sampler.acquisition.driver import FoundDevice
from daq_sampler.errors import DeviceError

_TIMEOUT_S = 1.0
_MAIN_CHANNELS = ("INST0", "HISLIP0", "5025")  # VXI-11, HiSLIP and the socket all reach one instrument


def find_instruments() -> list[FoundDevice]:
    """Everything that the VISA library lists. The search may broadcast on the network."""
    manager = resource_manager(None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pyvisa-py names each optional package that it lacks
            addresses = manager.list_resources()
    except Exception as error:
        raise DeviceError(f"VISA instruments could not be listed: {error}. Check the VISA installation.") from error
    return [FoundDevice(address, _describe(address)) for address in addresses]


def _describe(address: str) -> str:
    if address.upper().startswith("ASRL"):
        return "serial port, not opened"  # opening one resets some boards
    try:
        with closing(Link("instrument", address, None, _TIMEOUT_S)) as link:
            identity = link.identify()
    except DeviceError:
        return "does not answer *IDN?"
    models = [name for name, keys in built_in().items() if re.search(keys["identity"], identity, re.IGNORECASE)]
    shown = "".join(character for character in identity if character.isprintable())
    return f'{shown} (model = "{models[0]}")' if models else f"{shown} (no built-in profile)"


def instrument_name(address: str) -> str:
    """The address without what may be left out or spelt in several ways."""
    interface, *parts = address.strip().upper().split("::")
    interface = re.sub(r"^(TCPIP|USB)\d*$", r"\1", re.sub(r"^GPIB$", "GPIB0", interface))
    parts = [part for part in parts if part not in ("INSTR", "SOCKET")]
    if interface == "TCPIP":
        parts = parts[:1] + [part for part in parts[1:] if part not in _MAIN_CHANNELS]
    if interface == "USB":
        parts = [*map(_usb_id, parts[:2]), *parts[2:3]]
    return "::".join([interface, *parts])


def _usb_id(text: str) -> str:
    try:
        return f"0x{int(text, 0):04X}"
    except ValueError:
        return text
