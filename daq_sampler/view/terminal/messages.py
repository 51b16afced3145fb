"""Messages for the terminal. They go to standard error, which leaves standard output to results."""

import sys
from collections.abc import Iterable
from typing import TextIO

from daq_sampler.errors import DaqWarning

_ASCII_SIGNS = {"±": "+/-", "°": "deg", "µ": "u", "μ": "u", "Ω": "ohm", "²": "^2"}


def say_warnings(warnings: Iterable[DaqWarning]) -> None:
    for warning in warnings:
        say(warning.labelled)


def say(message: str) -> None:
    print(printable(message, sys.stderr), file=sys.stderr, flush=True)


def printable(text: str, stream: TextIO) -> str:
    """The text in the stream's code page, and without control characters that a terminal would obey."""
    stream = getattr(stream, "rich_proxied_file", stream)  # rich stands in for standard error while it animates
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return "".join(_printable_character(character, encoding) for character in text)


def _printable_character(character: str, encoding: str) -> str:
    if character == "\n" or (character.isprintable() and character.encode(encoding, "ignore")):
        return character
    return _ASCII_SIGNS.get(character) or ascii(character)[1:-1]
