"""Results go to standard output, and messages to standard error."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TextIO, TypeVar

from daq_sampler.errors import DaqWarning
from daq_sampler.tables import Block, Table, as_text

_Block = TypeVar("_Block", bound=Block)
_ASCII_SIGNS = {"±": "+/-", "°": "deg", "µ": "u", "μ": "u", "Ω": "ohm", "²": "^2"}


def print_blocks(blocks: Sequence[Block]) -> None:
    print(printable(as_text([for_stream(block, sys.stdout) for block in blocks]), sys.stdout), flush=True)


def for_stream(block: _Block, stream: TextIO) -> _Block:
    """A table's cells are put in the stream's code page before they are aligned."""
    if not isinstance(block, Table):
        return block
    headings, *rows = ([printable(cell, stream) for cell in row] for row in (block.headings, *block.rows))
    return replace(block, headings=headings, rows=rows)


def say_warnings(warnings: Iterable[DaqWarning]) -> None:
    for warning in warnings:
        say(warning.labelled)


def say(message: str) -> None:
    print(printable(message, sys.stderr), file=sys.stderr, flush=True)


def printable(text: str, stream: TextIO) -> str:
    """The text in the stream's code page, and without control characters that a terminal would obey."""
    if text.isascii() and text.isprintable():
        return text
    stream = getattr(stream, "rich_proxied_file", stream)  # rich stands in for standard error while it animates
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return "".join(_printable_character(character, encoding) for character in text)


def _printable_character(character: str, encoding: str) -> str:
    if character == "\n" or (character.isprintable() and character.encode(encoding, "ignore")):
        return character
    return _ASCII_SIGNS.get(character) or ascii(character)[1:-1]
