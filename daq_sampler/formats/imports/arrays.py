"""A table from the named arrays of NPZ, MAT, HDF5 and TDMS files."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq_sampler.errors import InputError
from daq_sampler.formats.imports.names import words
from daq_sampler.formats.imports.numbers import OVERLOAD
from daq_sampler.formats.imports.settings import settings_from
from daq_sampler.formats.imports.table import LARGE, Column, Table
from daq_sampler.formats.imports.units import split_heading, unit_in_cell

_MOST_CHANNELS = 200
_VALUE_FIELDS = ("data", "values", "value", "samples", "signal")
_NAME_FIELDS = ("name", "label", "signalname", "channelname", "title")
_UNIT_FIELDS = ("unit", "units")
_IN_STRUCT_ARRAY = re.compile(r"\(\d+\)\.\w+$")


def table_of(arrays: Mapping[str, Any], *, ordered: bool) -> Table:
    """Vectors become columns, as do the columns of a matrix; single numbers may state the sample interval."""
    vectors: list[tuple[str, NDArray[Any]]] = []
    texts = {name.casefold(): value.strip() for name, value in arrays.items() if isinstance(value, str)}
    stated, description = {}, ""
    sources = 0
    for name, value in arrays.items():
        array = np.asarray(value).squeeze()
        if array.size == 1 and name == "description" and "daq-sampler=" in str(array):
            description = str(array)
        elif array.size == 1 and array.dtype.kind in "iuf":
            stated[name.rpartition(".")[2]] = repr(float(array))
        elif found := list(_vectors(name, array if array.ndim or not array.dtype.names else array.reshape(1))):
            vectors += found
            sources += 1
    if not vectors:
        raise InputError("it holds no arrays of real numbers. Save plain vectors named t, u and y.")
    columns = tuple(_labelled(column_of(k, name, vector), texts) for k, (name, vector) in enumerate(vectors, 1))
    # An array of structs keeps its author's order.
    ordered = ordered or sources == 1 or sum(bool(_IN_STRUCT_ARRAY.search(name)) for name, _ in vectors) > 1
    return Table(columns=columns, settings=settings_from(stated), ordered=ordered, description=description)


def _labelled(column: Column, texts: Mapping[str, str]) -> Column:
    """With the name and the unit that stand beside its values in a struct, as dSPACE and Simulink save them."""
    path = column.heading.casefold()
    struct, _, member = path.rpartition(".")
    places = (path, struct) if member in _VALUE_FIELDS else (path,)
    label, unit = (
        next(filter(None, (texts.get(f"{place}.{key}") for place in places for key in keys)), "")
        for keys in (_NAME_FIELDS, _UNIT_FIELDS)
    )
    name, unit_in_label = split_heading(label) if label else (column.name, column.unit)
    return replace(column, label=label, name=name, unit=unit_in_cell(unit) or unit_in_label)


def table_of_frame(frame: Any) -> Table:
    """Of a pandas DataFrame. An index that does more than number the rows is its first column."""
    is_numbered = type(frame.index).__name__ == "RangeIndex" and frame.index.name is None
    series = [*([] if is_numbered else [(frame.index.name, frame.index)]), *frame.items()]
    columns = []
    for number, (label, values) in enumerate(series, 1):
        heading, kind = "" if label is None or isinstance(label, int) else str(label), values.dtype.kind
        if kind in "iuf":
            vector = values.to_numpy(dtype=np.float64, na_value=np.nan) if values.hasnans else values.to_numpy()
        else:
            vector = values.to_numpy(dtype=f"{kind}8[ns]") if kind in "Mm" else np.full(len(values), np.nan)
        column = column_of(number, heading, vector)
        problem = f"{column} has the type {values.dtype}. Convert it with pandas.to_numeric or pandas.to_datetime."
        columns.append(column if kind in "iufMm" else replace(column, kind="text", problem=problem))
    if not len(frame) or not columns:
        raise InputError("the DataFrame is empty.")
    return Table(columns=tuple(columns))


def _vectors(name: str, array: NDArray[Any]) -> Iterator[tuple[str, NDArray[Any]]]:
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _vectors(field, array[field])
    elif name in ("t", "u", "y") and (array.dtype.kind not in "iufMm" or array.ndim > 1 + (name != "t")):
        kind = "text" if array.dtype.kind in "SU" else array.dtype.name
        raise InputError(
            f"{name} is {kind} with shape {array.shape}. Save t as a vector of real numbers, and u and y with a column "
            "for each input and output. If y has times of its own, save them as t_y."
        )
    elif array.dtype.kind not in "iufMm" or array.size < 2:
        return
    elif array.ndim == 1:
        yield name, array
    elif array.ndim == 2 and min(array.shape) <= _MOST_CHANNELS:
        for number, vector in enumerate(array.T if array.shape[0] >= array.shape[1] else array, 1):
            if words(name) in (["u"], ["y"]):
                yield name if words(name) == ["u"] and number == 1 else f"{name}{number}", vector
            else:
                yield f"{name}[{number}]" if name else "", vector


def column_of(number: int, heading: str, vector: NDArray[Any]) -> Column:
    name, unit = split_heading(heading)
    column = Column(number=number, heading=heading, name=name, unit=unit, values=np.empty(0))
    if vector.dtype.kind in "Mm":
        known = vector[~np.isnat(vector)]
        if not len(known) or np.datetime_data(vector.dtype)[0] in ("Y", "M", "generic"):
            return replace(column, values=np.full(len(vector), np.nan))
        second = np.timedelta64(1, "s")
        if vector.dtype.kind == "m":
            return replace(column, values=vector / second, unit="s")
        first = known[0].astype("datetime64[s]")
        return replace(column, values=(vector - first) / second, kind="stamp", origin=Decimal(int(first.astype(int))))
    if vector.dtype.kind in "iu" and len(vector) and (least := int(vector.min())) >= LARGE:
        return replace(column, values=(vector - least).astype(np.float64), origin=Decimal(least))
    with np.errstate(invalid="ignore", over="ignore"):
        values = vector.astype(np.float64, copy=False)
    if len(values) and not -OVERLOAD < values.min() <= values.max() < OVERLOAD:
        values = np.where(np.abs(values) < OVERLOAD, values, np.nan)
    return replace(column, values=values)
