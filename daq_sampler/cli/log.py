"""--log FILE: all that a bug report needs, in one file."""

import faulthandler
import logging
import signal
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TextIO

import typer

from daq_sampler.cli.log_file import LogWriter, open_log
from daq_sampler.cli.log_header import header
from daq_sampler.cli.main import exit_code_of
from daq_sampler.errors import DaqWarning
from daq_sampler.view.terminal.messages import say

_LOGGERS = ("daq_sampler", "daq_drivers")
_FATAL_SIGNALS = ("SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK")

_log = logging.getLogger(__name__)


@contextmanager
def logged(path: Path | None, config: Path | None = None, *other_files: Path | None) -> Iterator[None]:
    """Record the block in the log at `path`, if there is one. It is kept off the files that the command uses."""
    if path is None:
        yield
        return
    file = open_log(path, [other for other in (config, *other_files) if other])
    writer = LogWriter(file)
    with ExitStack() as stack:
        stack.enter_context(_fatal_signals_noted(writer))
        stack.callback(_finish, writer, path)
        for name in _LOGGERS:
            stack.enter_context(_recorded(logging.getLogger(name), writer))
        stack.enter_context(_python_problems_noted())
        stack.enter_context(_crashes_noted(file))
        try:
            _log.info("%s", header(config))
            yield
        except typer.Exit as ending:
            _log.info("Ended with exit code %d.", ending.exit_code)
            raise
        except BaseException as error:
            log_error(error)
            _log.info("Ended with exit code %d.", exit_code_of(error))
            raise
        _log.info("Ended with exit code 0.")


def log_warnings(found: Iterable[DaqWarning]) -> None:
    # With no handler, Python would print these to the terminal a second time.
    for warning in found if _log.hasHandlers() else ():
        _log.warning("%s", warning.labelled)


def log_error(error: BaseException) -> None:
    if _log.hasHandlers():
        _log.error("%s", str(error) or type(error).__name__, exc_info=error)


def _finish(writer: LogWriter, path: Path) -> None:
    writer.finish()
    if writer.failure:
        say(f"The log in {path} is incomplete: {writer.failure.strerror}. Check that its disk has room.")
    else:
        say(f"The log is saved in {path}")


@contextmanager
def _recorded(logger: logging.Logger, handler: logging.Handler) -> Iterator[None]:
    level, propagates = logger.level, logger.propagate
    logger.setLevel(logging.DEBUG)
    logger.propagate = False  # a handler that some library gave the root would write on the caller's thread
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates


@contextmanager
def _python_problems_noted() -> Iterator[None]:
    """Python's own warnings, and errors that end a thread, are logged as well as printed."""
    show_warning, show_thread_error = warnings.showwarning, threading.excepthook

    def on_warning(message: Warning | str, category: type[Warning], filename: str, lineno: int, *rest: Any) -> None:
        _log.warning("%s: %s (%s:%d)", category.__name__, message, filename, lineno)
        show_warning(message, category, filename, lineno, *rest)

    def on_thread_error(failure: threading.ExceptHookArgs) -> None:
        _log.error("A thread failed.", exc_info=failure.exc_value)
        show_thread_error(failure)

    warnings.showwarning, threading.excepthook = on_warning, on_thread_error  # type: ignore[assignment]
    try:
        yield
    finally:
        warnings.showwarning, threading.excepthook = show_warning, show_thread_error


@contextmanager
def _crashes_noted(file: TextIO) -> Iterator[None]:
    """A crash in a vendor's library leaves the stack of every thread."""
    with ExitStack() as stack:
        if not faulthandler.is_enabled():
            faulthandler.enable(file)
            stack.callback(faulthandler.disable)
        yield


@contextmanager
def _fatal_signals_noted(writer: LogWriter) -> Iterator[None]:
    """A signal that would end the program at once still does, after the log is written. A run has its own handlers."""

    def on_signal(number: int, _: object) -> None:
        signal.signal(number, signal.SIG_DFL)
        _log.error("Ended by %s.", signal.Signals(number).name, stack_info=True)
        writer.finish()
        signal.raise_signal(number)

    with ExitStack() as stack:
        for name in _FATAL_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if (number := getattr(signal, name, None)) and signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, on_signal)
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield
