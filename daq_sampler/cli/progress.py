"""A progress bar that appears only when the work turns out to be slow."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from daq_sampler.cli.output import say

_QUIET_S = 1.0
_LINE_EVERY_S = 5.0


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. Away from a terminal it prints a line now and then."""
    with ExitStack() as stack:
        due_s = time.monotonic() + (_QUIET_S if sys.stderr.isatty() else _LINE_EVERY_S)
        move_bar: Callable[[float], None] | None = None

        def report(share: float) -> None:
            nonlocal due_s, move_bar
            if time.monotonic() < due_s:
                return
            if sys.stderr.isatty():
                move_bar = move_bar or _start_bar(label, stack)
                move_bar(share)
            else:
                say(f"{label}: {share:.0%}")
                due_s = time.monotonic() + _LINE_EVERY_S

        yield report


def _start_bar(label: str, stack: ExitStack) -> Callable[[float], None]:
    from rich.console import Console
    from rich.progress import Progress

    bar = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
    task = bar.add_task(label, total=1.0)
    return lambda share: bar.update(task, completed=share)
