"""The log of all that passes between the driver and NI-DAQmx. Every object of NI's package is made through `made`."""

import logging
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np

_log = logging.getLogger(__name__)


def made(kind: Callable[..., Any], name: str, *args: Any) -> Any:
    """An instance of one of the package's classes, which the log calls `name`.

    If DEBUG is on, it comes inside a stand-in that logs each use of it, and of all that it leads to.
    """
    if not _log.isEnabledFor(logging.DEBUG):
        return kind(*args)
    return _Logged(_attempt(f"{name} = {kind.__name__}()", lambda: kind(*map(_plain, args)), announce=True), name)


class _Logged:
    def __init__(self, target: Any, name: str) -> None:
        vars(self).update(_target=target, _name=name)

    def __getattr__(self, attribute: str) -> Any:
        name = f"{self._name}.{attribute}"
        return _result(name, _attempt(name, lambda: getattr(self._target, attribute)))

    def __setattr__(self, attribute: str, value: Any) -> None:
        what = f"{self._name}.{attribute} = {_shown(value)}"
        _attempt(what, lambda: setattr(self._target, attribute, value), announce=True)

    def __delattr__(self, attribute: str) -> None:
        _attempt(f"reset {self._name}.{attribute}", lambda: delattr(self._target, attribute), announce=True)

    def __getitem__(self, key: str) -> Any:
        name = f"{self._name}[{key!r}]"
        return _result(name, _attempt(name, lambda: self._target[key]))

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        shown = [*map(_shown, args), *(f"{key}={_shown(value)}" for key, value in keywords.items())]
        what = f"{self._name}({', '.join(shown)})"
        result = _attempt(what, lambda: self._target(*args, **keywords), announce=True)
        if _is_vendors(result):  # a new channel, which its first argument names
            return _Logged(result, f"{self._name.partition('.')[0]}[{shown[0]}]")
        return result if result is None else _result(self._name, result)


def _attempt(what: str, action: Callable[[], Any], *, announce: bool = False) -> Any:
    """Commands are announced first, so that the log shows one that never returns."""
    if announce:
        _log.debug("%s", what)
    try:
        return action()
    except Exception as error:
        code = getattr(error, "error_code", "")
        _log.debug("%s raised %s %s: %s", what, type(error).__name__, code, " ".join(str(error).split()))
        raise


def _result(name: str, value: Any) -> Any:
    if callable(value) or _is_vendors(value):
        return _Logged(value, name)
    _log.debug("%s -> %s", name, _shown(value))
    return value


def _is_vendors(value: Any) -> bool:
    return type(value).__module__.startswith("nidaqmx") and not isinstance(value, Enum | tuple)


def _plain(value: Any) -> Any:
    return value._target if isinstance(value, _Logged) else value


def _shown(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"<{' by '.join(map(str, value.shape))} {value.dtype}>"
    return str(value) if isinstance(value, Enum) else repr(value)
