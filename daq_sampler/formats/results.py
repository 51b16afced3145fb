"""Reading our own results back, to draw them: what --json prints, and a response that was saved as CSV or NPZ."""

import csv
import json
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.files.text import read_bytes, read_text
from daq_sampler.modelling.transfer_function import Model, Root
from daq_sampler.response.estimate import Estimate

_START_BYTES = 400


def read_result(path: Path) -> tuple[Estimate | None, tuple[Model, ...]] | None:
    """None if the file is of another kind."""
    start = read_bytes(path, _START_BYTES).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n")
    try:
        if start.startswith(b"{"):
            return _from_json(json.loads(read_text(path)))
        if start.startswith((b"f_hz,re,im,", b"f_hz;re;im;")):
            return _from_csv(read_text(path), chr(start[4])), ()
        if start.startswith(b"PK") and b"f_hz.npy" in start:
            return _from_npz(path), ()
    except (KeyError, IndexError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is no result of 'daq-sampler estimate', 'measure' or 'fit', or it has been edited. Give the run "
            "file or the data."
        ) from error
    return None


def _from_json(data: Mapping[str, Any]) -> tuple[Estimate | None, tuple[Model, ...]]:
    fitted = data.get("model") if "frf" in data else data
    models = tuple(map(_model, fitted.get("models", [fitted]))) if fitted else ()
    if "frf" not in data:
        return None, models
    channels = [Channel(each["name"], each["unit"]) for each in data["channels"]]
    inputs = max(1, sum(each.get("role") == "input" for each in data["channels"]))
    facts = {name: data[name] for name in ("samples", "origin", "complete", "plain")} | {"method": data.get("method")}
    return _of_lines(data["frf"], channels, inputs, warnings=_warnings(data), **facts), models


def _warnings(data: Mapping[str, Any]) -> tuple[DaqWarning, ...]:
    return tuple(DaqWarning(**each) for each in data["warnings"])


def _model(data: Mapping[str, Any]) -> Model:
    arrays: dict[str, Any] = {name: np.array(data[name], float) for name in ("numerator", "denominator", "covariance")}
    roots: dict[str, Any] = {name: tuple(Root(**each) for each in data[name]) for name in ("poles", "zeros")}
    rest = {name: data[name] for name in ("output", "delay_s", "chi_square", "degrees_of_freedom", "p_value")}
    return Model(input=data.get("input"), warnings=_warnings(data), **arrays, **roots, **rest)


def _from_csv(text: str, separator: str) -> Estimate:
    rows = [row for row in csv.DictReader(text.splitlines(), delimiter=separator) if row["f_hz"]]
    lines: list[dict[str, Any]] = []
    for row in rows:
        f_hz, re, im, var_re, shared, var_im, freedom = (float(cell.replace(",", ".")) for cell in [*row.values()][:7])
        numbers = {"f_hz": f_hz, "re": re, "im": im, "cov": [[var_re, shared], [shared, var_im]]}
        lines.append(numbers | {"degrees_of_freedom": freedom, "output": row["output"], "input": row.get("input", "u")})
    sinks, sources = {}, {}
    for row, line in zip(rows, lines, strict=True):
        above, _, below = row["unit"].removesuffix(")").rpartition("/(" if "/(" in row["unit"] else "/")
        sinks[line["output"]], sources[line["input"]] = above, below
    channels = [Channel(*each) for each in (*sources.items(), *sinks.items())]
    warnings = tuple(DaqWarning(code, "The estimate had this warning.") for code in rows[0]["warnings"].split())
    facts = {"origin": rows[0]["origin"], "complete": rows[0]["complete"] == "1", "samples": 0, "plain": False}
    return _of_lines(lines, channels, len(sources), warnings=warnings, **facts)


def _from_npz(path: Path) -> Estimate:
    with np.load(path, allow_pickle=False) as data:
        lines = len(data["f_hz"])
        return Estimate(
            frequencies_hz=data["f_hz"],
            response=data["response"].reshape(-1, lines),
            covariance=data["covariance"].reshape(-1, lines, 2, 2),
            degrees_of_freedom=data["degrees_of_freedom"].reshape(-1, lines),
            channels=tuple(map(Channel, data["names"].tolist(), data["units"].tolist())),
            inputs=data["response"].shape[1] if data["response"].ndim == 3 else 1,
            warnings=tuple(DaqWarning(*each.split(": ", 1)) for each in data["warnings"].tolist()),
            plain=False,
            **{name: data[name].item() for name in ("samples", "origin", "complete")},
        )


def _of_lines(lines: Sequence[Mapping[str, Any]], channels: Sequence[Channel], inputs: int, **facts: Any) -> Estimate:
    lines_hz, names = np.unique([line["f_hz"] for line in lines]), [channel.name for channel in channels]
    shape = ((len(channels) - inputs) * inputs, len(lines_hz))
    response, covariance, freedom = np.full(shape, np.nan + 0j), np.full((*shape, 2, 2), np.nan), np.zeros(shape)
    for line in lines:
        row = names[inputs:].index(line["output"]) * inputs + names.index(line.get("input", names[0]))
        place = row, np.searchsorted(lines_hz, line["f_hz"])
        response[place], covariance[place] = complex(line["re"], line["im"]), line["cov"] or np.nan
        freedom[place] = line["degrees_of_freedom"] or 0
    return Estimate(
        frequencies_hz=lines_hz,
        response=response,
        covariance=covariance,
        degrees_of_freedom=freedom,
        channels=tuple(channels),
        inputs=inputs,
        **facts,
    )
