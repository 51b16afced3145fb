"""Reading our own results back: what --json prints, and a response that was exported."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import Channel
from daq_sampler.data.setup import Origin
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.formats.imports.options import ImportOptions
from daq_sampler.formats.imports.responses.meanings import ratio_units
from daq_sampler.formats.imports.responses.traces import Trace, estimate_of, is_covariance
from daq_sampler.formats.imports.table import Column
from daq_sampler.modelling.transfer_function import Model, Residue, Root
from daq_sampler.response.delays import UNKNOWN_DELAY, turn_covariance, turn_stds_rad
from daq_sampler.response.estimate import Estimate, has_unknown_delay

_NUMBERS = ("f_hz", "re", "im", "var_re", "cov_re_im", "var_im", "degrees_of_freedom")
DELAY_COLUMNS = ("output_delay_std_s", "input_delay_std_s")
_NAMED_FACTS = ("method", "excitation", "calibration")


@contextmanager
def _as_saved() -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(
            "it is no result of 'daq-sampler estimate', 'measure' or 'fit', or it has been edited. Give the run file "
            "or the data."
        ) from error


def is_result(text: str) -> bool:
    """Of JSON, as against a schedule."""
    return '"frf"' in text or '"chi_square"' in text


def from_json(text: str, options: ImportOptions) -> tuple[Estimate | None, tuple[Model, ...]]:
    with _as_saved():
        data = json.loads(text)
        fitted = data.get("model") if "frf" in data else data
        models = tuple(map(_model, fitted.get("models", [fitted]))) if fitted else ()
        if "frf" not in data:
            return None, models
        lines = data["frf"]
        channels = {c["name"]: _channel(c["name"], c["unit"], c.get("delay_std_s", 0.0)) for c in data["channels"]}
        blocks = np.array([line["cov"] or np.full((2, 2), np.nan) for line in lines], float).reshape(-1, 4)
        numbers = {key: np.array([line.get(key) for line in lines], float) for key in (*_NUMBERS, "coherence")}
        numbers |= {"var_re": blocks[:, 0], "cov_re_im": blocks[:, 1], "var_im": blocks[:, 3]}
        pairs = [(channels[line["output"]], channels[line.get("input", next(iter(channels)))]) for line in lines]
        tones_hz = [line["f_hz"] for line in lines if line["f_hz"]]
        models = tuple(replace(each, band_hz=(min(tones_hz), max(tones_hz))) for each in models)
        return with_facts(estimate_of(_traces(numbers, pairs), options), data, _warnings(data)), models


def _warnings(data: Mapping[str, Any]) -> list[DaqWarning]:
    return [DaqWarning(*(_printable(each[key]) for key in ("code", "message", "remedy"))) for each in data["warnings"]]


def _model(data: Mapping[str, Any]) -> Model:
    def known(numbers: Mapping[str, Any]) -> dict[str, float]:
        return {key: math.nan if value is None else float(value) for key, value in numbers.items()}

    arrays: dict[str, Any] = {name: np.array(data[name], float) for name in ("numerator", "denominator", "covariance")}
    roots: dict[str, Any] = {name: tuple(Root(**known(each)) for each in data[name]) for name in ("poles", "zeros")}
    roots["residues"] = tuple(Residue(**known(each)) for each in data.get("residues", ()))
    rest = {name: data[name] for name in ("output", "delay_s", "degrees_of_freedom")}
    rest |= known({name: data[name] for name in ("chi_square", "p_value")})
    return Model(input=data.get("input"), warnings=tuple(_warnings(data)), **arrays, **roots, **rest)


def is_long_form(headings: Sequence[str]) -> bool:
    """Our CSV export and DataFrame have a row for each line of each response."""
    return {*_NUMBERS, "output"} <= set(map(_key, headings))


def from_long_form(columns: Sequence[Column], texts: Mapping[str, Sequence[str]], options: ImportOptions) -> Estimate:
    texts = {_key(heading): cells for heading, cells in texts.items()}
    wanted = {key: c for c in columns if (key := _key(c.heading)) in (*_NUMBERS, "coherence", *DELAY_COLUMNS)}
    numbers = {
        key: c.values + float(c.origin) if c.is_empty else c.checked() + float(c.origin) for key, c in wanted.items()
    }
    count = len(numbers["f_hz"])
    sinks, sources, units = (
        texts.get(key, [usual] * count) for key, usual in (("output", ""), ("input", "u"), ("unit", ""))
    )
    delays = np.column_stack([numbers.get(key, np.zeros(count)) for key in DELAY_COLUMNS])
    pairs = [
        tuple(map(_channel, (sink.removeprefix("'"), source.removeprefix("'")), ratio_units(unit), stds_s))
        for sink, source, unit, stds_s in zip(sinks, sources, units, delays, strict=True)
    ]
    facts: dict[str, Any] = {key: cells[0] for key, cells in texts.items()}
    facts |= {
        key: facts.get(key, usual).lower() in ("1", "1.0", "true") for key, usual in (("complete", "1"), ("plain", "0"))
    }
    return with_facts(estimate_of(_traces(numbers, pairs), options), facts, recalled(facts.get("warnings", "")))


def recalled(codes: str) -> list[DaqWarning]:
    return [DaqWarning(_printable(code), "The estimate had this warning.") for code in codes.split()]


def is_export(arrays: Mapping[str, Any]) -> bool:
    return {"f_hz", "degrees_of_freedom", "origin"} <= arrays.keys()


def from_arrays(arrays: Mapping[str, Any], options: ImportOptions) -> Estimate:
    """Of NPZ, HDF5 and MAT. The last loses axes of length 1, and has each text of a list under a name of its own."""

    def texts(key: str) -> list[str]:
        parts = [np.ravel(value) for name, value in arrays.items() if name == key or name.startswith(f"{key}(")]
        return [str(text) for part in parts for text in (part if len(part) or key == "warnings" else [""])]

    with _as_saved():
        f_hz, stds_s = np.ravel(arrays["f_hz"]).astype(float), arrays.get("delay_stds_s", [0.0] * len(texts("names")))
        channels = list(map(_channel, texts("names"), texts("units"), np.ravel(stds_s)))
        values = np.reshape(arrays.get("response", arrays.get("ResponseData")), (-1, len(f_hz))).astype(complex)
        covariance = np.reshape(arrays.get("covariance", arrays.get("CovarianceData")), (*values.shape, 2, 2))
        freedom = np.reshape(arrays["degrees_of_freedom"], values.shape).astype(float)
        coherence = np.reshape(arrays.get("coherence", np.full(values.shape, np.nan)), values.shape).astype(float)
        shape = np.shape(arrays.get("response", arrays.get("ResponseData")))
        inputs = int(np.ravel(arrays.get("inputs", shape[1] if len(shape) == 3 else 1))[0])
        pairs = [(sink, source) for sink in channels[inputs:] for source in channels[:inputs]]
        parts = zip(pairs, values, covariance.astype(float), freedom, coherence, strict=True)
        traces = [Trace(*pair, f_hz, own, *rest) for pair, own, *rest in parts if np.isfinite(own).any()]
        scalars = {
            key: np.ravel(value)[0].item()
            for key, value in arrays.items()
            if np.size(value) == 1 and key != "warnings" and np.asarray(value).dtype != object
        }
        warnings = [DaqWarning(*_printable(text).split(": ", 1)) for text in texts("warnings")]
        return with_facts(estimate_of(traces, options), scalars, warnings)


def with_facts(result: Estimate, facts: Mapping[str, Any], warnings: Sequence[DaqWarning]) -> Estimate:
    origin, samples = facts.get("origin", ""), str(facts.get("samples", 0)).removesuffix(".0")
    named: dict[str, Any] = {key: _printable(facts[key]).removeprefix("'") for key in _NAMED_FACTS if facts.get(key)}
    if UNKNOWN_DELAY.code in [each.code for each in warnings] and not has_unknown_delay(result):
        # UFF and a DataFrame keep only the warning.
        result = replace(result, channels=(replace(result.channels[0], delay_std_s=math.inf), *result.channels[1:]))
    return replace(
        result,
        covariance=_covariance_without_delays(result),
        origin=origin if origin in get_args(Origin) else "imported",
        samples=int(samples) if samples.isdecimal() and len(samples) < 20 else 0,
        complete=bool(facts.get("complete", True)),
        plain=bool(facts.get("plain", False)),
        warnings=(*(each for each in warnings if each.code != UNKNOWN_DELAY.code), *result.warnings),
        **named,
    )


def _covariance_without_delays(result: Estimate) -> Floats:
    """The analysis adds their errors and warning again, after any average. Where rounding hides the rest, all stays."""
    stds_rad = turn_stds_rad(map(result.pair, range(len(result.response))), result.frequencies_hz)
    rest = result.covariance - np.nan_to_num(turn_covariance(result.response, stds_rad))
    is_sound = is_covariance(rest[np.isfinite(rest).all(axis=(2, 3))]).all()
    return rest if is_sound else result.covariance


def _traces(numbers: Mapping[str, np.ndarray], pairs: Sequence[tuple[Channel, ...]]) -> list[Trace]:
    values = numbers["re"] + 1j * np.nan_to_num(numbers["im"]) + 0 * numbers["im"]
    if len(lost := np.flatnonzero(np.isfinite(values) & ~np.isfinite(numbers["f_hz"]))):
        raise InputError(f"row {lost[0] + 1} of the lines has no frequency. Correct or delete it.")
    covariance = np.stack([numbers[key] for key in ("var_re", "cov_re_im", "cov_re_im", "var_im")], -1)
    rows: dict[tuple[Channel, ...], list[int]] = {}
    for row in np.flatnonzero(np.isfinite(values)).tolist():
        rows.setdefault(pairs[row], []).append(row)
    parts = numbers["f_hz"], values, covariance.reshape(-1, 2, 2), numbers["degrees_of_freedom"]
    return [Trace(pair[0], pair[1], *parts, numbers.get("coherence")).at(np.array(own)) for pair, own in rows.items()]


def _key(heading: str) -> str:
    return "_".join(heading.lower().replace("-", " ").split())


def _channel(name: object, unit: object, delay_std_s: float | None) -> Channel:
    std_s = float(delay_std_s) if delay_std_s is not None and delay_std_s >= 0 else math.inf
    return Channel(_printable(name), _printable(unit), delay_std_s=std_s)


def _printable(text: object) -> str:
    return "".join(filter(str.isprintable, str(text)))
