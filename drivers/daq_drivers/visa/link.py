"""One VISA session. Every call into pyvisa passes through here, and every failure leaves as a DeviceError."""

import math
import re
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from daq_drivers.visa.profiles import filled
from daq_sampler.errors import DeviceError

T = TypeVar("T")

_SLOW_S = 10.0  # on top of the time-out: a reset, or a change of waveform, takes seconds
_SLOWEST_BYTES_PER_S = 50e3
_MOST_ERRORS = 50
_MOST_LATE_LINES = 3
_MOST_BLOCK_BYTES = 1 << 28
_ABANDONED_QUERY_CODES = (-410, -420)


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
        self._address, self._library, self._timeout_s, self._error_query = address, library, timeout_s, error_query
        self._resource: Any = None
        self.lock = threading.RLock()
        self._closed = False

    def identify(self) -> str:
        """The reply to *IDN?."""
        with self._session("*IDN?") as resource:
            self.identity = _ask(resource, "*IDN?")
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
        length = str(len(data))
        with self._session(command, _SLOW_S + len(data) / _SLOWEST_BYTES_PER_S) as resource:
            errors = self._checked_write(resource, f"{command}#{len(length)}{length}".encode() + data)
        self._raise_if_refused(command, errors)

    def clear_errors(self) -> None:
        """Drop what others have left in the error queue."""
        with self._session("*CLS") as resource:
            self._checked_write(resource, b"*CLS")

    def numbers(self, query: str, count: int, extra_s: float = 0.0) -> list[float]:
        with self._session(query, extra_s) as resource:
            reply = _ask(resource, query)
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
        with self._session(query, expected_bytes / _SLOWEST_BYTES_PER_S) as resource:
            resource.write(query)
            # A byte of the data may look like the terminator.
            with resource.read_termination_context(None):
                length = _block_length(resource, expected_bytes)
                data: bytes = resource.read_bytes(length) if length else b""
            if resource.read_raw().strip() or length != expected_bytes:
                raise ValueError(f"the reply does not hold the {expected_bytes:,} bytes that were due")
            return data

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
        return self._resource is not None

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
            with self._session(command, extra_s) as resource:
                errors = self._checked_write(resource, command.encode())
            self._raise_if_refused(command, errors)

    def _raise_if_refused(self, command: str, errors: list[str]) -> None:
        if errors:
            raise DeviceError(
                f"{self.name} refused {command!r}: {'; '.join(errors)}. Compare the setting with its manual."
            )

    def _checked_write(self, resource: Any, message: bytes) -> list[str]:
        """Write a message, and return what the error queue then holds."""
        lines = [message + b"\n", self._error_query.encode() + b"\n"]
        # On a raw socket a second small write would wait some 40 ms for the first to be acknowledged.
        for part in [b"".join(lines)] if self._address.upper().endswith("::SOCKET") else lines:
            resource.write_raw(part)
        errors: list[str] = []
        reply = _line(resource)
        while (code := _error_code(reply)) and len(errors) < _MOST_ERRORS:
            errors.append(reply if code not in _ABANDONED_QUERY_CODES else "")
            reply = _ask(resource, self._error_query)
        return [error for error in errors if error]

    @contextmanager
    def _session(self, command: str, extra_s: float = 0.0) -> Iterator[Any]:
        with self.lock:
            if self._closed:
                raise LinkError(f"{self.name} has been released, so {command!r} was not sent.")
            try:
                if self._resource is None:
                    self._open()
                self._resource.timeout = 1000 * (self._timeout_s + extra_s)
                yield self._resource
            except BaseException as error:
                self._drop()
                # pyvisa's backends raise anything from OSError to bare Exception.
                if isinstance(error, Exception) and not isinstance(error, DeviceError):
                    raise self._failure(command, error, self._timeout_s + extra_s) from error
                raise
            finally:
                if self._closed:
                    self._drop()

    def _open(self) -> None:
        manager, timeout_ms = resource_manager(self._library), math.ceil(1000 * self._timeout_s)
        try:
            self._resource = manager.open_resource(self._address, open_timeout=timeout_ms)
        except Exception as error:
            raise LinkError(
                f"{self.name} could not be opened: {_one_line(error)}. Check the address and the cable; "
                "'daq-sampler devices --visa' lists what is attached."
            ) from error
        self._resource.timeout = timeout_ms
        self._resource.read_termination = self._resource.write_termination = "\n"
        if self.identity:
            self._skip_late_replies()

    def _skip_late_replies(self) -> None:
        # A device clear would do it too, but would also abort a measurement.
        self._resource.write("*IDN?")
        if not any(_line(self._resource) == self.identity for _ in range(_MOST_LATE_LINES)):
            raise ValueError("it no longer gives its identity")

    def _drop(self) -> None:
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def _failure(self, command: str, error: Exception, timeout_s: float) -> LinkError:
        if getattr(error, "abbreviation", "") == "VI_ERROR_TMO":
            return LinkError(
                f"{self.name} did not answer {command!r} within {timeout_s:.3g} s. "
                "Check its power and cable, or raise timeout_s."
            )
        return LinkError(
            f"{self.name} failed at {command!r}: {_one_line(error)}. Check the address, the power and the cable."
        )


def _line(resource: Any) -> str:
    line: str = resource.read_raw().decode("ascii", "replace").strip()
    return line


def _ask(resource: Any, query: str) -> str:
    resource.write(query)
    return _line(resource)


def _error_code(reply: str) -> int:
    if not (match := re.match(r"[-+]?\d+(?=,)", reply)):
        raise ValueError(f"its error queue gave {reply[:60]!r}")
    return int(match[0])


def _block_length(resource: Any, expected_bytes: int) -> int:
    header = resource.read_bytes(2)
    if not re.fullmatch(rb"#\d", header):
        raise ValueError(f"the reply starts with {header!r}, and not as a binary block")
    if header == b"#0":  # a block that does not state its length
        return expected_bytes
    digits = resource.read_bytes(int(header[1:]))
    if not digits.isdigit() or int(digits) > _MOST_BLOCK_BYTES:
        raise ValueError(f"the reply gives its length as {digits!r}")
    return int(digits)
