"""Turning Ctrl-C and its kin into an orderly stop."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")
_CTRL_CLOSE_EVENT = 2  # log-off and shutdown have higher numbers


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
        with _deferred_console_close(on_signal):
            yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def _deferred_console_close(on_signal: Callable[[str], None]) -> Iterator[None]:
    """Windows ends the program when the handler of a closing console returns, or after 5 s. So ours waits."""
    if sys.platform != "win32":
        yield
    else:
        import ctypes

        over = threading.Event()

        def hold_on(event: int) -> bool:
            if event >= _CTRL_CLOSE_EVENT:
                on_signal("the console closing")
                over.wait()
            return False

        handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_ulong)(hold_on)
        ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
        try:
            yield
        finally:
            over.set()
            ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, False)
