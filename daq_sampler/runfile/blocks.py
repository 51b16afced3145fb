"""Going through a run file's blocks, past any that are damaged."""

import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

from daq_sampler.data.samples import Samples
from daq_sampler.runfile import database, layout

_READINGS_PER_QUERY = 1 << 19  # 9 MB, as much as a commit holds: a reader may get only one turn between two
_JOINED_ROWS = 32_768
_FINEST_SEARCH_ROWS = 16  # around a broken page; finer would take long where many rows are lost

Part: TypeAlias = Samples | range
"""A sound block, or the numbers of rows that are lost."""


def parts(path: Path, first: int, end: int, channels: int) -> Iterator[Part]:
    """Every row from `first` to `end`, both of which lie between stored blocks."""
    while first < end:
        until = min(end, first + _READINGS_PER_QUERY // channels)
        with database.reading(path):
            rows = sorted(_readable_rows(path, first, until), key=lambda row: row[0])
        for row in rows:
            block = layout.unpack_block(row, channels)
            if block and first <= row[0] <= end - len(block):
                yield from _lost(first, row[0])
                yield block
                first = row[0] + len(block)
        yield from _lost(first, until)
        first = max(first, until)


def joined(blocks: Iterable[Samples], channels: int) -> Iterator[Samples]:
    """Blocks of a size that suits the estimator, from the many small ones that a slow run stores."""
    waiting, rows = [], 0
    for block in blocks:
        waiting.append(block)
        rows += len(block)
        if rows >= _JOINED_ROWS:
            yield Samples.join(waiting, channels)
            waiting, rows = [], 0
    if waiting:
        yield Samples.join(waiting, channels)


def _lost(first: int, end: int) -> list[range]:
    return [range(first, end)] if first < end else []


def _readable_rows(path: Path, first: int, end: int) -> list[layout.BlockRow]:
    """One broken page fails a whole query, so the search closes in on it by halves."""
    try:
        return database.query_with_pending(path, "SELECT * FROM blocks WHERE first >= ? AND first < ?", (first, end))
    except sqlite3.DatabaseError as error:
        if layout.error_code(error) != sqlite3.SQLITE_CORRUPT:
            raise
    if end - first <= _FINEST_SEARCH_ROWS:
        return []
    middle = (first + end) // 2
    return _readable_rows(path, first, middle) + _readable_rows(path, middle, end)
