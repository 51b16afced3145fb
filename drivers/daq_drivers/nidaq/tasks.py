"""Making, setting and ending NI-DAQmx tasks, on devices that differ in what they let one do."""

import warnings
from contextlib import ExitStack, suppress
from typing import Any

from nidaqmx import Task
from nidaqmx.errors import DaqError, Error

from daq_drivers.nidaq.errors import BAD_VALUE, NOT_SUPPORTED, WAIT_TIMED_OUT
from daq_drivers.nidaq.exchanges import made


def new_task(tasks: ExitStack, name: str) -> Task:
    """A task that is discarded with `tasks`. The `name` is for the log."""
    task = made(Task, name)
    tasks.callback(_discard, task)
    return task


def told(owner: Any, name: str, otherwise: Any = None) -> Any:
    """A property's value, if this device has the property."""
    try:
        return getattr(owner, name)
    except DaqError as error:
        if error.error_code not in NOT_SUPPORTED:
            raise
        return otherwise


def prefer(owner: Any, name: str, value: Any) -> Any:
    """Set a property if the device allows that. Returns what it then is, or None if the device does not tell."""
    try:
        setattr(owner, name, value)
        return getattr(owner, name)  # NI-DAQmx may refuse the value only now
    except DaqError as error:
        if error.error_code not in (*NOT_SUPPORTED, BAD_VALUE):
            raise
    with suppress(DaqError):
        delattr(owner, name)
    return told(owner, name)


def wait_on(task: Task, timeout_s: float) -> bool:
    """Wait for a task to be done, and say whether it is. Unlike a sleep, this ends at once if the task fails."""
    try:
        task.wait_until_done(timeout_s)
    except DaqError as error:
        if error.error_code != WAIT_TIMED_OUT:
            raise
        return False
    return True


def halt(task: Task) -> None:
    """Stop a task whatever its state. A task that has failed reports that once more here."""
    # NI warns when a finite task is stopped early. catch_warnings would not be safe among threads.
    warnings.filterwarnings("ignore", r"\s*Warning 200010 ")
    with suppress(Error):
        task.stop()


def _discard(task: Task) -> None:
    halt(task)
    with suppress(Error):
        task.close()
