"""The window's process: it draws what comes down the pipe, and answers as window.link describes."""

import gc
import importlib
import os
import pickle
import sys
import threading
import traceback
from contextlib import suppress
from types import TracebackType
from typing import BinaryIO

from PySide6.QtCore import QObject, Qt, QTimer, Signal

from daq_sampler.view.content.design import DesignScene
from daq_sampler.view.content.outline import Prediction
from daq_sampler.view.content.scene import Experiment, Frame
from daq_sampler.view.window import link
from daq_sampler.view.window.qt.base import Window
from daq_sampler.view.window.qt.run_window import RunWindow
from daq_sampler.view.window.qt.schedule_window import ScheduleWindow
from daq_sampler.view.window.qt.theme import application

_COLLECT_MS = 5_000


class Server(QObject):
    received = Signal(object)

    def __init__(self, answers: BinaryIO) -> None:
        super().__init__()
        self._answers = answers
        self._window: Window | None = None
        self._predictor: threading.Thread | None = None
        self._prediction: Prediction | None = None
        self.received.connect(self._handle, Qt.ConnectionType.QueuedConnection)

    def listen(self, messages: BinaryIO) -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                self.received.emit([pickle.load(messages)])
        # The run's process has gone. This ends even a frozen window, which would go on saying "Sampling".
        os._exit(0)

    def answer(self, word: str) -> None:
        with suppress(OSError):
            self._answers.write(f"{word}\n".encode())

    def _handle(self, parcel: list[object]) -> None:
        match parcel[0], self._window:
            case Experiment() as experiment, RunWindow() as window:
                window.begin_round(experiment)
            case Experiment() as experiment, _:
                self._open_run(experiment)
            case DesignScene() as scene, _:
                self._window = ScheduleWindow(scene)
                self._drawn(self._window)
            case Frame() as frame, RunWindow() as window:
                if frame.status.is_over and self._predictor:
                    self._predictor.join()
                window.prediction = self._prediction
                window.show_frame(frame)
                self._drawn(window)
            case link.Screenshot(path), Window() as window:
                window.save_picture(path)
                self.answer(link.DRAWN)

    def _open_run(self, experiment: Experiment) -> None:
        def predict() -> None:
            self._prediction = experiment.prediction()

        self._predictor = threading.Thread(target=predict, daemon=True)
        self._predictor.start()
        self._window = RunWindow(experiment)
        self._window.stop_requested.connect(lambda: self.answer(link.STOP))

    def _drawn(self, window: Window) -> None:
        if not window.isVisible():
            window.closed.connect(self._leave)
            window.show()
        window.paint_now()
        self.answer(link.DRAWN)

    def _leave(self) -> None:
        self.answer(link.CLOSED)
        os._exit(0)


def _fail(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """Qt would print an error and carry on, with a picture that no longer changes."""
    traceback.print_exception(kind, error, trace)
    sys.stderr.flush()
    os._exit(1)


def _collect_garbage_on_this_thread(owner: QObject) -> None:
    """Qt can crash if the collector frees one of its objects on another thread."""
    gc.disable()
    gc.freeze()
    timer = QTimer(owner)
    timer.timeout.connect(lambda: gc.collect())
    timer.start(_COLLECT_MS)


def main() -> None:
    sys.excepthook = _fail
    threading.excepthook = lambda caught: _fail(caught.exc_type, caught.exc_value or Exception(), caught.exc_traceback)
    # Whatever a library prints must not be taken for an answer.
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)
    app = application()
    # On Windows, loading a DLL can hang while another thread waits on standard input. So the pipe gets another handle.
    messages = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    _collect_garbage_on_this_thread(app)
    server = Server(answers)
    threading.Thread(target=server.listen, args=(messages,), daemon=True).start()
    importlib.import_module("scipy.special")  # now, and not in the middle of the run
    server.answer(link.READY)
    if sys.platform != "win32":
        os.nice(5)  # on a busy computer, the capture comes first
    app.exec()
