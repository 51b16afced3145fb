"""Why a window cannot be opened here, and what to do about it."""

import importlib.metadata
import importlib.util
import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from daq_sampler.errors import DaqSamplerError

_OLDEST_QT = "6.7.3"  # that has been tried
_FAULTY_QT = {
    "6.9.1": "loses the items of a plot",
    "6.12.0": "miscounts its references to None, and aborts in long runs",
}
QT_REQUIREMENT = f"PySide6-Essentials>={_OLDEST_QT}{''.join(f',!={version}' for version in _FAULTY_QT)}"
_INSTALL = f'pip install "{QT_REQUIREMENT}"'
_UNSEEN_PLATFORMS = ("offscreen", "minimal")
# Debian names a library's package after the library and its version, but for these.
_DEBIAN_NAMES = {"libglib-2.0.so.0": "libglib2.0-0", "libgthread-2.0.so.0": "libglib2.0-0", "libz.so.1": "zlib1g"}


class NoWindow(DaqSamplerError):
    """The screen, Qt or a library that Qt needs is missing."""


def is_offscreen() -> bool:
    return os.environ.get("QT_QPA_PLATFORM", "").partition(":")[0] in _UNSEEN_PLATFORMS


def check_screen() -> None:
    if is_offscreen():
        raise NoWindow(f"There is no screen: QT_QPA_PLATFORM is {os.environ['QT_QPA_PLATFORM']}.")
    named = any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))
    if sys.platform not in ("win32", "darwin") and not named:
        raise NoWindow("There is no screen: neither DISPLAY nor WAYLAND_DISPLAY is set.")


def check_qt() -> None:
    if importlib.util.find_spec("PySide6") is None:
        raise NoWindow(f"The window needs Qt, which is not installed. Get it with: {_INSTALL}")
    with suppress(importlib.metadata.PackageNotFoundError):  # conda and Linux distributions package it otherwise
        version = importlib.metadata.version("PySide6-Essentials")
        if fault := "is too old" if _numbers(version) < _numbers(_OLDEST_QT) else _FAULTY_QT.get(version):
            raise NoWindow(f"The window cannot use PySide6 {version}, which {fault}. Replace it with: {_INSTALL}")


def _numbers(version: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", version)))


def start_failure(output: str) -> str:
    """Explain a process that wrote `output` and ended before it could draw."""
    named = re.findall(r"(lib[\w.+-]+\.so[.\d]*): cannot open shared object", output)
    if missing := sorted({*named, *_missing_libraries(output)}):
        packages = " ".join(dict.fromkeys(map(_debian_package, missing)))
        return (
            f"Qt needs system libraries that are missing: {', '.join(missing)}. "
            f"On Debian or Ubuntu, get them with: sudo apt install {packages}"
        )
    if "could not connect to display" in output:
        screen = f"The screen {os.environ.get('DISPLAY', '')}".strip()
        return f"{screen} cannot be reached. Check DISPLAY, or ssh's -X option."
    complaints = [line for line in output.splitlines() if line.startswith("qt.qpa")]
    return f"Qt did not start: {complaints[0] if complaints else last_line(output)}"


def last_line(output: str) -> str:
    return output.strip().splitlines()[-1].rstrip(".") + "."


def _missing_libraries(output: str) -> list[str]:
    """The loader stops at the first that it misses; ldd lists them all."""
    spec = importlib.util.find_spec("PySide6")
    if sys.platform != "linux" or spec is None or spec.origin is None:
        return []
    qt = Path(spec.origin).parent / "Qt"
    files = [qt / "lib/libQt6Widgets.so.6"]
    if '"xcb"' in output or (os.environ.get("DISPLAY") and not is_offscreen()):
        files.append(qt / "plugins/platforms/libqxcb.so")
    with suppress(OSError, subprocess.SubprocessError):
        listing = subprocess.run(["ldd", *map(str, files)], capture_output=True, timeout=20, check=False).stdout
        return re.findall(r"(\S+) => not found", listing.decode(errors="replace"))
    return []


def _debian_package(library: str) -> str:
    name, _, version = library.lower().partition(".so.")
    return _DEBIAN_NAMES.get(library) or f"{name}{'-' if name[-1].isdigit() else ''}{version}"
