"""Keeping two runs off one device or file. The system frees a lock when its process dies."""

import hashlib
import os
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from daq_sampler.errors import DaqSamplerError


def _shared_folder() -> str:
    """One folder for all users, where there is one that we may write in. The temporary folder is often private."""
    folder = os.environ.get("PROGRAMDATA", "") if os.name == "nt" else "/tmp"
    return folder if os.access(folder, os.W_OK) else tempfile.gettempdir()


@contextmanager
def exclusive(name: str, refusal: DaqSamplerError) -> Iterator[None]:
    """Hold `name` for this block, or raise `refusal` at once if another run holds it."""
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:24]
    lock = FileLock(Path(_shared_folder(), f"daq-sampler-{digest}.lock"), mode=0o666, thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise refusal from None
    except OSError as error:
        raise DaqSamplerError(
            f"The lock file {lock.lock_file} cannot be opened: {error.strerror}. If no other run is going, delete it."
        ) from error
    try:
        yield
    finally:
        lock.release()


@contextmanager
def exclusive_file(path: Path, refusal: DaqSamplerError) -> Iterator[None]:
    """The same for a file, which need not exist, however its name is spelt."""
    with ExitStack() as stack:
        # A link is held as well as its target, since writing replaces the link.
        for name in sorted({_identity(path.absolute()), _identity(path.resolve())}):
            stack.enter_context(exclusive(f"file {name}", refusal))
        yield


def is_held(path: Path) -> bool:
    """Whether a run is writing this file now."""
    held = DaqSamplerError()
    try:
        with exclusive_file(path, held):
            return False
    except DaqSamplerError as error:
        return error is held


def _identity(path: Path) -> str:
    """Any system can mount a disk that ignores case, and macOS also ignores how an accent is encoded."""
    folder = str(path.parent.resolve())
    with suppress(OSError):
        if (status := path.parent.stat()).st_ino:  # some network drives number nothing
            folder = f"{status.st_dev}:{status.st_ino}"
    return unicodedata.normalize("NFD", f"{folder}/{path.name}").casefold()
