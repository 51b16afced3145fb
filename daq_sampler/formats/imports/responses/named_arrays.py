"""A finished response among the named arrays of a file, or in a DataFrame."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from daq_sampler.formats.imports.arrays import column_of
from daq_sampler.formats.imports.names import names_time
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.columns import lines_in
from daq_sampler.formats.imports.responses.meanings import meaning_of
from daq_sampler.formats.imports.responses.saved import from_arrays, from_long_form, is_export, is_long_form
from daq_sampler.formats.imports.table import Table
from daq_sampler.response.estimate import Estimate

_MOST_RESPONSES = 200


def lines_among(arrays: Mapping[str, Any], options: ImportOptions) -> Estimate | None:
    """None if they hold none, or hold a record over time as well."""
    if is_export(arrays):
        return from_arrays(arrays, options)
    numeric = {name: a for name, value in arrays.items() if (a := np.asarray(value).squeeze()).dtype.kind in "iufc"}
    short = {name: name.rpartition(".")[2] for name in numeric}
    axes = [a for name, a in numeric.items() if a.ndim == 1 and meaning_of(short[name]).part == "frequency"]
    if not axes:
        return None
    count = len(axes[0])
    others = {name: a for name, a in numeric.items() if a.size > 1 and count not in a.shape}
    if any(map(names_time, others)) or sum(a.size // max(a.shape) for a in others.values() if max(a.shape) > count) > 1:
        return None
    vectors = [each for name, array in numeric.items() for each in _vectors(short[name], array, count)]
    columns = [column_of(k, *each) for k, each in enumerate(vectors, 1)]
    # MATLAB's frd is in rad/s unless it says otherwise.
    unit = next((str(value) for name, value in arrays.items() if name.endswith("FrequencyUnit")), "")
    unit = unit.replace("TimeUnit", "s") or "rad/s" * ("ResponseData" in short.values())
    columns = [replace(c, unit=unit) if unit and c.heading == "Frequency" else c for c in columns]
    return lines_in(Table(columns=tuple(columns)), options)


def lines_in_frame(frame: Any, options: ImportOptions) -> Estimate | None:
    series = [(frame.index.name, frame.index), *frame.items()]
    named = {label: values.to_numpy() for label, values in series if isinstance(label, str)}
    if not len(frame) or not is_long_form(list(named)):
        return lines_among(named, options)
    columns = [column_of(k, name, v) for k, (name, v) in enumerate(named.items(), 1) if v.dtype.kind in "iuf"]
    texts = {name: list(map(str, values)) for name, values in named.items() if values.dtype.kind not in "iuf"}
    if not is_long_form([*(column.heading for column in columns), "output"]):
        return None
    codes = re.findall(r"Warning \[([\w-]+)\]", str(frame.attrs.get("warnings")))
    facts = {"origin": [str(frame.attrs.get("origin"))], "warnings": [" ".join(dict.fromkeys(codes))]}
    return from_long_form(columns, facts | texts, options)


def _vectors(name: str, array: NDArray[Any], count: int) -> Iterator[tuple[str, NDArray[Any]]]:
    if count < 2 or count not in array.shape or array.size > _MOST_RESPONSES * count:
        return
    axis = max(k for k, length in enumerate(array.shape) if length == count)
    rows = np.moveaxis(array, axis, -1).reshape(-1, count)
    for number, row in enumerate(rows, 1):
        own = f"{name} {number}" if len(rows) > 1 else name
        yield from (
            [(f"{own} real", row.real), (f"{own} imaginary", row.imag)] if row.dtype.kind == "c" else [(own, row)]
        )
