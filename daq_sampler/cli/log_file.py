"""A log's file: opened without harm to any other, and written by a thread of its own."""

import copy
import logging
import os
import queue
import re
import threading
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from logging.handlers import QueueHandler
from pathlib import Path
from typing import TextIO

from daq_sampler.errors import InputError

_FIRST_LINE = re.compile(rb"\S+ INFO +\[.*\] daq_sampler\.\S+: daq-sampler ")
_SIDE_FILES = ("", "-journal", "-wal", "-shm")  # SQLite deletes or overwrites these beside a run file


def open_log(path: Path, other_files: list[Path]) -> TextIO:
    """A new file, or an earlier log to add to. Any other file is refused, so none can be lost."""
    try:
        for other in other_files:
            if _spelling(path) in [_spelling(other) + side for side in _SIDE_FILES] or _is_same_file(path, other):
                raise InputError(f"--log: this command needs {path} for something else. Choose another name.")
        if path.is_dir():
            raise InputError(f"--log: {path} is a folder. Give the name of a file.")
        if path.is_file() and not _is_log_or_empty(path):
            raise InputError(f"--log: {path} exists, and is not a daq-sampler log. Choose another name.")
        return path.open("a", encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"--log: {path} cannot be written: {error.strerror}. Choose another place.") from error


def _spelling(path: Path) -> str:
    """For a file that does not exist yet. Windows and macOS ignore case, and macOS how accents are composed."""
    return unicodedata.normalize("NFC", os.path.realpath(path)).casefold()


def _is_same_file(path: Path, other: Path) -> bool:
    return path.exists() and other.exists() and path.samefile(other)


def _is_log_or_empty(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.readline(200)
    return not start or bool(_FIRST_LINE.match(start))


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        """Only a record's first line starts at the margin."""
        time = datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="microseconds")
        text = "\n    ".join(super().format(record).splitlines())
        return f"{time} {record.levelname:<7} [{record.threadName}] {record.name}: {text}\n"


class LogWriter(QueueHandler):
    """Whoever logs only puts the record in a queue, so a slow disk holds up no guard and no capture."""

    def __init__(self, file: TextIO) -> None:
        self._records: queue.SimpleQueue[logging.LogRecord | None] = queue.SimpleQueue()
        super().__init__(self._records)
        self.failure: OSError | None = None
        self._closed_file = threading.Event()
        # Not a daemon, so that Python waits for it even if a further Ctrl-C cuts `finish` short.
        threading.Thread(target=self._write, args=(file,), name="log", daemon=False).start()

    def prepare(self, record: logging.LogRecord) -> logging.LogRecord:
        """The arguments may change, so they are filled in now. A traceback reads source files, so it waits."""
        record = copy.copy(record)
        record.msg, record.args = record.getMessage(), None
        return record

    def finish(self) -> None:
        """Write what is left, and close the file."""
        self._records.put(None)
        self._closed_file.wait()

    def _write(self, file: TextIO) -> None:
        formatter = _Formatter()
        try:
            while (record := self._records.get()) is not None:
                with self._failure_noted():
                    file.write(formatter.format(record))
                    if self._records.empty():
                        file.flush()
            with self._failure_noted():
                file.close()
        finally:
            self._closed_file.set()

    @contextmanager
    def _failure_noted(self) -> Iterator[None]:
        """A full disk must not end the run."""
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
