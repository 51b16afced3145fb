"""A schedule: the instants at which to sample, and what they were designed for."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.data.limits import MAX_SAMPLES, MAX_TICKS
from daq_sampler.errors import InputError
from daq_sampler.files.atomic import write_text

FORMAT = "daq-sampler-schedule"
VERSION = 1


@dataclass(frozen=True, eq=False)
class Schedule:
    """Rising instants, in whole ticks of `tick_s` from the start of the window."""

    ticks: Ints
    tick_s: float
    window_s: float
    frequencies_hz: tuple[float, ...] = ()
    """The tones it was designed for, rising. Empty for a list made elsewhere."""
    method: str = "imported"
    design: Mapping[str, Any] = field(default_factory=dict)
    """What the design was asked for and what it reached, as JSON values. For the record only."""

    def __post_init__(self) -> None:
        ticks = np.asarray(self.ticks)
        if ticks.ndim != 1 or not 1 <= len(ticks) <= MAX_SAMPLES or ticks.dtype.kind not in "iu":
            raise InputError(f"ticks: a schedule needs a list of 1 to {MAX_SAMPLES:,} whole numbers.")
        object.__setattr__(self, "ticks", ticks := ticks.astype(np.int64, copy=False))
        for name, values in (
            ("tick_s", [self.tick_s]),
            ("window_s", [self.window_s]),
            ("frequencies_hz", self.frequencies_hz),
        ):
            if not all(isinstance(v, int | float) and not isinstance(v, bool) and 1e-18 <= v <= 1e18 for v in values):
                raise InputError(f"{name}: {repr(getattr(self, name))[:60]} is not allowed. Only positive numbers are.")
        if ticks.min() < 0 or ticks.max() > min(MAX_TICKS, self.window_s / self.tick_s * (1 + 1e-12)):
            raise InputError(f"ticks: instants must lie in the window, from 0 to {self.window_s:g} s.")
        if len(falling := np.flatnonzero(np.diff(ticks) <= 0)):
            raise InputError(f"ticks: instant {falling[0] + 2} is not later than the one before. Instants must rise.")

    def __len__(self) -> int:
        return len(self.ticks)

    @property
    def instants_s(self) -> Floats:
        return self.ticks * float(self.tick_s)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a JSON schedule file to `path`. An existing file is replaced only with `overwrite`."""
        entries = self.header() | {"ticks": self.ticks.tolist()}
        lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in entries.items()]
        write_text(Path(path), "{\n" + ",\n".join(lines) + "\n}\n", overwrite=overwrite)

    def header(self) -> dict[str, Any]:
        """All that a schedule file holds but the ticks."""
        return {
            "format": FORMAT,
            "version": VERSION,
            "tick_s": self.tick_s,
            "window_s": self.window_s,
            "frequencies_hz": list(self.frequencies_hz),
            "method": self.method,
            "design": dict(self.design),
            "count": len(self),
        }

    @classmethod
    def from_header(cls, header: Any, ticks: Any) -> Self:
        """The inverse of `header`, given the `ticks`."""
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise InputError("this is not a daq-sampler schedule. Make one with 'daq-sampler design CONFIG -o FILE'.")
        if isinstance(version := header.get("version"), int | float) and version > VERSION:
            raise InputError(
                f"the schedule has format version {version}; this program reads up to {VERSION}. Upgrade daq-sampler."
            )
        try:
            if version != VERSION:
                raise ValueError(f"its version is {version!r}")
            schedule = cls(
                _whole(np.asarray(ticks)),
                header["tick_s"],
                header["window_s"],
                tuple(header["frequencies_hz"]),
                str(header["method"]),
                dict(header["design"]),
            )
            if len(schedule) != header["count"]:
                raise ValueError(f"it has {len(schedule)} ticks, but count is {header['count']}")
        except (KeyError, TypeError, ValueError) as error:
            reason = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"the schedule is damaged: {reason}. Design it again.") from error
        return schedule


def _whole(ticks: np.ndarray) -> np.ndarray:
    """Some programs write 12 as 12.0."""
    is_whole = ticks.dtype.kind == "f" and np.all((np.abs(ticks) <= MAX_TICKS) & (ticks == np.rint(ticks)))
    return ticks.astype(np.int64) if is_whole else ticks
