"""Writing samples, frequency responses and schedules for other programs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from daq_sampler.config.problems import suggestion
from daq_sampler.config.schema import Config, ConfigSource, load_config
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.files.atomic import atomic_path, check_not_an_input, check_writable
from daq_sampler.formats.description import Description
from daq_sampler.formats.exports import response, samples
from daq_sampler.formats.exports.model import transfer_function
from daq_sampler.formats.imports import holds_a_schedule, read_data
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.schedules.firmware import SCHEDULE_FORMATS, export_schedule, export_waveform
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate, with_delay_errors
from daq_sampler.runfile.reader import Run, is_run_file, open_run

_FORMAT_BY_SUFFIX = {
    **{f".{name}": name for name in response.WRITERS if name != "impedance"},
    ".h5": "hdf5",
    ".unv": "uff",
    **{suffix: name for name, suffix in SCHEDULE_FORMATS.items() if suffix},
}


def export(
    source: str | os.PathLike[str] | Run | Estimate | Schedule | Config,
    path: str | os.PathLike[str],
    *,
    frf: bool = False,
    format: str | None = None,
    target: str | None = None,
    config: ConfigSource | None = None,
    rate_hz: float | None = None,
    overwrite: bool = False,
) -> tuple[str, ...]:
    """Write a run's samples, a frequency response, a schedule or a waveform for another program.

    Args:
        source: A run file or an open `Run`, an `Estimate` or a file of lines, a schedule or its file, or a config.
        path: The file to write. It is either written whole or left as it was.
        frf: Write the frequency response and its uncertainty, not the samples. Then `source` may be a data file.
        format: "csv", "npz", "mat" or "hdf5"; "uff" or "impedance", which always hold the response; for a schedule,
            which may be a run's, "header", "binary" or "sketch"; or for a config's waveform, "csv" or "wav". By
            default the suffix of `path` decides.
        target: For a schedule: a board, such as "arduino-uno", that has to be able to keep it.
        config: For a header, gives the waveform; for a sketch, the baud rate; for a response, the tones and [nuisance].
        rate_hz: The sample rate of a waveform.
        overwrite: Replace a file that exists.

    Returns:
        Notes to print.
    """
    path, format = Path(path), None if format is None else format.lower()
    if isinstance(source, Config) or (isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml"):
        check_not_an_input(path, None if isinstance(source, Config) else Path(source))
        return export_waveform(load_config(source), path, format, rate_hz, overwrite)
    if rate_hz is not None or path.suffix.lower() == ".wav":
        raise InputError("WAV and --rate-hz are for a waveform. Give its config: daq-sampler export CONFIG -o FILE.wav")
    if not isinstance(source, str | os.PathLike | Run | Estimate | Schedule):
        raise InputError(
            f"source: a {type(source).__name__} cannot be exported. Give a file, a Run, an Estimate or a Schedule, "
            "such as a result's .path, .estimate or .schedule."
        )
    if isinstance(source, str | os.PathLike | Run):
        stored = source.path if isinstance(source, Run) else Path(source)
        check_not_an_input(path, stored)
        source = open_run(stored) if not isinstance(source, Run) and is_run_file(stored) else source
    frf = frf or is_for_a_response(path, format)
    if isinstance(source, str | os.PathLike) and not frf and not holds_a_schedule(Path(source)):
        source = _finished_response(Path(source), config)
        config = None
    if isinstance(source, Schedule) or not (frf or isinstance(source, Run | Estimate)):
        if frf:
            raise InputError("--frf: a schedule has no frequency response. Give a run file.")
        return export_schedule(source, path, format=format, target=target, config=config, overwrite=overwrite)
    format = response_format(path, format) if frf or not isinstance(source, Run) else _chosen_format(path, format)
    if format not in response.WRITERS and isinstance(source, Run):
        return export_schedule(source.schedule, path, format=format, target=target, config=config, overwrite=overwrite)
    if target is not None:
        raise InputError("--target is for exporting a schedule. Leave it out.")
    check_writable(path, overwrite=overwrite)
    writes_samples = isinstance(source, Run) and not frf and format in samples.WRITERS
    if config is not None and (writes_samples or isinstance(source, Estimate)):
        raise InputError("--config has no bearing on samples or on a finished estimate. Leave it out.")
    if writes_samples and isinstance(source, Run):
        return _export_samples(source, path, format, overwrite)
    return _export_response(_solved(source, config), path, format, overwrite)


def to_control(
    source: str | os.PathLike[str] | Run | Estimate | Model | Sequence[Model], *, pade_order: int | None = None
) -> Any:
    """A response as a python-control `FrequencyResponseData`, or a model as a `TransferFunction`, in rad/s.

    Args:
        source: An `Estimate`, or a run or data file to estimate from; the result is then named for the data's origin.
            Or a `Model`, or several, which become the outputs of one system.
        pade_order: For a model with a delay, which python-control cannot hold: the order of the Padé approximation
            that takes its place. 0 leaves the delay out.
    """
    given = source if isinstance(source, list | tuple) else [source]
    models = [each for each in given if isinstance(each, Model)]
    if models and len(models) == len(given):
        return transfer_function(models, pade_order)
    if pade_order is not None:
        raise InputError("pade_order is for a model with a delay. Leave it out.")
    return response.to_control(_solved(source, None))


def _finished_response(source: Path, config: ConfigSource | None) -> Estimate:
    try:
        contents = read_data(source)
    except InputError:
        contents = None
    if not isinstance(contents, Estimate):
        raise InputError(
            f"{source} is not a run file or a schedule file. For the response in a data file, add --frf. "
            "For a list of instants, first make a schedule: daq-sampler design CONFIG --instants FILE -o schedule.json"
        )
    return estimate(contents, config=config)


def is_for_a_response(path: Path, format: str | None) -> bool:
    """Whether the format can hold nothing else."""
    return (format or _FORMAT_BY_SUFFIX.get(path.suffix.lower(), "")).lower() in ("uff", "impedance")


def response_format(path: Path, format: str | None) -> str:
    chosen = format or _FORMAT_BY_SUFFIX.get(path.suffix.lower())
    if chosen in response.WRITERS:
        return str(chosen)
    if format:
        raise InputError(
            f"--format: a response cannot be written as {format!r}. {suggestion(format, response.WRITERS)}"
        )
    suffixes = ", ".join(suffix for suffix, name in _FORMAT_BY_SUFFIX.items() if name in response.WRITERS)
    raise InputError(f"{path}: a response is saved as {suffixes}. For a figure, use 'daq-sampler plot'.")


def _chosen_format(path: Path, format: str | None) -> str:
    known = [*response.WRITERS, *(name for name in SCHEDULE_FORMATS if name not in response.WRITERS)]
    if format is not None and format not in known:
        raise InputError(f"--format: there is no format {format!r}. {suggestion(format, known)}")
    if not (format := format or _FORMAT_BY_SUFFIX.get(path.suffix.lower())):
        raise InputError(f"{path}: the name does not tell the format. Use {', '.join(_FORMAT_BY_SUFFIX)} or --format.")
    return format


def _export_samples(run: Run, path: Path, format: str, overwrite: bool) -> tuple[str, ...]:
    recording, config = run.recording, run.config
    description = Description(run.setup, run.complete, config.nuisance, config.excitation.tones_hz, recording.warnings)
    with atomic_path(path, overwrite=overwrite) as scratch:
        samples.WRITERS[format](samples.SampleSource(recording, description), scratch)
    notes = [f"Wrote {run.count:,} {run.setup.origin} samples to {path}."]
    if calibration := config.estimation.calibration:
        notes.append(f"They are not calibrated by {calibration}. For the calibrated response, add --frf.")
    return (*notes, *_told(recording.warnings))


def _solved(source: Any, config: ConfigSource | None) -> Estimate:
    result = with_delay_errors(source) if isinstance(source, Estimate) else estimate(source, config=config)
    if not len(result.frequencies_hz):
        reasons = " ".join(map(str, result.warnings))
        raise InputError(f"There is no frequency response to export. {reasons} The samples can still be exported.")
    return result


def _export_response(result: Estimate, path: Path, format: str, overwrite: bool) -> tuple[str, ...]:
    with atomic_path(path, overwrite=overwrite) as scratch:
        response.WRITERS[format](result, scratch)
    written = f"Wrote the response at {len(result.frequencies_hz):,} lines, from {result.origin} data"
    return (*result.notes, f"{written}, to {path}.", *_told(result.warnings))


def _told(warnings: tuple[DaqWarning, ...]) -> list[str]:
    return [warning.labelled for warning in warnings]
