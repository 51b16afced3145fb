"""The start of a log: what ran, on what, and with which config."""

import platform
import re
import shlex
import sys
from importlib import metadata
from pathlib import Path

from daq_sampler.errors import InputError
from daq_sampler.files.text import read_text
from daq_sampler.version import __version__


def header(config: Path | None) -> str:
    lines = [
        f"daq-sampler {__version__}",
        f"Command: {shlex.join(['daq-sampler', *sys.argv[1:]])}",
        f"System: {platform.platform()}, {platform.machine()}",
        f"Python: {platform.python_implementation()} {platform.python_version()}",
        f"Packages: {', '.join(_package_versions())}",
    ]
    return "\n".join([*lines, f"Config {config}:", _config_text(config)] if config else lines)


def _package_versions() -> list[str]:
    """Of what daq-sampler depends on, and of the packages that bring drivers."""
    drivers = metadata.entry_points(group="daq_sampler.drivers")
    packages = {point.dist.name: point.dist for point in drivers if point.dist}
    needs = [line for package in packages.values() for line in package.requires or [] if "extra ==" not in line]
    names = {*packages, *(re.split(r"[^\w.-]", line)[0] for line in needs)} - {"daq-sampler"}
    return [f"{name} {found.version}" for name in sorted(names) for found in metadata.distributions(name=name)]


def _config_text(config: Path) -> str:
    """As the user wrote it, so that one that fails to load is there too."""
    if not config.is_file():  # a pipe can be read only once
        return "(not a file)"
    try:
        return read_text(config).rstrip()
    except InputError as error:
        return f"({error})"
