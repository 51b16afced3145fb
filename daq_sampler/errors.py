"""Errors and warnings. Each names the thing, the value, the limit and the way out."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any


class _Picklable(BaseException):
    """Comes back from a process pool whatever its class's arguments are, since `__init__` is not called again."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (type(self), self.args), vars(self)


def _rebuilt(kind: type[BaseException], args: tuple[Any, ...]) -> BaseException:
    error = kind.__new__(kind)
    error.args = args
    return error


class DaqSamplerError(_Picklable, Exception):
    """A failure whose message is meant for the user. The command line exits with 1."""


class InputError(DaqSamplerError):
    """A config, file or option is at fault. The command line exits with 2."""


class DeviceError(DaqSamplerError):
    """A device is missing, refuses a setting or has failed."""


@dataclass(frozen=True)
class DaqWarning:
    """Something to know about a result. Programs test `code`; the texts are for people."""

    code: str
    message: str
    remedy: str = ""

    @property
    def labelled(self) -> str:
        return f"Warning [{self.code}]: {self}"

    def __str__(self) -> str:
        return f"{self.message} {self.remedy}".strip()


class Dropout(DeviceError):
    """A stream lost or gained frames. The rows before are sound, and playing again may well succeed."""

    CODE = "dropout"

    def __init__(self, message: str, remedy: str) -> None:
        self.warning = DaqWarning(self.CODE, message, remedy)
        super().__init__(str(self.warning))


class RunError(DeviceError):
    """A run ended early through a fault. What it had taken is in the run file at `path`."""

    def __init__(self, message: str, path: Path) -> None:
        super().__init__(message)
        self.path = path


class RunInterrupted(_Picklable, KeyboardInterrupt):
    """Ctrl-C or a request to quit ended a run. The output is stopped, and the run file at `path` is closed."""

    def __init__(self, message: str, path: Path) -> None:
        super().__init__(message)
        self.path = path
