"""Results go to standard output, and messages to standard error."""

import os
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TextIO

from daq_sampler.errors import DaqWarning
from daq_sampler.tables import Block, Table, as_text, without_asides

_ASCII_SIGNS = {"±": "+/-", "°": "deg", "µ": "u", "μ": "u", "Ω": "ohm", "²": "^2"}


def print_blocks(blocks: Sequence[Block]) -> None:
    shown = [
        _wrapped(block, sys.stdout) if isinstance(block, str) else for_stream(block, sys.stdout) for block in blocks
    ]
    print(printable(as_text(shown), sys.stdout), flush=True)


def for_stream(table: Table, stream: TextIO) -> Table:
    """Its cells are put in the stream's code page before they are aligned."""
    headings, *rows = ([printable(cell, stream) for cell in row] for row in (table.headings, *table.rows))
    return replace(table, title=_wrapped(table.title, stream), headings=headings, rows=rows)


def _wrapped(text: str, stream: TextIO) -> str:
    """Between words, on a terminal. In a pipe each message stays one line, for grep."""
    try:
        width = os.get_terminal_size(stream.fileno()).columns
    except (OSError, ValueError, AttributeError):
        return text
    wrapper = textwrap.TextWrapper(width or 80, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, printable(text, stream).split("\n")))


def say_notes(notes: Sequence[str]) -> None:
    if text := without_asides(notes):
        say(_wrapped(text, sys.stderr))


def say_warnings(warnings: Iterable[DaqWarning]) -> None:
    say_notes([warning.labelled for warning in warnings])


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
