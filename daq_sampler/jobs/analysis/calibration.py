"""The response that another is divided by: from a file or an object, or as a run's config keeps it."""

import math
import os
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from daq_sampler.config.estimation import StoredCalibration
from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.traces import Trace, estimate_of
from daq_sampler.formats.imports.table import naming
from daq_sampler.response.algebra import one_row
from daq_sampler.response.calibration import divided, divisor_rows
from daq_sampler.response.estimate import Estimate
from daq_sampler.tables import prefixed

_EXACT = 1e12  # degrees of freedom, since a config holds no infinity


@dataclass(frozen=True, eq=False)
class Calibration:
    name: str
    response: Estimate

    @classmethod
    def named_after(cls, source: Any, response: Estimate) -> Self:
        path = getattr(source, "path", source)
        return cls(Path(path).name if isinstance(path, str | os.PathLike) else "", response)

    @classmethod
    def restored(cls, stored: StoredCalibration) -> Self:
        traces = []
        for each in stored.responses:
            table = np.array([[*line, *[np.nan] * (7 - len(line))] for line in each.lines])
            f_hz, values, covariance = table[:, 0], table[:, 1] + 1j * table[:, 2], table[:, [3, 4, 4, 5]]
            std_s = math.inf if each.delay_std_s == "unknown" else each.delay_std_s
            channels = Channel(each.output[0], each.output[1], None, std_s), Channel(each.input[0], each.input[1])
            traces.append(Trace(*channels, f_hz, values, covariance.reshape(-1, 2, 2), table[:, 6]))
        with naming("estimation.stored_calibration"):
            response = estimate_of(traces, ImportOptions())
        warnings = tuple(DaqWarning(*each) for each in stored.warnings)
        return cls(stored.name, replace(response, plain=stored.plain, warnings=warnings))

    def stored(self) -> dict[str, Any]:
        """As a `StoredCalibration` takes it."""
        result, responses = self.response, []
        for row, values in enumerate(result.response):
            (var_re, shared), (_, var_im) = result.covariance[row].transpose(1, 2, 0)
            freedom = np.minimum(result.degrees_of_freedom[row], _EXACT)
            table = np.c_[result.frequencies_hz, values.real, values.imag, var_re, shared, var_im, freedom]
            lines = [line[: 7 if np.isfinite(line).all() else 3].tolist() for line in table[np.isfinite(values)]]
            sink, source = ([channel.name, channel.unit] for channel in result.pair(row))
            std_s = math.hypot(*(channel.delay_std_s for channel in result.pair(row)))
            delay = {"delay_std_s": "unknown" if math.isinf(std_s) else std_s} if std_s else {}
            responses += [{"output": sink, "input": source, "lines": lines} | delay] * bool(lines)
        warnings = [list(astuple(each)) for each in result.warnings]
        return {"name": self.name, "plain": result.plain, "warnings": warnings, "responses": responses}

    def of_pair(self, result: Estimate, output: str, source: str) -> Self:
        """The one response that divides this `output` of the `result` over this input."""
        pairs = [[channel.name for channel in result.pair(row)] for row in range(len(result.response))]
        row = divisor_rows(result.matrix.shape[:2], self.response)[pairs.index([output, source])]
        return replace(self, response=one_row(self.response, row))

    def applied_to(self, result: Estimate) -> Estimate:
        calibrated = divided(result, self.response, self.name)
        told = (prefixed("Calibration", note) for note in self.response.notes)
        return replace(calibrated, notes=(*calibrated.notes, *told))
