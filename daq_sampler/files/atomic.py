"""Writing a file so that it is either whole or untouched."""

import itertools
import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from daq_sampler.errors import DaqSamplerError, InputError

# On Windows a virus scanner or an indexer can hold a file open for a moment.
_RETRY_WAITS_S = (0.05, 0.1, 0.2, 0.4, 0.8)


def check_writable(path: Path, *, overwrite: bool) -> None:
    """Refuse a destination before any work is spent on it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it, or choose another name.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"{path}: no permission to write in {path.parent}. Choose another folder.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with --force (overwrite=True in Python).")


def check_not_an_input(path: Path | None, *inputs: Path | None) -> None:
    if path and path.exists() and any(source and source.exists() and path.samefile(source) for source in inputs):
        raise InputError(f"{path} is also an input of this command, and would be lost. Choose another name.")


def unused_path(stem: str, suffix: str) -> Path:
    """A name in the current folder, numbered if the plain one is taken."""
    names = (Path(f"{stem}{f'-{number}' if number > 1 else ''}{suffix}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


@contextmanager
def atomic_path(
    path: Path, *, overwrite: bool, side_files: Sequence[Path] = (), last_check: Callable[[], None] | None = None
) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it to `path` once the block and `last_check` succeed.

    The `side_files` belong to the old file: they go with it, or stay with it.
    """
    check_writable(path, overwrite=overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        check_writable(path, overwrite=overwrite)
        if last_check:
            last_check()
        with _set_aside(side_files):
            _replace(scratch, path)
    except OSError as error:
        raise DaqSamplerError(
            f"{path} could not be written: {error.strerror or error}. "
            "Check that the disk has room and that no other program has the file open."
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: Path, text: str, *, overwrite: bool) -> None:
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


@contextmanager
def _set_aside(paths: Sequence[Path]) -> Iterator[None]:
    """Deleted beforehand they might be missed, and deleted afterwards they might be taken for the new file's."""
    places = {path: path.with_name(f"{path.name}.{uuid.uuid4().hex[:6]}") for path in paths if path.exists()}
    with ExitStack() as undo:
        for path, aside in places.items():
            path.rename(aside)
            undo.callback(aside.rename, path)
        yield
        undo.pop_all()
    for aside in places.values():
        with suppress(OSError):
            aside.unlink()


def _replace(scratch: Path, path: Path) -> None:
    for wait_s in _RETRY_WAITS_S:
        with suppress(PermissionError):
            scratch.replace(path)
            return
        time.sleep(wait_s)
    scratch.replace(path)
