"""Turning Ctrl-C and its kin into an orderly stop."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")


@contextmanager
def deferred_signals(on_signal: Callable[[str], None]) -> Iterator[None]:
    """Within the block, a request to quit only calls `on_signal` with its name, however often it comes."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in _NAMES:
            number = getattr(signal, name, None)
            # nohup ignores SIGHUP on purpose.
            if number is not None and not (name == "SIGHUP" and signal.getsignal(number) is signal.SIG_IGN):
                previous[number] = signal.signal(number, lambda got, _: on_signal(signal.Signals(got).name))
        # Ctrl-Z would freeze the program with the output still playing.
        if suspend := getattr(signal, "SIGTSTP", None):
            previous[suspend] = signal.signal(suspend, signal.SIG_IGN)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
