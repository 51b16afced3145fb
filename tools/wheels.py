"""Show by pip's dry runs that the README's install needs no compiler on the computers that labs have.

    python -m tools.wheels [WORD...]      only the systems with one of these words in their names

With --prefer-binary pip takes a wheel wherever one will do, so it is enough that wheels alone meet every requirement.
This shows that they exist, and not that they run.
"""

import json
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tools.pins import ROOT


@dataclass(frozen=True)
class System:
    name: str
    platform: str
    machine: str
    tags: tuple[str, ...]
    python: str = "3.11"
    kernel: str = ""
    extra: str = "gui"
    from_piwheels: tuple[str, ...] = ()
    """Raspberry Pi OS sets pip up with that index too. These are taken on trust."""

    @property
    def markers(self) -> dict[str, str]:
        system = {"linux": "Linux", "darwin": "Darwin", "win32": "Windows"}[self.platform]
        return {
            "sys_platform": self.platform,
            "platform_system": system,
            "os_name": "nt" if self.platform == "win32" else "posix",
            "platform_machine": self.machine,
            "platform_version": self.kernel,
            "python_version": self.python,
            "python_full_version": f"{self.python}.0",
        }

    def needs(self, lines: list[str]) -> set[str]:
        """Those that apply here, without their markers, which pip would judge by the computer that it runs on."""
        needs = set()
        for need in map(Requirement, lines):
            if not need.marker or need.marker.evaluate(self.markers | {"extra": ""}):
                need.marker = None
                needs.add(str(need))
        return needs

    def own_needs(self) -> set[str]:
        settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
        project, to_build = settings["project"], settings["build-system"]["requires"]
        return self.needs([*to_build, *project["dependencies"], *project["optional-dependencies"].get(self.extra, [])])


def glibc(minor: int, machine: str) -> tuple[str, ...]:
    return (*(f"manylinux_2_{older}_{machine}" for older in range(minor, 4, -1)), f"manylinux2014_{machine}")


def mac(version: int, darwin: int, machine: str, python: str) -> System:
    tags, kernel = (f"macosx_{version}_0_{machine}",), f"Darwin Kernel Version {darwin}.1.0"
    return System(f"macOS {version}, {machine}", "darwin", machine, tags, python, kernel)


_PIWHEELS = ("numpy", "scipy", "matplotlib", "pyqtgraph", "nidaqmx", "sounddevice")
SYSTEMS = (
    System("Raspberry Pi OS 12, 64-bit", "linux", "aarch64", glibc(36, "aarch64")),
    System("Raspberry Pi OS 12, 32-bit", "linux", "armv7l", glibc(36, "armv7l"), from_piwheels=_PIWHEELS),
    # A Pi 4 or 5 runs that on a 64-bit kernel, and no marker tells. It has to do without the extra.
    System(
        "The same on a Pi 4, without [gui]", "linux", "aarch64", glibc(36, "armv7l"), extra="", from_piwheels=_PIWHEELS
    ),
    System("RHEL 8", "linux", "x86_64", glibc(28, "x86_64")),
    System("Ubuntu 20.04", "linux", "x86_64", glibc(31, "x86_64")),
    mac(13, 22, "x86_64", "3.12"),
    mac(13, 22, "arm64", "3.12"),
    mac(26, 25, "arm64", "3.14"),
    System("Windows, x64", "win32", "AMD64", ("win_amd64",), "3.14"),
    System("Windows, ARM", "win32", "ARM64", ("win_arm64",), "3.13"),
)


def dry_run(system: System, needs: set[str]) -> list[dict]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pip", "install", "--dry-run", "--quiet", "--report=-", "--ignore-installed"]
        command += ["--only-binary=:all:", f"--target={folder}", f"--python-version={system.python}"]
        command += [*(f"--platform={tag}" for tag in system.tags), *sorted(needs)]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", check=True)
    return json.loads(done.stdout)["install"]


def wheels(system: System) -> dict[str, str]:
    """The version of all that would be installed."""
    needs = {need for need in system.own_needs() if Requirement(need).name not in system.from_piwheels}
    while True:
        found = [each["metadata"] for each in dry_run(system, needs)]
        further = set().union(*(system.needs(each.get("requires_dist", [])) for each in found))
        versions = {canonicalize_name(each["name"]): each["version"] for each in found}
        unmet = {need for need in further if not _is_met(Requirement(need), versions)}
        if unmet <= needs:
            return versions
        needs |= unmet


def _is_met(need: Requirement, versions: dict[str, str]) -> bool:
    version = versions.get(canonicalize_name(need.name))
    return version is not None and need.specifier.contains(version, prereleases=True)


def main(words: list[str]) -> int:
    failures = 0
    for system in (each for each in SYSTEMS if not words or any(word in each.name for word in words)):
        try:
            versions = wheels(system)
        except subprocess.CalledProcessError as error:
            print(f"{system.name}: FAILS\n{error.stderr}", flush=True)
            failures += 1
            continue
        chosen = ", ".join(f"{name} {versions.get(name, 'left out')}" for name in ("pyside6-essentials", "finufft"))
        trusted = f" Not shown: {', '.join(system.from_piwheels)}." * bool(system.from_piwheels)
        print(f"{system.name}, Python {system.python}: {len(versions)} wheels; {chosen}.{trusted}", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
