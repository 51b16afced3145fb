"""All that the test command installs has a pin, and what users install has none."""

import itertools
import re
from functools import cache
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from daq_sampler.view.window.requirements import QT_REQUIREMENT
from tools import wheels
from tools.pins import PINS, requirements

LINES = [line for line in PINS.read_text(encoding="utf-8").splitlines() if not line.startswith("#")]
SYSTEMS = [("linux", "Linux", "posix"), ("darwin", "Darwin", "posix"), ("win32", "Windows", "nt")]
ELSEWHERE = [
    {"sys_platform": platform, "platform_system": system, "os_name": name}
    | {"python_version": python, "python_full_version": f"{python}.0"}
    for (platform, system, name), python in itertools.product(SYSTEMS, ["3.11", "3.12", "3.13", "3.14"])
]


def applies(requirement, environment, extras=()):
    marker = requirement.marker
    return not marker or any(marker.evaluate(environment | {"extra": extra}) for extra in ["", *extras])


def all_needs(wanted, environment, further_needs):
    """The requirements that apply, direct or not."""
    found = [need for need in map(Requirement, wanted) if applies(need, environment)]
    for need in found:
        found += [each for each in further_needs(need) if applies(each, environment, need.extras) and each not in found]
    return found


@cache
def needs_of(name, version):
    """What this version of a package needs, as far as this environment can tell."""
    for installed in metadata.distributions(name=name):
        if installed.version == version:
            return list(map(Requirement, installed.requires or []))
    return []


def unpinned(wanted, pin_lines, environment):
    """The requirements, direct or not, that no pin meets."""
    pins = [pin for pin in map(Requirement, pin_lines) if applies(pin, environment)]
    versions = {canonicalize_name(pin.name): next(iter(pin.specifier)).version for pin in pins}

    def is_met(need):
        version = versions.get(canonicalize_name(need.name))
        return version is not None and need.specifier.contains(version, prereleases=True)

    def needs_of_pin(need):
        return needs_of(need.name, versions[canonicalize_name(need.name)]) if is_met(need) else []

    found = all_needs(wanted, environment, needs_of_pin)
    return {canonicalize_name(need.name) for need in found if not is_met(need)}


@pytest.mark.parametrize("environment", ELSEWHERE, ids=lambda it: f"{it['sys_platform']}-{it['python_version']}")
def test_every_dependency_has_a_pin(environment):
    assert unpinned(requirements(), LINES, environment) == set(), "Run: python3 tools/pins.py"


def test_a_new_a_raised_and_an_indirect_dependency_would_be_caught():
    pins = [f"pytest=={pytest.__version__}", "numpy==2.0.0"]
    assert {"newcomer", "numpy", "pluggy"} <= unpinned(["newcomer", "numpy>=2.1", "pytest"], pins, {})


def test_pins_are_names_and_versions_only():
    assert [line for line in LINES if not re.fullmatch(r"[a-z0-9-]+==[\w.]+( ; [\w .'<>=!()*]+)?", line)] == []


def test_users_installs_are_not_pinned():
    assert [line for line in requirements() if "==" in line.partition(";")[0]] == []


def test_the_window_refuses_the_qt_versions_that_the_extra_excludes():
    (needed,) = (need for need in map(Requirement, requirements()) if need.name.startswith("PySide6"))
    assert needed.specifier == Requirement(QT_REQUIREMENT).specifier


def test_finufft_is_asked_for_only_where_it_has_a_wheel():
    asking = {system.name for system in wheels.SYSTEMS if any("finufft" in need for need in system.own_needs())}
    assert asking == {"RHEL 8", "Ubuntu 20.04", "macOS 26, arm64", "Windows, x64"}
