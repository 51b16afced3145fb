"""Compiling the firmware and the harness, once in each process."""

import atexit
import os
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from functools import cache
from importlib.resources import as_file, files
from pathlib import Path
from typing import Any

from daq_sampler.config.plugins import load_plugin
from daq_sampler.errors import DeviceError

_PREFIXES = ("/usr", "/usr/local", "/opt/homebrew")
_PACKAGES = "gcc-avr avr-libc libsimavr-dev gcc libc6-dev make"


def check_tools() -> None:
    """Raise a DeviceError that says what to install, unless the board can be emulated here."""
    if os.name != "posix":
        raise DeviceError("The Arduino emulator needs a pseudo-terminal. Use WSL, or --dry-run in place of --emulate.")
    missing = [tool for tool in ("avr-gcc", "avr-objcopy", "make", "cc") if not shutil.which(tool)]
    missing += [] if _simavr_prefix() else ["the simavr library"]
    if missing:
        raise DeviceError(f"The Arduino emulator cannot find {', '.join(missing)}. {_install_hint()}")


def build_firmware(options: Mapping[str, Any]) -> Path:
    """The flash image of the sketch that users get for these [driver] keys."""
    sketch = load_plugin("firmware", "arduino-uno", "driver.kind")(options).sketch("emulated", None)
    return _build_sketch(tuple(sorted(sketch.items())))


@cache
def _build_sketch(texts: tuple[tuple[str, str], ...]) -> Path:
    check_tools()
    folder = _scratch_folder()
    for name, text in texts:
        (folder / name).write_text(text, encoding="utf-8")
    _run(["make", "firmware.elf"], folder)
    return flash_image(folder / "firmware.elf")


def flash_image(elf: Path) -> Path:
    image = elf.with_suffix(".bin")
    _run(["avr-objcopy", "-O", "binary", "-j", ".text", "-j", ".data", elf.name, image.name], elf.parent)
    return image


@cache
def build_harness() -> Path:
    check_tools()
    folder, prefix = _scratch_folder(), _simavr_prefix()
    with as_file(files(__package__) / "harness") as sources:
        names = sorted(map(str, sources.glob("*.c")))
        library = [f"-I{prefix}/include/simavr", f"-L{prefix}/lib", "-lsimavr"]
        _run(["cc", "-O1", "-o", "harness", *names, *library], folder)
    return folder / "harness"


def _simavr_prefix() -> str | None:
    return next((prefix for prefix in _PREFIXES if Path(prefix, "include/simavr/sim_avr.h").exists()), None)


def _install_hint() -> str:
    return f"On Debian or Ubuntu, run: sudo apt install {_PACKAGES}. --dry-run needs none of these."


def _scratch_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="daq-sampler-avr-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _run(command: list[str], folder: Path) -> None:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise DeviceError(f"The Arduino emulator failed to build:\n{done.stderr[-1500:]}\n{_install_hint()}")
