"""Calling a device: logged for a bug report, and with a time limit where it may be stuck."""

import logging
import threading
from collections.abc import Callable
from typing import Any

from daq_sampler.acquisition.driver import Device
from daq_sampler.data.samples import Samples
from daq_sampler.errors import DeviceError

_log = logging.getLogger(__name__)


def call(device: Device, method: str, *arguments: object) -> Any:
    """Call a method of the driver contract, and log how that went."""
    name = f"{type(device).__name__}.{method}"
    if method != "read":  # which is called too often for two lines each
        _log.debug("%s called", name)
    try:
        result = getattr(device, method)(*arguments)
    except BaseException as error:
        _log.debug("%s raised %r", name, error, exc_info=True)
        raise
    _log.debug("%s returned %s", name, f"{len(result)} rows" if isinstance(result, Samples) else result)
    return result


def call_within(timeout_s: float, device: Device, method: str) -> BaseException | None:
    """Call the method on a thread of its own, and return how it failed, if it did."""
    outcome: list[BaseException | None] = []

    def attempt() -> None:
        try:
            call(device, method)
            outcome.append(None)
        except BaseException as error:
            outcome.append(error)

    start_thread(method, attempt).join(timeout_s)
    return outcome[0] if outcome else DeviceError(f"there was no answer in {timeout_s:.3g} s")


def start_thread(name: str, work: Callable[[], None]) -> threading.Thread:
    """A daemon, so that a device or a disk that never answers cannot keep the program from ending."""
    thread = threading.Thread(target=work, name=name, daemon=True)
    thread.start()
    return thread
