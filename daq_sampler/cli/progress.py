"""A progress bar that appears only when the work turns out to be slow."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from daq_sampler.view.terminal.messages import say

_QUIET_S = 1.0
_REDRAW_S = 0.1
_LINE_EVERY_S = 5.0


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. A thread draws it, so that long silent steps show life too.

    Until that is called, only the time is shown.
    """
    done = threading.Event()
    share: float | None = None

    def report(now: float) -> None:
        nonlocal share
        share = now

    thread = threading.Thread(target=_draw if sys.stderr.isatty() else _print, args=(label, lambda: share, done))
    thread.start()
    try:
        yield report
    finally:
        done.set()
        thread.join()


def _print(label: str, share: Callable[[], float | None], done: threading.Event) -> None:
    began_s = time.monotonic()
    while not done.wait(_LINE_EVERY_S):
        so_far = "" if (now := share()) is None else f"{now:.0%}, "
        say(f"{label}: {so_far}{time.monotonic() - began_s:.0f} s")


def _draw(label: str, share: Callable[[], float | None], done: threading.Event) -> None:
    if done.wait(_QUIET_S):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = (label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=None)
        while not done.wait(_REDRAW_S):
            if (now := share()) is not None:
                bar.update(task, total=1.0, completed=min(now, 0.99))
