"""The frequency responses of a universal file (UFF, data set 58)."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from daq_sampler.data.samples import Channel
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.meanings import meaning_of
from daq_sampler.formats.imports.responses.saved import recalled, with_facts
from daq_sampler.formats.imports.responses.traces import Trace, estimate_of
from daq_sampler.formats.imports.units import unit_in_cell
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.planar import circular

_RESPONSES, _COHERENCE = (4, 5), 6  # types of function; the second is a transmissibility
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
_OURS = re.compile(r"daq-sampler \S+: (?P<origin>\w+) data, (?P<samples>\d+) samples(?P<rest>.*)")
ERROR_TITLE = "RMS error of the response"
CALIBRATED = "Calibrated by "

_Function = dict[str, Any]


def responses_among(functions: Sequence[_Function], options: ImportOptions) -> Estimate | None:
    responses = [each for each in functions if each["func_type"] in _RESPONSES and np.iscomplexobj(each["data"])]
    if not responses:
        return None
    first, ours = responses[0], _OURS.match(responses[0]["id2"])
    traces = []
    for each in responses:
        beside = [
            other for other in functions if _points(other) == _points(each) and np.array_equal(other["x"], each["x"])
        ]
        error = next((other["data"].real for other in beside if other["id1"].startswith(ERROR_TITLE)), None)
        coherence = next((other["data"].real for other in beside if other["func_type"] == _COHERENCE), None)
        f_hz = np.asarray(each["x"], float) * meaning_of("f", each["abscissa_axis_units_lab"]).factor
        sink = Channel(_name(each, "rsp", responses), unit_in_cell(each["ordinate_axis_units_lab"]))
        source = Channel(_name(each, "ref", responses), unit_in_cell(each["orddenom_axis_units_lab"]))
        covariance = None if error is None else circular(error**2)
        # An analyser's line at 0 Hz holds the sensors' offsets.
        f_hz = f_hz if ours else np.where(f_hz == 0, np.nan, f_hz)
        traces.append(Trace(sink, source, f_hz, np.asarray(each["data"], complex), covariance, None, coherence))
    result = estimate_of(traces, options)
    if not ours:
        return result
    facts = ours.groupdict() | {"complete": "incomplete" not in ours["rest"]}
    facts["calibration"] = first["id5"].partition(CALIBRATED)[2].strip()
    return with_facts(result, facts, recalled(unit_in_cell(first["id4"])))


def _points(function: _Function) -> list[int]:
    return [function[f"{end}_{key}"] for end in ("rsp", "ref") for key in ("node", "dir")]


def _name(function: _Function, end: str, responses: Sequence[_Function]) -> str:
    """The entity's name if that tells the points apart, and else with the node and the direction, as in 12+Z."""

    def point(each: _Function) -> tuple[str, int, int]:
        entity = "".join(filter(str.isprintable, unit_in_cell(each[f"{end}_ent_name"])))
        return entity, each[f"{end}_node"], each[f"{end}_dir"]

    entity, node, direction = point(function)
    if entity and len({each for each in map(point, responses) if each[0] == entity}) == 1:
        return entity
    axis = "+-"[direction < 0] + _DIRECTIONS[abs(direction)] if 0 < abs(direction) < len(_DIRECTIONS) else ""
    return f"{entity} {node}{axis}".strip()
