"""Watching a run, in a window or in the terminal."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from daq_sampler.estimation.result import Estimate
from daq_sampler.jobs.snapshot import Snapshot
from daq_sampler.view.progress import Progress


class LiveView:
    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress
        self.is_window = False

    def update(self, snapshot: Snapshot) -> None:
        if self._progress:
            self._progress.update(snapshot)

    def finish(self, estimate: Estimate) -> None:
        self.dismiss()

    def dismiss(self) -> None:
        if self._progress:
            self._progress.close()


@contextmanager
def open_view(kind: str, *, stop: threading.Event) -> Iterator[LiveView]:
    view = LiveView(None if kind == "none" else Progress())
    try:
        yield view
    finally:
        view.dismiss()
