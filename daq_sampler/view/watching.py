"""Watching a run, in a window or in the terminal."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from daq_sampler.errors import InputError
from daq_sampler.jobs.rig.snapshot import Snapshot
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate
from daq_sampler.view.terminal.messages import say
from daq_sampler.view.terminal.progress import Progress
from daq_sampler.view.window.feed import Feed
from daq_sampler.view.window.link import WindowLink
from daq_sampler.view.window.requirements import NoWindow, check_screen, is_offscreen

KINDS = ("auto", "gui", "text", "none")
SLOW_S, FROZEN_S = 8.0, 60.0
_POLL_S = 0.2


class LiveView:
    """Progress always goes to the terminal as well, so it is still there if the window fails."""

    def __init__(self, progress: Progress | None, link: WindowLink | None) -> None:
        self.is_window = link is not None
        self._progress, self._link = progress, link
        self._has_result = False
        self._dismissed = threading.Event()
        self._feed = Feed(link) if link else None
        self._watcher = threading.Thread(target=self._watch, name="window watcher", daemon=True)
        self._watcher.start()

    def update(self, snapshot: Snapshot) -> None:
        """Show `snapshot` soon, unless a later one comes first. Never raises or blocks."""
        for display in (self._progress, self._feed):
            if display:
                display.update(snapshot)

    def finish(self, estimate: Estimate, models: tuple[Model, ...] = ()) -> None:
        """Show the final `estimate`, and clear the terminal's progress for what is printed next."""
        self._has_result = True
        if self._feed:
            self._feed.finish(estimate, models)
        if self._progress:
            self._progress.close()

    def dismiss(self) -> None:
        """Close the view now."""
        self._dismissed.set()
        self._watcher.join(1.0)
        if self._progress:
            self._progress.close()
        if self._link:
            self._link.close()

    def wait_for_user(self) -> None:
        if not (self._link and self._feed and self._has_result):
            return
        while self._watcher.is_alive() and not self._feed.join(_POLL_S):
            pass
        if self._watcher.is_alive() and self._feed.frames_drawn and not (self._link.has_ended or is_offscreen()):
            say("Close the window to finish.")
            while self._watcher.is_alive():
                self._watcher.join(_POLL_S)

    def _watch(self) -> None:
        """Ends when the window does. One that stays frozen is ended, as it shows what is no longer true."""
        if not (self._link and self._feed and self._progress):
            return
        has_warned = False
        while not self._dismissed.wait(_POLL_S) and not (self._link.has_ended and self._link.closed_by_user):
            waited_s = self._feed.waited_s
            if failure := "it stopped responding." if waited_s > FROZEN_S else self._feed.failure:
                self._link.kill()
                self._progress.shows_table = True
                self._tell(f"The window has failed: {failure}")
                return
            if waited_s > SLOW_S and not has_warned:
                has_warned = True
                self._tell("The window is not responding.")

    def _tell(self, trouble: str) -> None:
        with suppress(OSError):
            say(f"{trouble} {'The run is saved.' if self._has_result else 'The run goes on; Ctrl-C stops it.'}")


@contextmanager
def open_view(kind: str, *, stop: threading.Event) -> Iterator[LiveView]:
    """A view of one of the KINDS. The window's Stop button, and closing it, set `stop`.

    Leaving the block waits for the user to close a window that shows a final result.
    """
    if kind not in KINDS:
        raise InputError(f"view: {kind!r} is not a kind of view. Use one of {', '.join(KINDS)}.")
    link = _start_window(kind, stop) if kind in ("auto", "gui") else None
    view = LiveView(None if kind == "none" else Progress(shows_table=link is None), link)
    try:
        yield view
        with suppress(KeyboardInterrupt):  # the run is over, and its exit code stands
            view.wait_for_user()
    finally:
        view.dismiss()


def _start_window(kind: str, stop: threading.Event) -> WindowLink | None:
    try:
        if not (kind == "gui" and is_offscreen()):
            check_screen()
        return WindowLink(on_stop=stop.set)
    except NoWindow as reason:
        say(f"{reason}\nShowing the run in the terminal.")
        return None
