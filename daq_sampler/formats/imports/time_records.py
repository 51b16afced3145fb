"""Reading WAV files, and the time records of universal files (UFF, data set 58)."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.errors import InputError
from daq_sampler.extras import require
from daq_sampler.formats.imports.arrays import column_of
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.universal import responses_among
from daq_sampler.formats.imports.table import Column, Settings, Table
from daq_sampler.formats.imports.units import seconds_per, unit_in_cell
from daq_sampler.response.estimate import Estimate

UFF_START = re.compile(rb"(\xef\xbb\xbf)?\s* {4}-1 *\r?\n {2,}\d{2,4}(b| *\r?\n)")
_GENERAL, _TIME_RESPONSE = 0, 1  # types of function
_UNKNOWN, _EXCITATION_FORCE, _TIME = 0, 13, 17  # types of data
_UFF_ROUNDING = 5e-6  # the step has six digits


def read_wav(path: Path) -> Table:
    """In shares of full scale, FS, since a WAV file does not say how many volts that is."""
    from scipy.io import wavfile

    rate_hz, data = wavfile.read(path)
    full_scale = 1.0 if data.dtype.kind == "f" else 2.0 ** (8 * data.dtype.itemsize - 1)
    channels = (data / full_scale - (data.dtype.kind == "u")).reshape(len(data), -1).T
    columns = (replace(column_of(k, f"ch{k}", values), unit="FS") for k, values in enumerate(channels, 1))
    return Table(columns=tuple(columns), settings=Settings(step_s=1 / rate_hz))


def read_uff(path: Path, options: ImportOptions) -> Table | Estimate:
    """Its time records, or failing those its frequency responses."""
    file = require("pyuff", "uff", "Reading UFF").UFF(str(path))
    functions = [file.read_sets(int(k)) for k in np.flatnonzero(file.get_set_types() == 58)]
    if not (records := list(filter(_is_over_time, functions))):
        if result := responses_among(functions, options):
            return result
        what = "only spectra or other functions" if functions else "no data set 58"
        raise InputError(f"it holds {what}. Export time records or complex frequency responses.")
    columns = [_column(number, record) for number, record in enumerate(records, 1)]
    # Modal software lists the force wherever its channel lay.
    is_response = [record["ordinate_spec_data_type"] != _EXCITATION_FORCE for record in records]
    in_order = tuple(columns[k] for k in np.argsort(is_response, kind="stable"))
    return Table(columns=in_order, settings=Settings(step_rounding=_UFF_ROUNDING))


def _is_over_time(function: dict[str, Any]) -> bool:
    kind, abscissa = function["func_type"], function["abscissa_spec_data_type"]
    is_timed = (kind == _TIME_RESPONSE and abscissa in (_UNKNOWN, _TIME)) or (kind, abscissa) == (_GENERAL, _TIME)
    return is_timed and not np.iscomplexobj(function["data"])


def _column(number: int, record: dict[str, Any]) -> Column:
    names = (unit_in_cell(record[key]) and record[key].strip() for key in ("id1", "rsp_ent_name"))
    column = column_of(number, next(filter(None, names), ""), np.asarray(record["data"]))
    unit_s = seconds_per(record["abscissa_axis_units_lab"]) or 1.0
    unit = unit_in_cell(record["ordinate_axis_units_lab"]) or column.unit
    return replace(column, unit=unit, times_s=unit_s * np.asarray(record["x"]))
