"""A finished response as a source: an `Estimate`, arrays (f, G) or python-control's frequency data."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from daq_sampler.data.samples import Channel
from daq_sampler.errors import InputError
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.formats.imports.options import scale_of
from daq_sampler.formats.imports.responses.traces import Trace, estimate_of
from daq_sampler.formats.imports.table import naming
from daq_sampler.response.algebra import transformed
from daq_sampler.response.estimate import Estimate


def is_lines(source: Any) -> bool:
    """Whether it is (f, G), and not two sources."""
    if not isinstance(source, list | tuple) or len(source) != 2:
        return False
    f_hz = source[0]
    if isinstance(f_hz, list | tuple | range):
        return len(f_hz) > 0 and isinstance(f_hz[0], Real)
    return getattr(f_hz, "ndim", 0) == 1


def finished_response(source: Any, options: ImportOptions) -> Estimate | None:
    """None if the `source` is a file, or samples."""
    if isinstance(source, Estimate):
        if options.input_columns or options.output_columns:
            raise InputError("import_options: an Estimate's channels are settled. Choose them where it is made.")
        return source
    with naming("source"):
        if any(kind.__name__ == "FrequencyResponseData" for kind in type(source).__mro__):
            values = source.frdata if hasattr(source, "frdata") else source.fresp  # its name before control 0.10.2
            traces = _traces(source.omega / math.tau, values, source.output_labels, source.input_labels)
            return estimate_of(traces, options)
        return estimate_of(_traces_of_arrays(*source), options) if is_lines(source) else None


def _traces_of_arrays(frequencies_hz: Any, response: Any) -> list[Trace]:
    f_hz, values = np.asarray(frequencies_hz), np.asarray(response)
    if f_hz.dtype.kind not in "iuf" or values.dtype.kind != "c" or values.ndim > 3 or values.shape[-1:] != f_hz.shape:
        raise InputError(
            f"f is {f_hz.dtype} of shape {f_hz.shape}, and G is {values.dtype} of shape {values.shape}. Give f in Hz "
            "and a complex G with the lines on its last axis; or samples, as (t, u, y)."
        )
    values = values if values.ndim == 3 else np.atleast_2d(values)[:, None]
    outputs, inputs = ([f"{c}{k + 1}" if k else c for k in range(n)] for c, n in zip("yu", values.shape, strict=False))
    return _traces(f_hz.astype(np.float64), values, outputs, inputs)


def _traces(f_hz: Any, matrix: Any, outputs: list[str], inputs: list[str]) -> list[Trace]:
    return [
        Trace(Channel(outputs[row], ""), Channel(inputs[column], ""), f_hz, matrix[row, column])
        for row, column in np.ndindex(matrix.shape[:2])
    ]


def scaled_response(result: Estimate, options: ImportOptions) -> Estimate:
    if options.input_scale is None and options.output_scale is None:
        return result
    below, above = scale_of(options.input_scale), scale_of(options.output_scale)
    scales = [below] * result.inputs + [above] * (len(result.channels) - result.inputs)
    channels = tuple(replace(c, unit=s[1]) if s else c for c, s in zip(result.channels, scales, strict=True))
    factor = (above[0] if above else 1.0) / (below[0] if below else 1.0)
    return replace(transformed(result, factor * result.response, factor, channels), row_covariance=None)
