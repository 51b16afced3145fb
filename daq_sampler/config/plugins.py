"""Finding drivers and other parts that are installed beside the core."""

from functools import cache
from importlib.metadata import EntryPoints, entry_points
from typing import Any

from daq_sampler.config.problems import suggestion
from daq_sampler.errors import InputError


@cache
def _installed() -> EntryPoints:
    # One scan of site-packages serves every group.
    found = entry_points()
    return EntryPoints(
        point for group in found.groups if group.startswith("daq_sampler.") for point in found.select(group=group)
    )


def plugin_names(group: str) -> list[str]:
    return sorted(_installed().select(group=f"daq_sampler.{group}").names)


def load_plugin(group: str, name: str, key: str) -> Any:
    """The object registered as `name` in the entry-point group daq_sampler.`group`; `key` is what asked for it."""
    points = _installed().select(group=f"daq_sampler.{group}")
    if name not in points.names:
        raise InputError(f"{key}: {name!r} is not among the installed {group}. {suggestion(name, points.names)}")
    try:
        return points[name].load()
    except ImportError as error:
        raise InputError(f"{key}: {name!r} failed to load: {error}. Reinstall the package that brings it.") from error
