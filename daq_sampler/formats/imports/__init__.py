"""Reading samples from data files as labs have them.

A reader makes a `Table` of the file; `roles` then chooses its columns, and `assembly` makes samples of them.
"""

import os
from pathlib import Path

from daq_sampler.errors import InputError
from daq_sampler.files.text import read_bytes, read_text
from daq_sampler.formats.imports import lvm
from daq_sampler.formats.imports.assembly import ImportedData, assemble
from daq_sampler.formats.imports.binary import SIGNATURE_BYTES, read_binary
from daq_sampler.formats.imports.delimited import read_delimited
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.rows import split_lines
from daq_sampler.formats.imports.table import Table, naming

__all__ = ["ImportOptions", "ImportedData", "read_data"]


def read_data(path: str | os.PathLike[str], options: ImportOptions | None = None) -> ImportedData:
    """The samples in a text table, a workbook, or an LVM, TDMS, MAT, NPZ, NPY, HDF5, WAV or UFF file."""
    path, options = Path(path), options or ImportOptions()
    with naming(path):
        return assemble(_read_table(path, options), options)


def _read_table(path: Path, options: ImportOptions) -> Table:
    if path.is_file() and (table := read_binary(path, read_bytes(path, SIGNATURE_BYTES), options)):
        return table
    lines = split_lines(read_text(path, options.encoding))
    if lines[0].startswith("{") or path.suffix.lower() == ".toml":
        raise InputError("this is a schedule, a config or other settings. Give a run file or a table of samples.")
    return (lvm.read_lvm if lines[0].startswith(lvm.SIGNATURE) else read_delimited)(lines, options)
