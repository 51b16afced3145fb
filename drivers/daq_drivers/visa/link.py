"""The conversation with one instrument. Every failure leaves as a DeviceError."""

import logging
import math
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from daq_drivers.visa.port import Port
from daq_drivers.visa.profiles import filled
from daq_sampler.errors import DeviceError

T = TypeVar("T")

_SLOW_S = 10.0  # on top of the time-out: a reset, or a change of waveform, takes seconds
_SLOWEST_BYTES_PER_S = 50e3
_MOST_ERRORS = 50
_MOST_LATE_LINES = 3
_ABANDONED_QUERY_CODES = (-410, -420)
_EXAMPLE_ADDRESS = re.compile(r"TCPIP\d*::203\.0\.113\.\d+(::|$)", re.IGNORECASE)  # a range kept for documentation

_log = logging.getLogger(__name__)


class LinkError(DeviceError):
    """The instrument could not be reached, or its reply was late or garbled."""


def resource_manager(library: str | None) -> Any:
    """pyvisa shares one manager among all sessions of a library, so it is never closed here."""
    try:
        import pyvisa

        return pyvisa.ResourceManager(library or "")
    except Exception as error:
        raise DeviceError(
            f"The VISA library {library or 'on this computer'} did not load: {_one_line(error)}. "
            'Install the vendor\'s VISA, or set library = "@py" to use pyvisa-py.'
        ) from error


def _one_line(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__


class Link:
    """After any failure the session is replaced, as a late reply would otherwise answer the next query."""

    def __init__(
        self, role: str, address: str, library: str | None, timeout_s: float, error_query: str = "SYST:ERR?"
    ) -> None:
        self.name = f"The {role} at {address}"
        self.identity = ""
        self._role = role
        self._address, self._library, self._timeout_s, self._error_query = address, library, timeout_s, error_query
        self._port: Port | None = None
        self.lock = threading.RLock()
        self._closed = False

    def identify(self) -> str:
        """The reply to *IDN?."""
        with self._session("*IDN?") as port:
            self.identity = port.ask("*IDN?")
        return self.identity

    def connect(self, pattern: str, model: str) -> dict[str, str]:
        """Make sure that it is the right kind of instrument before anything else is sent to it."""
        if not re.search(pattern, self.identify(), re.IGNORECASE):
            raise DeviceError(
                f"{self.name} calls itself {self.identity!r}, which the {model} profile ({pattern}) does not cover. "
                "Check the address and the model, or set profile.identity if it takes the same commands."
            )
        shown = "".join(filter(str.isprintable, self.identity))
        fields = [field.strip() for field in shown.split(",", 3)]
        details = dict(zip(("serial", "firmware"), fields[2:], strict=False))
        return {"model": " ".join(fields[:2]), "address": self._address} | details

    def send(self, *commands: str, **values: float | str) -> None:
        """Send each command, with `values` in its placeholders, and make sure that it was taken."""
        self._send([filled(command, **values) for command in commands], 0.0)

    def configure(self, *commands: str, **values: float | str) -> None:
        """As `send`, with time allowed for slow commands."""
        self._send([filled(command, **values) for command in commands], _SLOW_S)

    def send_block(self, command: str, data: bytes) -> None:
        with self._session(command, _SLOW_S + len(data) / _SLOWEST_BYTES_PER_S) as port:
            errors = self._checked_write(port, command, data)
        self._raise_if_refused(command, errors)

    def clear_errors(self) -> None:
        """Drop what others have left in the error queue."""
        with self._session("*CLS") as port:
            self._checked_write(port, "*CLS")

    def numbers(self, query: str, count: int, extra_s: float = 0.0) -> list[float]:
        with self._session(query, extra_s) as port:
            reply = port.ask(query)
            with suppress(ValueError):
                values = [float(field) for field in reply.split(",")]
                if len(values) == count and all(map(math.isfinite, values)):
                    return values
            raise ValueError(f"the reply {reply[:60]!r} makes no sense")

    def number(self, query: str, extra_s: float = 0.0) -> float:
        return self.numbers(query, 1, extra_s)[0]

    def block(self, query: str, expected_bytes: int, **values: float) -> bytes:
        """The data of a binary reply, which must have the expected length."""
        query = filled(query, **values)
        with self._session(query, expected_bytes / _SLOWEST_BYTES_PER_S) as port:
            port.write(query)
            return port.block(expected_bytes)

    @staticmethod
    def retried(exchange: Callable[[], T]) -> T:
        """Give an exchange that is safe to repeat a second chance, on a new session."""
        try:
            return exchange()
        except LinkError:
            return exchange()

    @property
    def is_healthy(self) -> bool:
        """Whether the last call got its answer."""
        return self._port is not None

    def is_free(self, within_s: float) -> bool:
        """Whether another thread's call, if there is one, ends in time."""
        if free := self.lock.acquire(timeout=within_s):
            self.lock.release()
        return free

    def close(self) -> None:
        """Nothing more is sent. A call that is under way closes the session as it ends."""
        self._closed = True
        if self.lock.acquire(blocking=False):
            self._drop()
            self.lock.release()

    def _send(self, commands: Iterable[str], extra_s: float) -> None:
        for command in commands:
            with self._session(command, extra_s) as port:
                errors = self._checked_write(port, command)
            self._raise_if_refused(command, errors)

    def _raise_if_refused(self, command: str, errors: list[str]) -> None:
        if errors:
            raise DeviceError(
                f"{self.name} refused {command!r}: {'; '.join(errors)}. Compare the setting with its manual."
            )

    def _checked_write(self, port: Port, command: str, block: bytes | None = None) -> list[str]:
        """Write a command, and return what the error queue then holds."""
        port.write(command, self._error_query, block=block)
        errors: list[str] = []
        reply = port.line()
        while (code := _error_code(reply)) and len(errors) < _MOST_ERRORS:
            errors.append(reply if code not in _ABANDONED_QUERY_CODES else "")
            reply = port.ask(self._error_query)
        return [error for error in errors if error]

    @contextmanager
    def _session(self, command: str, extra_s: float = 0.0) -> Iterator[Port]:
        with self.lock:
            if self._closed:
                raise LinkError(f"{self.name} has been released, so {command!r} was not sent.")
            try:
                port = self._port or self._open()
                port.set_timeout(self._timeout_s + extra_s)
                yield port
            except BaseException as error:
                _log.debug("%s: %r failed with %r", self._role, command, error)
                self._drop()
                # pyvisa's backends raise anything from OSError to bare Exception.
                if isinstance(error, Exception) and not isinstance(error, DeviceError):
                    raise self._failure(command, error, self._timeout_s + extra_s) from error
                raise
            finally:
                if self._closed:
                    self._drop()

    def _open(self) -> Port:
        if _EXAMPLE_ADDRESS.match(self._address):
            raise DeviceError(
                f"{self.name} was not looked for, as that address is only an example. Put the instrument's own IP "
                "address or host name in the config, or add --emulate to try it with none."
            )
        manager = resource_manager(self._library)
        _log.debug("%s: opening %s with %s", self._role, self._address, manager.visalib)
        try:
            resource = manager.open_resource(self._address, open_timeout=math.ceil(1000 * self._timeout_s))
        except Exception as error:
            raise LinkError(
                f"{self.name} could not be opened: {_one_line(error)}. Check the address and the cable; "
                "'daq-sampler devices --visa' lists what is attached."
            ) from error
        self._port = port = Port(resource, self._role)
        port.set_timeout(self._timeout_s)
        if self.identity:
            self._skip_late_replies(port)
        return port

    def _skip_late_replies(self, port: Port) -> None:
        # A device clear would do it too, but would also abort a measurement.
        port.write("*IDN?")
        if not any(port.line() == self.identity for _ in range(_MOST_LATE_LINES)):
            raise ValueError("it no longer gives its identity")

    def _drop(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            port.close()

    def _failure(self, command: str, error: Exception, timeout_s: float) -> LinkError:
        if getattr(error, "abbreviation", "") == "VI_ERROR_TMO":
            return LinkError(
                f"{self.name} did not answer {command!r} within {timeout_s:.3g} s. "
                "Check its power and cable, or raise timeout_s."
            )
        return LinkError(
            f"{self.name} failed at {command!r}: {_one_line(error)}. Check the address, the power and the cable."
        )


def _error_code(reply: str) -> int:
    if not (match := re.match(r"[-+]?\d+(?=,)", reply)):
        raise ValueError(f"its error queue gave {reply[:60]!r}")
    return int(match[0])
