"""A run's progress on standard error."""

import sys
import threading
import time
from contextlib import suppress

import numpy as np
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from daq_sampler.jobs.rig.snapshot import Snapshot
from daq_sampler.response.table import ratio_name, table_of
from daq_sampler.view.content.status import (
    activity,
    fraction_done,
    purpose,
    round_heading,
    settled_warnings,
    shown_estimate,
    worst_uncertainty,
)
from daq_sampler.view.terminal.messages import for_stream, printable, say

_REDRAW_S = 0.2
_FIRST_LOG_GAP_S = 5.0
_LONGEST_LOG_GAP_S = 600.0
_MOST_ROWS = 16
_CLOSE_WAIT_S = 2.0


class Progress:
    """Draws on a thread of its own, as a terminal can block: Ctrl-S does it, and so does selecting text on Windows."""

    def __init__(self, *, shows_table: bool) -> None:
        self.shows_table = shows_table
        self._latest: Snapshot | None = None
        self._warned: set[str] = set()
        self._purposes: list[str] = []  # of every round, since one may be over between two looks
        self._logged_purposes = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._draw, name="progress", daemon=True)
        self._thread.start()

    def update(self, snapshot: Snapshot) -> None:
        if snapshot.measurement and [sentence := round_heading(snapshot.measurement)] != self._purposes[-1:]:
            self._purposes.append(sentence)
        self._latest = snapshot

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSE_WAIT_S)

    def _draw(self) -> None:
        console = Console(file=sys.stderr, highlight=False)
        with suppress(OSError, ValueError):  # standard error was closed; the run does not need it
            if console.is_interactive and sys.stderr.isatty():
                self._animate(console)
            else:
                self._log()

    def _next(self) -> Snapshot | None:
        """The latest snapshot after a pause, or None once closed."""
        while not self._closing.wait(_REDRAW_S):
            if self._latest is not None:
                return self._latest
        return None

    def _animate(self, console: Console) -> None:
        if (snapshot := self._next()) is None:
            return
        with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
            while snapshot is not None:
                live.update(self._screen(snapshot, console.height), refresh=True)
                snapshot = self._next()

    def _log(self) -> None:
        """A plain line for each state, and others at ever longer gaps."""
        state, due, gap_s = "", 0.0, _FIRST_LOG_GAP_S
        while (snapshot := self._next()) is not None:
            self._log_rounds()
            if snapshot.state == "ended":
                continue
            if not snapshot.measurement and (snapshot.state != state or time.monotonic() >= due):
                say(_summary(snapshot))
                state, due, gap_s = snapshot.state, time.monotonic() + gap_s, min(2 * gap_s, _LONGEST_LOG_GAP_S)
            self._log_new_warnings(snapshot)
        self._log_rounds()

    def _log_rounds(self) -> None:
        for sentence in self._purposes[self._logged_purposes :]:
            self._logged_purposes += 1
            say(sentence)

    def _log_new_warnings(self, snapshot: Snapshot) -> None:
        for warning in settled_warnings(snapshot):
            if warning.code not in self._warned:
                self._warned.add(warning.code)
                say(f"So far [{warning.code}]: {warning.message}")

    def _screen(self, snapshot: Snapshot, height: int) -> RenderableType:
        bar = Table.grid(padding=(0, 1))
        bar.add_row(ProgressBar(1.0, fraction_done(snapshot), width=14, complete_style="blue"), _summary(snapshot))
        warnings = [_line(f"[{w.code}] {w.message}", "yellow") for w in settled_warnings(snapshot)[:4]]
        room = min(_MOST_ROWS, height - len(warnings) - 6)
        estimate, sentence = (
            shown_estimate(snapshot),
            [_line(purpose(snapshot), "bold")] if snapshot.measurement else [],
        )
        if not (self.shows_table and estimate and len(estimate.frequencies_hz) and room > 0):
            return Group(*sentence, bar, *warnings)
        step = -(-len(estimate.frequencies_hz) // room)
        title = f"G = {ratio_name(estimate, 0)} so far" + (f", one line in {step}" if step > 1 else "")
        table = table_of(estimate, 0, slice(None, None, step))
        heading, *lines = for_stream(table, sys.stderr).lines()
        return Group(_line(title), _line(heading, "bold"), *map(_line, lines), *warnings, *sentence, bar)


def _line(text: str, style: str = "") -> Text:
    return Text(printable(text, sys.stderr), style, no_wrap=True, overflow="crop")


def _summary(snapshot: Snapshot) -> str:
    worst = worst_uncertainty(shown_estimate(snapshot) or snapshot.estimate)
    known = len(worst) and np.isfinite(worst).all()
    return activity(snapshot) + (f", uncertainty {100 * worst.max():.2g}%" if known and worst.max() < 1 else "")
