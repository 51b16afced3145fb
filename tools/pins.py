"""Refresh pins.txt: the version of everything that check.py installs, for every system and Python from 3.11.

    python3 tools/pins.py              after a change to the dependencies; the other pins stay
    python3 tools/pins.py --upgrade    move every pin to the newest release

Other arguments go to `uv pip compile` too, such as --upgrade-package NAME.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PINS = ROOT / "tools" / "pins.txt"
_HEADING = "# What tools/check.py installs. Refresh with: python3 tools/pins.py [--upgrade]\n"
# Asked for only while building: by hatchling for an editable install, and by dependencies that come as source.
_BUILD_HELPERS = ["editables", "setuptools", "wheel"]
_INSTALLER = "uv"


def requirements() -> list[str]:
    """What the project asks for by name: to be built, to run, and in every extra."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    project = settings["project"]
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    lines = [*settings["build-system"]["requires"], *_BUILD_HELPERS, _INSTALLER, *project["dependencies"], *extras]
    return [line for line in lines if not line.startswith(f"{project['name']}[")]


def pip_environment() -> dict[str, str]:
    """The variables that hold pip to the pins. Unlike its options, they reach the environments that it builds in."""
    # A URL, as pip splits these at spaces. Newer versions of pip take only the second into a build.
    return {"PIP_CONSTRAINT": PINS.as_uri(), "PIP_BUILD_CONSTRAINT": PINS.as_uri()}


def refresh(options: list[str]) -> None:
    """pip resolves only for the system that it runs on, so uv does this, from an environment of its own."""
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        python = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
        subprocess.run([python, "-m", "pip", "install", "--quiet", _INSTALLER], check=True)
        wanted, resolved = Path(folder, "wanted.in"), Path(folder, "resolved.txt")
        wanted.write_text("\n".join(requirements()), encoding="utf-8")
        resolved.write_bytes(PINS.read_bytes() if PINS.exists() else b"")  # uv keeps the versions that it finds here
        resolve = [python, "-m", "uv", "pip", "compile", "--quiet", wanted, "--output-file", resolved]
        everywhere = ["--universal", "--python-version", "3.11"]
        subprocess.run([*resolve, *everywhere, "--no-header", "--no-annotate", *options], check=True)
        PINS.write_text(_HEADING + resolved.read_text(encoding="utf-8"), encoding="utf-8", newline="\n")


if __name__ == "__main__":
    try:
        refresh(sys.argv[1:])
    except subprocess.CalledProcessError:
        sys.exit(f"{PINS} is unchanged, because of the error above.")
