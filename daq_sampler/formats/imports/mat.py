"""Reading MAT and HDF5 files. One damaged byte can crash scipy's MAT reader, so it gets a process of its own."""

import pickle
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.extras import require
from daq_sampler.formats.imports import mat_reader


def mat_arrays(path: Path) -> dict[str, Any]:
    """The file's arrays by name. Raises ValueError if it cannot be read."""
    if isinstance(answer := _read_apart(path), str):
        raise ValueError(answer)
    return dict(_flattened("", {name: value for name, value in answer.items() if not name.startswith("__")}))


def _read_apart(path: Path) -> dict[str, Any] | str:
    # -P: the script's neighbours must not be imported in place of modules with the same names.
    command = [sys.executable, "-P", mat_reader.__file__, str(path)]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as reader:
        assert reader.stdout
        try:
            answer: dict[str, Any] | str = pickle.load(reader.stdout)
        except (EOFError, pickle.UnpicklingError):
            answer = "it is damaged, or too large for the memory"
        finally:
            reader.kill()
    return answer


def hdf5_arrays(path: Path) -> dict[str, Any]:
    """The same for HDF5, which MAT files are from version 7.3 on."""
    h5py = require("h5py", "hdf5", "Reading HDF5 and MAT 7.3 files")

    def contents(item: Any, parents: tuple[Any, ...]) -> Any:
        if item is None or item in parents or {"MATLAB_object_decode", "MATLAB_empty"} & set(item.attrs):
            return {}
        if isinstance(item, h5py.Group):
            fields = {name: contents(item.get(name), (*parents, item)) for name in item if not name.startswith("#")}
            # An array of structs keeps each field as a list of references, which unlike a cell has no class.
            if fields and all(isinstance(v, list) and "MATLAB_class" not in item[k].attrs for k, v in fields.items()):
                return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
            return fields
        if not isinstance(item, h5py.Dataset):
            return {}
        if h5py.check_ref_dtype(item.dtype):
            return [contents(item.file[each] if each else None, (*parents, item)) for each in item[()].ravel()]
        if item.attrs.get("MATLAB_class") == b"char":
            return "".join(map(chr, item[()].ravel()))
        units = {key: _as_text(value) for key, value in item.attrs.items() if key.lower() in ("unit", "units")}
        return {"": _as_text(item[()]), **units}

    with h5py.File(path, "r") as file:
        return dict(file.attrs) | dict(_flattened("", contents(file, ())))


def _as_text(value: Any) -> Any:
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays in nested structs and cells, under dotted names."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(".".join(filter(None, (name, key))), item)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        for number, item in enumerate(value.ravel() if isinstance(value, np.ndarray) else value, 1):
            yield from _flattened(f"{name}({number})", item)
    elif np.asarray(value).dtype.names is None:  # tables, timetables and other objects have no open format
        yield name, value
