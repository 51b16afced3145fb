"""Writing a frequency response with its uncertainty."""

import csv
import unicodedata
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.errors import InputError
from daq_sampler.extras import require
from daq_sampler.formats.imports.responses.saved import DELAY_COLUMNS
from daq_sampler.formats.imports.responses.universal import CALIBRATED, ERROR_TITLE
from daq_sampler.response.delays import UNKNOWN_DELAY
from daq_sampler.response.estimate import Estimate, has_unknown_delay
from daq_sampler.response.impedance import as_impedance
from daq_sampler.response.table import columns_of, gain_unit
from daq_sampler.version import __version__

_UFF_GENERAL, _UFF_RESPONSE, _UFF_COHERENCE, _UFF_FREQUENCY = 0, 4, 6, 18


def _arrays(estimate: Estimate) -> dict[str, Any]:
    by_row = {name: getattr(estimate, name) for name in ("response", "covariance", "degrees_of_freedom")}
    by_row |= _coherence(estimate)
    if estimate.inputs > 1:
        by_row = {name: _as_matrix(estimate, values) for name, values in by_row.items()}
    shared = {} if estimate.row_covariance is None else {"row_covariance": estimate.row_covariance}
    return {"f_hz": estimate.frequencies_hz} | by_row | shared | _delays(estimate)


def _delays(estimate: Estimate) -> dict[str, Any]:
    stds_s = np.array([channel.delay_std_s for channel in estimate.channels])
    return {"delay_stds_s": stds_s} if stds_s.any() else {}


def _coherence(estimate: Estimate) -> dict[str, Any]:
    return {} if estimate.coherence is None else {"coherence": estimate.coherence}


def _making(estimate: Estimate) -> dict[str, str]:
    return {name: text for name in ("method", "excitation", "calibration") if (text := getattr(estimate, name))}


def _as_matrix(estimate: Estimate, by_row: np.ndarray) -> np.ndarray:
    """With an axis for the outputs and one for the inputs."""
    return by_row.reshape(*estimate.matrix.shape, *by_row.shape[2:])


def _facts(estimate: Estimate) -> dict[str, Any]:
    """Lists are of text."""
    return {
        "origin": estimate.origin,
        "complete": estimate.complete,
        "samples": estimate.samples,
        "names": [channel.name for channel in estimate.channels],
        "units": [channel.unit for channel in estimate.channels],
        "warnings": [f"{warning.code}: {warning}" for warning in estimate.warnings],
        "inputs": estimate.inputs,
        "plain": estimate.plain,
        **_making(estimate),
    }


def write_csv(estimate: Estimate, path: Path) -> None:
    numbers = columns_of(estimate)
    codes = " ".join(dict.fromkeys(warning.code for warning in estimate.warnings))
    is_matrix, making = estimate.inputs > 1, {"plain": str(int(estimate.plain))} | _making(estimate)
    further = _coherence(estimate)
    if _delays(estimate):
        stds_s = np.array([[each.delay_std_s for each in estimate.pair(row)] for row in range(len(estimate.response))])
        further |= dict(zip(DELAY_COLUMNS, stds_s.T[..., None] * np.ones(estimate.response.shape), strict=True))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(
            [*numbers, "output", "unit", "origin", "complete", "warnings", *["input"] * is_matrix, *making, *further]
        )
        for output, line in np.ndindex(estimate.response.shape):
            sink, source = estimate.pair(output)
            texts = map(_as_text, (sink.name, gain_unit(estimate, output)))
            row = [float(values[output, line]) for values in numbers.values()]
            facts = [estimate.origin, int(estimate.complete), codes, *[source.name] * is_matrix, *making.values()]
            last = [float(values[output, line]) for values in further.values()]
            writer.writerow([*row, *texts, *(_as_text(str(each)) for each in facts), *last])


def write_impedance(estimate: Estimate, path: Path) -> None:
    """Frequency, Re Z and Im Z with no heading, from the highest frequency down, as impedance.py reads them."""
    if len(estimate.response) > 1:
        raise InputError("The impedance format holds one response. Choose it with --input-column and --output-column.")
    _check_has_phase(estimate, "The impedance format")
    lines = as_impedance(estimate.at_lines((estimate.frequencies_hz > 0) & np.isfinite(estimate.response[0])))
    table = np.column_stack([lines.frequencies_hz, lines.response[0].real, lines.response[0].imag])
    np.savetxt(path, table[::-1], "%.17g", ",")


def _check_has_phase(estimate: Estimate, form: str) -> None:
    """For a form with no errors and no warnings, in which phases of 0 would pass for measured ones."""
    if has_unknown_delay(estimate):
        raise InputError(f"{form} needs the phases. {UNKNOWN_DELAY}")


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_npz(estimate: Estimate, path: Path) -> None:
    facts = {key: np.array(v, dtype=str if isinstance(v, list) else None) for key, v in _facts(estimate).items()}
    arrays: dict[str, Any] = _arrays(estimate) | facts
    with path.open("wb") as file:
        np.savez(file, **arrays)


def write_mat(estimate: Estimate, path: Path) -> None:
    """Named and shaped as the properties of MATLAB's idfrd."""
    from scipy.io import savemat

    facts = {key: np.array(v, dtype=object) if isinstance(v, list) else v for key, v in _facts(estimate).items()}
    variables = {
        "ResponseData": estimate.matrix,
        "Frequency": 2 * np.pi * estimate.frequencies_hz,
        "Ts": 0.0,
        "CovarianceData": _as_matrix(estimate, estimate.covariance),
        "f_hz": estimate.frequencies_hz,
        "degrees_of_freedom": estimate.degrees_of_freedom,
        **_coherence(estimate),
        **_delays(estimate),
    }
    with path.open("wb") as file:
        savemat(file, variables | facts | {"samples": float(estimate.samples)}, oned_as="column")


def write_hdf5(estimate: Estimate, path: Path) -> None:
    h5py = require("h5py", "hdf5", "Writing HDF5")
    with h5py.File(path, "w") as file:
        file.update(_arrays(estimate))
        for key, value in _facts(estimate).items():
            file.attrs[key] = np.array(value, dtype=h5py.string_dtype()) if isinstance(value, list) else value


def write_uff(estimate: Estimate, path: Path) -> None:
    """For each output, its response; and then each response's root-mean-square error and coherence, if it has them."""
    pyuff = require("pyuff", "uff", "Writing UFF")
    _check_suits_uff(estimate)
    responses, errors = [], []
    for output, (response, covariance) in enumerate(zip(estimate.response, estimate.covariance, strict=True)):
        error = np.sqrt(np.trace(covariance, axis1=1, axis2=2))
        # UFF has no NaN, and pyuff would write 0 in its place.
        if np.isfinite(response).sum() > 1:
            responses.append(_uff_function(estimate, output, _UFF_RESPONSE, "Frequency response", response))
            if np.isfinite(error[np.isfinite(response)]).all():
                errors.append(_uff_function(estimate, output, _UFF_GENERAL, ERROR_TITLE, error))
            if estimate.coherence is not None and np.isfinite(estimate.coherence[output, np.isfinite(response)]).all():
                coherence = np.where(np.isfinite(response), estimate.coherence[output], np.nan)
                errors.append(_uff_function(estimate, output, _UFF_COHERENCE, "Coherence", coherence))
    try:
        # As text: pyuff 2.5.8 loses the headers of binary data sets when it overwrites.
        file = pyuff.UFF(str(path))
        write = getattr(file, "write_datasets", None) or file.write_sets  # its name before pyuff renamed it
        write(responses + errors, mode="add")
    except Exception as error:  # pyuff turns every failure into a bare Exception
        raise OSError(str(error)) from error


def _check_suits_uff(estimate: Estimate) -> None:
    written = [f"{f_hz:.5e}" for f_hz in estimate.frequencies_hz]
    if len(written) < 2:
        raise InputError("UFF needs at least two lines, and this response has one. Use CSV, NPZ, MAT or HDF5.")
    if same := [text for text, following in pairwise(written) if text == following]:
        raise InputError(
            f"UFF keeps 6 digits of a frequency, and two lines would both be {float(same[0]):g} Hz. "
            "Use CSV, NPZ, MAT or HDF5."
        )


def _uff_function(estimate: Estimate, output: int, kind: int, title: str, data: Any) -> dict[str, Any]:
    sink, source = estimate.pair(output)
    state = "" if estimate.complete else ", incomplete"
    return {
        "type": 58,
        "func_type": kind,
        "id1": _uff_text(f"{title} {sink.name}/{source.name}", 80),
        "id2": f"daq-sampler {__version__}: {estimate.origin} data, {estimate.samples} samples{state}",
        "id4": _uff_text(" ".join(dict.fromkeys(warning.code for warning in estimate.warnings)), 80),
        "id5": _uff_text(CALIBRATED + estimate.calibration if estimate.calibration else "", 80),
        "rsp_ent_name": _uff_text(sink.name, 10),
        "rsp_node": estimate.inputs + output // estimate.inputs + 1,
        "rsp_dir": 0,
        "ref_ent_name": _uff_text(source.name, 10),
        "ref_node": output % estimate.inputs + 1,
        "ref_dir": 0,
        "abscissa_spacing": 0,
        "abscissa_spec_data_type": _UFF_FREQUENCY,
        "abscissa_axis_units_lab": "Hz",
        "ordinate_axis_units_lab": _uff_text(sink.unit, 20),
        "orddenom_spec_data_type": 0,
        "orddenom_axis_units_lab": _uff_text(source.unit, 20),
        "x": estimate.frequencies_hz[np.isfinite(data)],
        "data": data[np.isfinite(data)],
    }


def _uff_text(text: str, width: int) -> str:
    """Fields have fixed widths, in ASCII, and a -1 after four spaces would end the data set."""
    plain = unicodedata.normalize("NFKD", text.replace("µ", "u")).encode("ascii", "ignore").decode()
    return " ".join("".join(filter(str.isprintable, plain)).split()).lstrip("- ")[:width] or "NONE"


def to_control(estimate: Estimate) -> Any:
    _check_has_phase(estimate, "A FrequencyResponseData")
    control = require("control", "control", "A FrequencyResponseData")
    names = [channel.name.replace(".", "_") for channel in estimate.channels]  # python-control reserves the dot
    return control.FrequencyResponseData(
        estimate.matrix,
        2 * np.pi * estimate.frequencies_hz,
        inputs=names[: estimate.inputs],
        outputs=names[estimate.inputs :],
        name=estimate.origin,
    )


WRITERS: dict[str, Callable[[Estimate, Path], None]] = {
    "csv": write_csv,
    "npz": write_npz,
    "mat": write_mat,
    "hdf5": write_hdf5,
    "uff": write_uff,
    "impedance": write_impedance,
}
