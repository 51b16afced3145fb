"""Feeding a run to its window. The window asks for each frame, so a slow one just gets fewer."""

import threading
import time
from dataclasses import replace

from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.rig.snapshot import Snapshot
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.reader import open_run
from daq_sampler.view.content.scene import Experiment, Findings, Frame, Status
from daq_sampler.view.content.stored import Stored, is_of_a_loop
from daq_sampler.view.window.link import WindowLink
from daq_sampler.view.window.requirements import last_line

_POLL_S = 0.2


class Feed:
    """Only this side reads the run file: a window that froze while it held the file's lock would block the writer."""

    def __init__(self, link: WindowLink) -> None:
        self._link = link
        self._latest: Snapshot | None = None
        self._final: Estimate | None = None
        self._models: tuple[Model, ...] = ()
        self._news = threading.Event()
        self._sent_at: float | None = None
        self._fault: str | None = None
        self.frames_drawn = 0
        self._thread = threading.Thread(target=self._feed, name="window feed", daemon=True)
        self._thread.start()

    def update(self, snapshot: Snapshot) -> None:
        self._latest = snapshot
        self._news.set()

    def finish(self, estimate: Estimate, models: tuple[Model, ...]) -> None:
        self._models, self._final = models, estimate
        self._news.set()

    def join(self, timeout_s: float) -> bool:
        """Whether the last frame has been drawn, or never will be."""
        self._thread.join(timeout_s)
        return not self._thread.is_alive()

    @property
    def waited_s(self) -> float:
        """How long the window has been busy with the present frame."""
        sent_at = self._sent_at
        return 0.0 if sent_at is None else time.monotonic() - sent_at

    @property
    def failure(self) -> str | None:
        """Why the window is gone, unless it is there or the user closed it."""
        if self._fault or not self._link.has_ended or self._link.closed_by_user:
            return self._fault
        return last_line(self._link.last_words())

    def _feed(self) -> None:
        try:
            self._follow()
        except Exception as error:  # a run matters more than its picture
            self._fault = last_line(f"{type(error).__name__}: {error}")

    def _follow(self) -> None:
        shown: Snapshot | None = None
        while not self._link.has_ended:
            if not self._news.wait(_POLL_S):
                continue
            self._news.clear()
            final, snapshot = self._final, self._latest
            if snapshot is None:
                return
            is_new_round = shown is None or _round(shown) != _round(snapshot)
            if final is not None:
                run = open_run(snapshot.path)
                preamble = [Experiment.of(run)] if is_new_round or snapshot.measurement else []
                findings = Findings.final(run.rounds[-1].recording, snapshot.estimate, final, self._models)
                self._show(*preamble, Frame(Status.final(run, final, self._models), findings))
                if run.complete and is_of_a_loop(run):  # margins take a while, so they follow the lines
                    stored = Stored(Analysis(run), self._models)
                    self._show(Frame(stored.status(), replace(findings, margins=stored.margins)))
                return
            preamble = [Experiment.of(open_run(snapshot.path).rounds[_round(snapshot) - 1])] if is_new_round else []
            is_new = shown is None or snapshot.estimate is not shown.estimate or snapshot.recent is not shown.recent
            self._show(*preamble, Frame(Status.live(snapshot), Findings.live(snapshot) if is_new else None))
            shown = snapshot

    def _show(self, *messages: Experiment | Frame) -> None:
        self._sent_at = time.monotonic()
        for message in messages:
            self._link.send(message)
        while not self._link.has_ended:
            if self._link.answered(_POLL_S):
                self.frames_drawn += 1
                break
        self._sent_at = None


def _round(snapshot: Snapshot) -> int:
    return snapshot.measurement.round if snapshot.measurement else 1
