"""Writing schedules for microcontrollers, and the firmware's sketch folder."""

import os
import re
from pathlib import Path
from typing import Protocol

from daq_sampler.config.plugins import load_plugin
from daq_sampler.config.problems import suggestion
from daq_sampler.config.sampling import SamplingSection
from daq_sampler.config.schema import Config, ConfigSource, load_config
from daq_sampler.constraints import Constraints
from daq_sampler.data.limits import Limits
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import InputError
from daq_sampler.files.atomic import atomic_path, write_text
from daq_sampler.formats.firmware import binary, c_header, csv_pieces, delta_bytes, timer_ticks
from daq_sampler.jobs.schedules import load_schedule

SCHEDULE_FORMATS = {"header": ".h", "csv": ".csv", "binary": ".bin", "sketch": ""}
"""Each format's name, and the suffix that chooses it."""

_DEFAULT_TARGET = "arduino-uno"
_SKETCH_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,62}")


class _Target(Protocol):
    """A board, from the entry-point group daq_sampler.firmware. Its class takes the keys of [driver]."""

    driver_kind: str
    limits: Limits
    schedule_bytes: int

    def sketch(self, name: str, schedule: Schedule | None) -> dict[str, str]: ...
    def how_to_flash(self, folder: Path, name: str) -> str: ...


def export_schedule(
    schedule: Schedule | str | os.PathLike[str],
    path: str | os.PathLike[str],
    *,
    format: str | None = None,
    target: str | None = None,
    config: ConfigSource | None = None,
    overwrite: bool = False,
) -> tuple[str, ...]:
    """Write a schedule for a microcontroller, and return notes on how to use the result.

    Args:
        schedule: A schedule, or a schedule or run file.
        path: The file to write, or the folder of a sketch.
        format: "header", "csv", "binary" or "sketch". By default the suffix decides, and none means a sketch.
        target: A board, such as "arduino-uno". A schedule that it cannot keep or hold is refused.
        config: A config whose [driver] gives the board's baud rate.
        overwrite: Replace what exists.
    """
    path = Path(path)
    format = _chosen_format(path, format)
    schedule = schedule if isinstance(schedule, Schedule) else load_schedule(schedule)
    target = target or (_DEFAULT_TARGET if format == "sketch" else None)
    board = None
    if target:
        board = _target(target, config)
        _check_timing(schedule, board.limits, target)
        if format in ("header", "sketch"):
            _check_flash(schedule, board.schedule_bytes, target)
        if format == "sketch":
            return _write_sketch(path, board, schedule, overwrite)
    with atomic_path(path, overwrite=overwrite) as scratch, scratch.open("wb") as file:
        if format == "header":
            file.write(c_header(schedule, board.limits.tick_s if board else None).encode())
        elif format == "csv":
            file.writelines(piece.encode() for piece in csv_pieces(schedule))
        else:
            file.write(binary(schedule))
    written = f"Wrote {len(schedule):,} instants to {path}."
    if format == "binary":
        return written, f"They are little-endian uint32 deltas, in ticks of {schedule.tick_s:g} s."
    return (written,)


def export_firmware(
    path: str | os.PathLike[str],
    *,
    target: str | None = None,
    config: ConfigSource | None = None,
    overwrite: bool = False,
) -> tuple[str, ...]:
    """Write the firmware as a sketch folder, and return notes on how to flash it. Any schedule streams to it.

    Args:
        path: The folder.
        target: The board. By default "arduino-uno", which covers the Nano too.
        config: A config whose [driver] gives the baud rate.
        overwrite: Replace the sketch's files in a folder that is not empty. Other files are left alone.
    """
    return _write_sketch(Path(path), _target(target or _DEFAULT_TARGET, config), None, overwrite)


def _chosen_format(path: Path, format: str | None) -> str:
    if format is not None and format not in SCHEDULE_FORMATS:
        raise InputError(
            f"--format: a schedule cannot be written as {format!r}. {suggestion(format, SCHEDULE_FORMATS)}"
        )
    format = format or next((name for name, end in SCHEDULE_FORMATS.items() if end == path.suffix.lower()), None)
    if format is None:
        raise InputError(
            f"{path}: a schedule cannot be written as {path.suffix}. Use .h, .csv or .bin, a name without a suffix "
            "for a sketch folder, or --format."
        )
    return format


def _target(name: str, source: ConfigSource | None) -> _Target:
    kind = load_plugin("firmware", name, "--target")
    config: Config | None = None if source is None else load_config(source)
    if config and config.driver.kind != kind.driver_kind:
        raise InputError(
            f'driver.kind: the config is for "{config.driver.kind}", but {name} is driven by "{kind.driver_kind}". '
            "Give the board's config, or none."
        )
    target: _Target = kind(config.driver.options if config else {})
    return target


def _check_timing(schedule: Schedule, limits: Limits, name: str) -> None:
    timer_ticks(schedule, limits.tick_s)
    constraints = Constraints.of(SamplingSection(window_s=float(schedule.window_s)), limits, schedule.tick_s)
    if problem := constraints.violation(schedule.ticks):
        raise InputError(f"The schedule is too fast for {name}: {problem}. Design it with that board as the [driver].")


def _check_flash(schedule: Schedule, room_bytes: int, name: str) -> None:
    size = delta_bytes(schedule)
    if len(schedule) * size > room_bytes:
        raise InputError(
            f"The schedule takes {len(schedule) * size:,} bytes of flash, but {name} has {room_bytes:,} to spare. "
            f"Use at most {room_bytes // size:,} samples or a coarser sampling.tick_s, or flash the sketch from "
            "'daq-sampler firmware', to which a schedule of any length streams."
        )


def _write_sketch(folder: Path, board: _Target, schedule: Schedule | None, overwrite: bool) -> tuple[str, ...]:
    name = folder.resolve().name
    if not _SKETCH_NAME.fullmatch(name):
        raise InputError(
            f"{folder}: the Arduino IDE takes only names of up to 63 letters, digits, '_', '-' and '.'. "
            "Choose one such as daq_sampler_uno."
        )
    texts = board.sketch(name, schedule)
    try:
        folder.mkdir(exist_ok=True)
        if not overwrite and any(folder.iterdir()):
            raise InputError(
                f"{folder} is not empty. Choose another name, or replace the sketch in it with --force "
                "(overwrite=True in Python)."
            )
    except OSError as error:
        raise InputError(f"The folder {folder} cannot be made: {error.strerror}. Choose another name.") from error
    for file_name, text in texts.items():
        write_text(folder / file_name, text, overwrite=overwrite)
    return f"Wrote the sketch to {folder}.", board.how_to_flash(folder, name)
