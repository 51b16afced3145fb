"""An instrument that parses SCPI, and queues an error for whatever it does not take."""

import re
import threading
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from daq_simulator.bench import Bench

Reply: TypeAlias = str | bytes | None
Parser: TypeAlias = Callable[[str], Any]

_QUEUE_LENGTH = 20


class ScpiError(Exception):
    def __init__(self, code: int, text: str) -> None:
        super().__init__(f'{code:+d},"{text}"')
        self.code = code


def out_of_range() -> ScpiError:
    return ScpiError(-222, "Data out of range")


def conflict(reason: str) -> ScpiError:
    return ScpiError(-221, f"Settings conflict; {reason}")


def _keyword(spelling: str) -> str:
    """A pattern for the short and the long form of a keyword written as in manuals: VOLTage."""
    return re.sub("[a-z]+", lambda rest: f"(?:{rest[0].upper()})?", spelling)


def _header_pattern(spelling: str) -> re.Pattern[str]:
    """[ ] marks what may be left out, and # a suffix that is captured."""
    pattern = _keyword(spelling.replace("*", r"\*").replace("?", "!"))
    pattern = pattern.replace("[", "(?:").replace("]", ")?").replace("#", r"(\d)").replace("!", r"\?")
    return re.compile(pattern)


def choice(*spellings: str) -> Parser:
    """Gives the short form."""

    def parse(text: str) -> str:
        for spelling in spellings:
            if re.fullmatch(_keyword(spelling), text.upper()):
                return re.sub("[a-z]", "", spelling)
        raise ScpiError(-224, "Illegal parameter value")

    return parse


def boolean(text: str) -> bool:
    return choice("ON", "OFF", "1", "0")(text) in ("ON", "1")


def number(low: float = -1e30, high: float = 1e30, step: float = 0.0) -> Parser:
    def parse(text: str) -> float:
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
            return low if choice("MINimum", "MAXimum")(text) == "MIN" else high
        if not low - 1e-9 * abs(low) <= float(text) <= high + 1e-9 * abs(high):
            raise out_of_range()
        return round(float(text) / step) * step if step else float(text)

    return parse


def block(data: bytes) -> bytes:
    return f"#{len(str(len(data)))}{len(data)}".encode() + data


@dataclass(frozen=True)
class _Command:
    pattern: re.Pattern[str]
    action: Callable[..., Reply]
    parsers: tuple[Parser, ...]
    optional: int


class Instrument:
    """Subclasses add commands with `on` and `setting`. One message is carried out at a time."""

    digits = 8

    def __init__(self, bench: Bench, identity: str) -> None:
        self.bench = bench
        self.identity = identity
        self.state: dict[str, Any] = {}
        self.refused: list[str] = []
        """Every command that has raised an error, with the error."""
        self.lock = threading.RLock()
        self._defaults: dict[str, Any] = {}
        self._commands: list[_Command] = []
        self._errors: deque[str] = deque()
        self._block = b""
        self.on("*IDN?", lambda: self.identity)
        self.on("*RST", self.reset)
        self.on("*CLS", self.clear_status)
        self.on("*OPC?", self.operation_complete)
        self.on("SYSTem:ERRor[:NEXT]?", lambda: self._errors.popleft() if self._errors else '+0,"No error"')

    def on(self, header: str, action: Callable[..., Reply], *parsers: Parser, optional: int = 0) -> None:
        """`action` gets the header's suffixes and then the parameters. A later command overrides an earlier one."""
        self._commands.insert(0, _Command(_header_pattern(header), action, parsers, optional))

    def setting(self, header: str, key: str, parser: Parser, default: Any) -> None:
        """A value that can be set and queried. Each change passes through `change`."""
        self._defaults[key] = self.state[key] = default
        self.on(header, lambda value: self.change(key, value), parser)
        self.on(f"{header}?", lambda: self.formatted(self.state[key]))

    def formatted(self, value: bool | float | str) -> str:
        if isinstance(value, bool):
            return str(int(value))
        return value if isinstance(value, str) else f"{value:+.{self.digits}E}"

    def change(self, key: str, value: Any) -> None:
        self.state[key] = value

    def reset(self) -> None:
        self.state.update(self._defaults)

    def clear_status(self) -> None:
        self._errors.clear()

    def operation_complete(self) -> str:
        return "1"

    def after_message(self) -> None:
        """Bring the bench up to date with the settings."""

    def take_block(self, text: str) -> bytes:
        if text != "#":
            raise ScpiError(-161, "Invalid block data")
        return self._block

    def queue_error(self, command: str, error: ScpiError) -> None:
        with self.lock:
            self.refused.append(f"{command}: {error}")
            if len(self._errors) < _QUEUE_LENGTH:
                self._errors.append(str(error))
            else:
                self._errors[-1] = '-350,"Error queue overflow"'

    def execute(self, message: str, data: bytes = b"") -> bytes | None:
        """Carry out one line, in which # stands for the binary block `data`, and return the reply to it."""
        with self.lock:
            self._block, replies = data, []
            for header, parameters in _split(message):
                try:
                    if (reply := self._dispatch(header, parameters)) is not None:
                        replies.append(reply.encode() if isinstance(reply, str) else reply)
                except ScpiError as error:
                    self.queue_error(f"{header} {','.join(parameters)}".strip(), error)
                    if -200 < error.code <= -100:  # the parser has lost its place
                        break
            self.after_message()
            return b";".join(replies) + b"\n" if replies else None

    def _dispatch(self, header: str, parameters: list[str]) -> Reply:
        for command in self._commands:
            if match := command.pattern.fullmatch(header):
                if len(parameters) > len(command.parsers):
                    raise ScpiError(-108, "Parameter not allowed")
                if len(parameters) < len(command.parsers) - command.optional:
                    raise ScpiError(-109, "Missing parameter")
                values = [parse(text) for parse, text in zip(command.parsers, parameters, strict=False)]
                return command.action(*map(int, match.groups()), *values)
        raise ScpiError(-113, "Undefined header")


def _split(message: str) -> Iterator[tuple[str, list[str]]]:
    """Each command's full header and its parameters. After a semicolon, a header continues the path before it."""
    path = ""
    for command in filter(None, map(str.strip, message.split(";"))):
        header, _, rest = command.partition(" ")
        header = header.upper()
        if not header.startswith("*"):
            header = header[1:] if header.startswith(":") else path + header
            path = header[: header.rfind(":") + 1]
        yield header, [parameter.strip() for parameter in rest.split(",")] if rest.strip() else []
