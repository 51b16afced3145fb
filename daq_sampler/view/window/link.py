"""The window's own process, seen from outside. Whatever happens to it, a run goes on.

Pickled messages go down its standard input. It answers on its standard output, a word a line: READY once Qt works,
DRAWN for each frame that it has drawn, and STOP or CLOSED when the user asks for that.
"""

import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from daq_sampler.errors import InputError
from daq_sampler.view.window.requirements import NoWindow, check_qt, start_failure

READY, DRAWN, STOP, CLOSED = "ready", "drawn", "stop", "closed"
_START_S = 60.0
_POLL_S = 0.2  # on Windows, Ctrl-C does not interrupt a wait


@dataclass(frozen=True)
class Screenshot:
    """Asks for a picture of the window. It is answered like a frame."""

    path: Path


def check_picture_name(path: Path) -> None:
    if path.suffix.lower() != ".png":
        raise InputError(f"{path}: pictures are saved as PNG. End the name with .png.")


class WindowLink:
    def __init__(self, *, on_stop: Callable[[], None] = lambda: None, offscreen: bool = False) -> None:
        """Start the process, and wait until it can draw. No window appears before the first frame."""
        check_qt()
        self.closed_by_user = False
        self._on_stop = on_stop
        self._answers: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            # -P: a lab's own queue.py or signal.py in the working folder must not be imported.
            [sys.executable, "-P", "-m", "daq_sampler.view.window.qt"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=_environment(offscreen),
            # Ctrl-C is for the run, which then closes the window itself.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._listener = threading.Thread(target=self._listen, name="window listener", daemon=True)
        self._listener.start()
        try:
            if not self.answered(_START_S):
                raise NoWindow(start_failure(self.last_words() if self.has_ended else "it did not answer"))
        except BaseException:
            self.close()
            raise

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def has_ended(self) -> bool:
        return not self._listener.is_alive()

    def send(self, message: object) -> None:
        """Blocks while the process is frozen, and does nothing once it has ended."""
        assert self._process.stdin
        with suppress(OSError, ValueError):
            pickle.dump(message, self._process.stdin, protocol=5)
            self._process.stdin.flush()

    def answered(self, timeout_s: float) -> bool:
        """Wait for the next answer. False if the time ran out, or the process has ended."""
        for _ in range(max(1, round(timeout_s / _POLL_S))):
            with suppress(queue.Empty):
                if self._answers.get(timeout=_POLL_S) is not None:
                    return True
                self._answers.put(None)
                self._listener.join()
                return False
        return False

    def wait(self) -> None:
        """Until the process has ended."""
        while not self.has_ended:
            self._listener.join(_POLL_S)

    def last_words(self) -> str:
        """What an ended process wrote on standard error, and how it ended."""
        code = self._process.wait()
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - 4000))
        return self._log.read().decode(errors="replace").strip() or (
            f"killed by signal {-code}" if code < 0 else f"exit code {code}"
        )

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        self._listener.join(5)
        for stream in (self._process.stdin, self._process.stdout, self._log):
            assert stream
            with suppress(OSError):
                stream.close()

    def _listen(self) -> None:
        assert self._process.stdout
        for line in self._process.stdout:
            word = line.decode(errors="replace").strip()
            self.closed_by_user |= word == CLOSED
            if word in (STOP, CLOSED):
                self._on_stop()
            elif word in (READY, DRAWN):
                self._answers.put(word)
        self._answers.put(None)


def _environment(offscreen: bool) -> dict[str, str]:
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    platform = {"QT_QPA_PLATFORM": "offscreen"} if offscreen else {}
    return {**os.environ, **one_thread, **platform, "PYQTGRAPH_QT_LIB": "PySide6"}
