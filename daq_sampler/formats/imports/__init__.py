"""Reading data files as labs have them.

A reader makes a `Table` of the file; `roles` then chooses its columns, and `assembly` makes samples of them. A file
of lines goes to `responses` instead.
"""

import os
from pathlib import Path
from typing import Any

from daq_sampler.errors import InputError
from daq_sampler.files.text import read_bytes, read_text
from daq_sampler.formats.imports import lvm
from daq_sampler.formats.imports.arrays import table_of_frame
from daq_sampler.formats.imports.assembly import ImportedData, assemble
from daq_sampler.formats.imports.binary import SIGNATURE_BYTES, read_binary
from daq_sampler.formats.imports.delimited import read_delimited
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses import saved
from daq_sampler.formats.imports.responses.columns import check_not_bare_lines
from daq_sampler.formats.imports.responses.named_arrays import lines_in_frame
from daq_sampler.formats.imports.responses.text import HEADINGS_BY_SUFFIX, read_line_text
from daq_sampler.formats.imports.responses.touchstone import is_touchstone, read_touchstone
from daq_sampler.formats.imports.rows import split_lines
from daq_sampler.formats.imports.table import Table, naming
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate

__all__ = ["ImportOptions", "ImportedData", "holds_a_schedule", "read_data", "read_frame", "read_models"]


def read_data(path: str | os.PathLike[str], options: ImportOptions | None = None) -> ImportedData | Estimate:
    """The samples or the lines in a text table, a workbook, or an LVM, TDMS, MAT, NPZ, NPY, HDF5, WAV or UFF file."""
    path, options = Path(path), options or ImportOptions()
    with naming(path):
        if isinstance(contents := _contents(path, options), Estimate):
            return contents
        check_not_bare_lines(contents, options)
        return assemble(contents, options)


def read_frame(frame: Any, options: ImportOptions) -> ImportedData | Estimate:
    with naming("DataFrame"):
        return lines_in_frame(frame, options) or assemble(table_of_frame(frame), options)


def read_models(path: Path) -> tuple[bool, tuple[Model, ...]]:
    """Whether a file has more than models, and those in it if it is what `fit` or `measure` printed as JSON."""
    if not is_json(path):
        return True, ()
    with naming(path):
        result, models = saved.from_json(read_text(path), ImportOptions())
    return result is not None, models


def is_json(path: Path) -> bool:
    return read_bytes(path, 400).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n").startswith(b"{")


def holds_a_schedule(path: Path) -> bool:
    """Or is meant to, as against data or a result."""
    return (is_json(path) or path.suffix.lower() == ".json") and not saved.is_result(read_text(path))


def _contents(path: Path, options: ImportOptions) -> Table | Estimate:
    if path.is_file() and (contents := read_binary(path, read_bytes(path, SIGNATURE_BYTES), options)):
        return contents
    text = read_text(path, options.encoding)
    if text[:100].lstrip().startswith("{") or path.suffix.lower() == ".toml":
        if result := saved.is_result(text) and saved.from_json(text, options)[0]:
            return result
        raise InputError("this is a schedule, a model, a config or other settings. Give a run file or a table.")
    lines = split_lines(text)
    del text
    if lines[0].startswith(lvm.SIGNATURE):
        return lvm.read_lvm(lines, options)
    if is_touchstone(path, lines):
        return read_touchstone(path, lines, options)
    heading = HEADINGS_BY_SUFFIX.get(path.suffix.lower(), "")
    return read_line_text(lines, options, heading) or read_delimited(lines, options)
