"""Writing schedules and waveforms for microcontrollers and generators, and the firmware's sketch folder."""

import math
import os
import re
from pathlib import Path
from typing import Protocol

from daq_sampler.acquisition.safety import check_waveform
from daq_sampler.config.plugins import load_plugin
from daq_sampler.config.problems import suggestion
from daq_sampler.config.sampling import SamplingSection
from daq_sampler.config.schema import Config, ConfigSource, describes_a_run, load_config, load_run_config
from daq_sampler.constraints import Constraints
from daq_sampler.data.limits import FULL_SCALE, MAX_SAMPLES, Limits, OutputLimits
from daq_sampler.data.schedule import Schedule
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import InputError
from daq_sampler.excitation.building import build_waveform
from daq_sampler.files.atomic import atomic_path, write_text
from daq_sampler.formats.c_waveform import fits_integers
from daq_sampler.formats.exports import waveform as waveforms
from daq_sampler.formats.firmware import binary, c_header, csv_pieces, delta_bytes, timer_ticks
from daq_sampler.jobs.devices import driver_for
from daq_sampler.jobs.schedules.loading import load_schedule, tone_misfit

SCHEDULE_FORMATS = {"header": ".h", "csv": ".csv", "binary": ".bin", "sketch": ""}
"""Each format's name, and the suffix that chooses it."""

_AUDIO_HZ, _SAMPLES_A_CYCLE = 48_000.0, 20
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
        config: For a header, gives the waveform. For a sketch, its [driver] gives the board's baud rate.
        overwrite: Replace what exists.
    """
    path = Path(path)
    format = _chosen_format(path, format)
    schedule = schedule if isinstance(schedule, Schedule) else load_schedule(schedule)
    target = target or (_DEFAULT_TARGET if format == "sketch" else None)
    board, waveform, notes = None, None, []
    config = None if config is None else load_config(config)
    if format == "header" and config and describes_a_run(config):
        if _drive_unit(config) == FULL_SCALE:
            notes.append("The header has no waveform, as the config's levels are shares of full scale and not volts.")
        elif not (target and (problem := tone_misfit(schedule, config))):
            waveform = waveform_for(config, schedule)
        else:  # with a target, the config may be there for the board alone
            notes.append(f"The header has no waveform, as the schedule does not suit the config: {problem}.")
    if waveform and not fits_integers(waveform, schedule.tick_s):
        notes.append("It has the waveform only in floating point, as its ticks or microvolts would not fit 32 bits.")
    if target:
        board = _target(target, config if format == "sketch" else None)
        _check_timing(schedule, board.limits, target)
        if format in ("header", "sketch"):
            _check_flash(schedule, board.schedule_bytes, target)
        if format == "sketch":
            return _write_sketch(path, board, schedule, overwrite)
    with atomic_path(path, overwrite=overwrite) as scratch, scratch.open("wb") as file:
        if format == "header":
            file.write(c_header(schedule, board.limits.tick_s if board else None, waveform).encode())
        elif format == "csv":
            file.writelines(piece.encode() for piece in csv_pieces(schedule))
        else:
            file.write(binary(schedule))
    written = f"Wrote {len(schedule):,} instants{' and the waveform' * bool(waveform)} to {path}."
    if format == "binary":
        return written, f"They are little-endian uint32 deltas, in ticks of {schedule.tick_s:g} s."
    return written, *notes


def waveform_for(config: Config, schedule: Schedule | None = None) -> Waveform:
    """What other people's firmware or generator is to play, held to [safety]."""
    config = load_run_config(config)
    if schedule and (problem := tone_misfit(schedule, config)):
        raise InputError(f"The schedule does not suit this config: {problem}. Design a new one, or change the config.")
    if schedule and schedule.instants_s[-1] > config.sampling.window_s * (1 + 1e-9):
        raise InputError(
            f"sampling.window_s: the waveform would end at {config.sampling.window_s:g} s, but the schedule goes on "
            f"to {schedule.instants_s[-1]:g} s. Design a new one, or change the config."
        )
    waveform = build_waveform(config)
    check_waveform(waveform, config.safety, OutputLimits())
    return waveform


def _drive_unit(config: Config) -> str:
    output = None if config.generator else driver_for(config).limits().output
    return output.unit if output else "V"


def export_waveform(
    config: Config, path: Path, format: str | None, rate_hz: float | None, overwrite: bool
) -> tuple[str, ...]:
    if (format := format or path.suffix.lower()[1:]) not in waveforms.WRITERS:
        raise InputError(
            f"{path}: a config's waveform is written as .csv or .wav. For a C header, design a schedule, and give it "
            "to 'daq-sampler export' with --config."
        )
    waveform = waveform_for(config)
    top_hz = waveform.frequencies_hz[-1]
    if rate_hz is None:
        rate_hz = _AUDIO_HZ if format == "wav" else 10.0 ** math.ceil(math.log10(_SAMPLES_A_CYCLE * top_hz))
    if not 2 * top_hz < rate_hz < 2**31 or (format == "wav" and rate_hz % 1):
        raise InputError(
            f"--rate-hz: {rate_hz:g} will not do. Give more than twice the highest tone, {top_hz:g} Hz, and for WAV a "
            "whole number."
        )
    if (count := len(waveforms.steps_of(waveform, rate_hz))) > MAX_SAMPLES:
        raise InputError(f"--rate-hz: {rate_hz:g} makes {count:,} samples, and {MAX_SAMPLES:,} are allowed. Give less.")
    with atomic_path(path, overwrite=overwrite) as scratch:
        how_to_play = waveforms.WRITERS[format](waveform, _drive_unit(config), rate_hz, scratch)
    return (f"Wrote the waveform to {path}: {count:,} samples at {rate_hz:g} Hz, to be played once. {how_to_play}",)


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
