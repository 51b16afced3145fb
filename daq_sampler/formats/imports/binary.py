"""Telling the formats that have libraries of their own, and reading NPZ, NPY, MAT, HDF5 and TDMS."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.errors import InputError
from daq_sampler.extras import require
from daq_sampler.formats.imports.arrays import column_of, table_of
from daq_sampler.formats.imports.mat import hdf5_arrays, mat_arrays
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.named_arrays import lines_among
from daq_sampler.formats.imports.table import Column, Settings, Table, rounding_of
from daq_sampler.formats.imports.time_records import UFF_START, read_uff, read_wav
from daq_sampler.formats.imports.workbooks import is_workbook, read_workbook
from daq_sampler.response.estimate import Estimate

SIGNATURE_BYTES = 128


def read_binary(path: Path, start: bytes, options: ImportOptions) -> Table | Estimate | None:
    """None if the file, which begins with `start`, is in none of these formats."""
    if not (found := _format(path.suffix.lower(), start, options)):
        return None
    name, read = found
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read(path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # these libraries raise all sorts on a damaged file
        raise InputError(f"it cannot be read as {name}: {str(error)[:200]}. Save or copy it again.") from error


def _format(suffix: str, start: bytes, options: ImportOptions) -> tuple[str, Callable[[Path], Table | Estimate]] | None:
    if start.startswith((b"\x89HDF", b"MATLAB 7.3")) or start[124:128] in (b"\0\2IM", b"\2\0MI"):
        return "HDF5", lambda path: _contents(hdf5_arrays(path), options, ordered=False)
    if start.startswith(b"TDSm"):
        return "TDMS", _read_tdms
    if start.startswith((b"RIFF", b"RIFX", b"RF64")) and start[8:12] == b"WAVE":
        return "WAV", read_wav
    if UFF_START.match(start):
        return "UFF", partial(read_uff, options=options)
    if (
        start.startswith(b"MATLAB 5.0")
        or start[124:128] in (b"\0\1IM", b"\1\0MI")
        or (suffix == ".mat" and b"\0" in start[:20])
    ):
        return "MAT", lambda path: _contents(mat_arrays(path), options, ordered=False)
    if start.startswith(b"\x93NUMPY") or (start.startswith(b"PK") and (suffix == ".npz" or b".npy" in start)):
        return "NumPy arrays", lambda path: _contents(_numpy_arrays(path), options, ordered=True)
    if is_workbook(suffix, start):
        return "a workbook", partial(read_workbook, options=options)
    return None


def _contents(arrays: dict[str, Any], options: ImportOptions, *, ordered: bool) -> Table | Estimate:
    return lines_among(arrays, options) or table_of(arrays, ordered=ordered)


def _numpy_arrays(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"": loaded}
        arrays = {}
        for name in loaded.files:
            try:
                arrays[name] = loaded[name]
            except ValueError as error:
                if "pickle" not in str(error) or name in ("t", "u", "y"):
                    raise
        return arrays


def _read_tdms(path: Path) -> Table:
    nptdms = require("nptdms", "tdms", "Reading TDMS files")
    nptdms.log.log_manager.set_level(logging.ERROR)
    with path.open("rb") as opened:
        file = nptdms.TdmsFile.read(opened, raw_timestamps=True)
    channels = [c for group in file.groups() for c in group.channels() if len(c) > 1 and _is_usable(c)]
    if not channels:
        raise InputError("it holds no channels of numbers. Check that this is the right file.")
    is_grouped = len({channel.group_name for channel in channels}) > 1
    starts = [start for channel in channels if (start := _start(channel))]
    columns = []
    for number, channel in enumerate(channels, 1):
        # A log that was cut off has channels of unequal length.
        count = max(len(other) for other in channels if _timing(other) == _timing(channel))
        heading = f"{channel.group_name}/{channel.name}" if is_grouped else channel.name
        columns.append(_tdms_column(number, heading, channel, count, starts))
    notes = ("The file's last segment is cut short.",) if file.file_status.incomplete_final_segment else ()
    settings = Settings(step_rounding=rounding_of(repr(_timing(channels[0])[1])))
    return Table(columns=tuple(columns), settings=settings, notes=notes)


def _is_usable(channel: Any) -> bool:
    return channel.dtype.kind in "iufM"


def _timing(channel: Any) -> tuple[str, float]:
    return channel.group_name, float(channel.properties.get("wf_increment", 0))


def _start(channel: Any) -> Any:
    """A waveform's absolute start. LabVIEW writes its epoch where there is none."""
    start = channel.properties.get("wf_start_time")
    return start if getattr(start, "seconds", 0) else None


def _tdms_column(number: int, heading: str, channel: Any, count: int, starts: list[Any]) -> Column:
    data, properties = channel[:], channel.properties
    column = column_of(number, heading, data.as_datetime64("ns") if hasattr(data, "as_datetime64") else data)
    column = replace(column, unit=str(properties.get("unit_string") or column.unit).strip())
    step_s = _timing(channel)[1]
    if not 0 < step_s < 1e30 or str(properties.get("wf_xunit_string", "s")).lower().endswith("hz"):
        return column
    start_s = float(properties.get("wf_start_offset", 0))
    if start := _start(channel):
        fraction = (int(start.second_fractions) - int(starts[0].second_fractions)) / 2**64
        start_s += int(start.seconds) - int(starts[0].seconds) + fraction
    values = np.pad(column.values, (0, count - len(data)), constant_values=np.nan)
    return replace(column, values=values, times_s=start_s + step_s * np.arange(count))
