"""Loading a schedule, and checking that it suits a config and its device."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.schema import Config
from daq_sampler.constraints import Constraints, whole_multiple
from daq_sampler.data.limits import MAX_TICKS, Limits
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import InputError
from daq_sampler.files.text import read_text
from daq_sampler.runfile.reader import is_run_file, open_run

ScheduleSource = Schedule | str | os.PathLike[str] | Sequence[float] | Floats


def load_schedule(path: str | os.PathLike[str], *, tick_s: float | None = None) -> Schedule:
    """Read the schedule at `path`: a schedule file, a run file, or a plain list of instants in seconds.

    A plain list needs `tick_s`. Its instants go to the nearest tick, and `design["rounded_by_s"]` says how far.
    """
    path = Path(path)
    if is_run_file(path):
        return open_run(path).schedule
    text = read_text(path)
    start = text.lstrip()[:1]
    is_json = start == "{" or (path.suffix.lower() == ".json" and start != "[")
    if not is_json:
        from daq_sampler.formats.instants import read_instants

        if tick_s is None:
            raise InputError(
                f"{path} is a plain list, which names no tick. Make a schedule file of it first: "
                f"daq-sampler design CONFIG --instants {path} -o schedule.json"
            )
        instants_s = read_instants(path, tick_s)
    try:
        return _from_json(text) if is_json else _from_instants(instants_s, tick_s or 0.0)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _from_json(text: str) -> Schedule:
    try:
        header = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}. Design the schedule again.") from error
    return Schedule.from_header(header, header.get("ticks") if isinstance(header, dict) else None)


def _from_instants(instants_s: Floats, tick_s: float) -> Schedule:
    instants_s = np.sort(instants_s)
    if instants_s[0] < 0 or instants_s[-1] > MAX_TICKS * tick_s:
        raise InputError(
            f"instants run from {instants_s[0]:g} to {instants_s[-1]:g} s. Give them in seconds from the start of "
            "the window."
        )
    ticks = np.rint(instants_s / tick_s).astype(np.int64)
    if len(same := np.flatnonzero(np.diff(ticks) == 0)):
        raise InputError(
            f"the instants {instants_s[same[0]]:.12g} and {instants_s[same[0] + 1]:.12g} s fall on the same tick of "
            f"{tick_s:g} s. Remove one, or use a finer sampling.tick_s."
        )
    rounded_by_s = float(np.abs(ticks * tick_s - instants_s).max())
    record = {"rounded_by_s": rounded_by_s if rounded_by_s > 1e-6 * tick_s else 0.0}
    return Schedule(ticks, tick_s, float(max(1, ticks[-1]) * tick_s), design=record)


def schedule_for(source: ScheduleSource, config: Config, limits: Limits, *, to_extend: bool = False) -> Schedule:
    """The schedule in `source`, refused if it breaks a limit or, unless it is `to_extend`, does not suit the tones."""
    name, tick_s = "The schedule", config.sampling.tick_s or limits.tick_s
    if isinstance(source, Schedule):
        schedule = source
    elif isinstance(source, str | os.PathLike):
        schedule, name = load_schedule(source, tick_s=tick_s), os.fspath(source)
    else:
        instants_s = np.asarray(source)
        if (
            instants_s.ndim != 1
            or instants_s.dtype.kind not in "iuf"
            or not len(instants_s)
            or np.isnan(instants_s).any()
        ):
            raise InputError(
                f"schedule: this {type(source).__name__} is no schedule. Give a Schedule, such as a Design's, "
                "a file, or a list of instants in seconds."
            )
        schedule = _from_instants(instants_s, tick_s)
    if problem := (None if to_extend else tone_misfit(schedule, config)) or _limit_misfit(schedule, config, limits):
        raise InputError(f"{name} does not suit this config: {problem}. Design a new one, or change the config.")
    return schedule


def tone_misfit(schedule: Schedule, config: Config) -> str | None:
    designed_hz, tones_hz = schedule.frequencies_hz, config.excitation.tones_hz
    if designed_hz and len(designed_hz) != len(tones_hz):
        return f"it was designed for {len(designed_hz)} tones, but excitation.frequencies_hz has {len(tones_hz)}"
    for designed, tone in zip(designed_hz, tones_hz, strict=False):
        # A tone that slips by a thousandth of a cycle over the window is the same tone, typed with fewer digits.
        if abs(designed - tone) * schedule.window_s > 1e-3:
            return f"it was designed for a tone at {designed:.9g} Hz, where excitation.frequencies_hz has {tone:.9g} Hz"
    if len(schedule) <= 2 * len(tones_hz):
        return f"it has {len(schedule)} samples, but {len(tones_hz)} tones need {2 * len(tones_hz) + 1}"
    return None


def _limit_misfit(schedule: Schedule, config: Config, limits: Limits) -> str | None:
    if not whole_multiple(schedule.tick_s, limits.tick_s):
        return f"its tick_s of {schedule.tick_s:g} s is not a multiple of the device's, {limits.tick_s:g} s"
    return Constraints.of(config.sampling, limits, schedule.tick_s).violation(schedule.ticks)
