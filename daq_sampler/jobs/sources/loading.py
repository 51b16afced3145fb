"""Samples from a run, a data file or arrays, ready for the estimator."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.limits import MAX_INPUTS, MAX_OUTPUTS
from daq_sampler.data.samples import MISSED, Samples, default_channels
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import InputError
from daq_sampler.estimation.findings.base import Cause, Unreliable
from daq_sampler.estimation.numerics.rotations import slices
from daq_sampler.formats.imports import ImportedData, ImportOptions, read_data, read_frame
from daq_sampler.jobs.sources.finished import finished_response
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.reader import Run

if TYPE_CHECKING:
    from daq_sampler.config.schema import Config

_BLOCK_ROWS = 1 << 16


@dataclass(frozen=True)
class Loaded:
    name: str
    recording: Recording
    nuisance: NuisanceSection = field(default_factory=NuisanceSection)
    notes: tuple[str, ...] = ()
    configured_hz: tuple[float, ...] = ()
    """The tones that a run was asked for, which its generator may have rounded."""
    target: float | None = None
    """The relative uncertainty that a run was to reach."""
    unused: tuple[str, ...] = ()
    """A file's other signals."""
    time_rounding: float = 0.0
    """By what share a file's times may all be off, as they come from a step with few digits."""
    tone_tolerance_hz: float = 0.0
    """If its tones were found in its input: how far from them another record's may lie, and be the same."""
    unused_signals: dict[str, Floats] = field(default_factory=dict)
    """A few of a file's other signals, row for row with the samples. They are unscaled, with NaN in empty cells."""

    def refusal(self, reason: str) -> InputError:
        """With what was chosen and what was in doubt, since that is the likely cause."""
        flags = "--time-column, --time-unit, --input-column and --output-column"
        chosen = [f"{' '.join(self.notes)} To choose otherwise, give {flags}."] if self.notes else []
        warnings = (warning.labelled for warning in self.recording.warnings)
        return InputError("\n".join([f"{self.name}: {reason}", *chosen, *warnings]))

    def with_setup(self, **changes: Any) -> "Loaded":
        return replace(self, recording=replace(self.recording, setup=replace(self.recording.setup, **changes)))

    def of_channels(self, names: Sequence[str]) -> "Loaded":
        """The first as the input, and the others as outputs."""
        known = [channel.name for channel in self.recording.setup.channels]
        recording = self.recording.of_channels([known.index(name) for name in names])
        channels = tuple(replace(each, role=None) for each in recording.setup.channels)
        return replace(self, recording=recording, unused=(), unused_signals={}).with_setup(channels=channels)


def is_frame(source: Any) -> bool:
    return any(kind.__name__ == "DataFrame" and kind.__module__.startswith("pandas") for kind in type(source).__mro__)


def load(source: Any, options: ImportOptions, config: "Config | None" = None) -> Loaded | Estimate:
    """The samples or the finished response in anything but a run. A firmware's log may need the `config`."""
    if is_frame(source):
        return _from_data("DataFrame", read_frame(source, options))
    if isinstance(source, str | os.PathLike) and options.schedule is not None:
        from daq_sampler.jobs.sources.logs import read_firmware_log

        return _from_data(str(source), read_firmware_log(Path(source), options, config))
    if isinstance(source, str | os.PathLike):
        return _from_data(str(source), read_data(Path(source), options))
    if result := finished_response(source, options):
        return result
    if replace(options, input_scale=None, output_scale=None) != ImportOptions():
        raise InputError("import_options: columns, times and separators are for data files. Leave them out for arrays.")
    samples, inputs = (source, 1) if isinstance(source, Samples) else _from_arrays(source)
    samples, channels = _in_order(samples), samples.values.shape[1]
    if not 1 <= channels - inputs <= MAX_OUTPUTS or not 1 <= inputs <= MAX_INPUTS:
        raise InputError(
            f"source: there are {channels:,} channels. Give 1 to {MAX_INPUTS} inputs and 1 to {MAX_OUTPUTS} outputs."
        )
    return Loaded(
        "source", Recording(Setup((), default_channels(channels - inputs, inputs)), len(samples), _blocks(samples))
    )


def _from_data(name: str, data: ImportedData | Estimate) -> Loaded | Estimate:
    if isinstance(data, Estimate):
        return data
    setup = data.setup or Setup((), data.channels)
    recording = Recording(setup, len(data.samples), _blocks(data.samples), data.complete, data.warnings)
    return Loaded(
        name,
        recording,
        data.nuisance,
        data.notes,
        data.configured_hz,
        unused=data.unused,
        time_rounding=data.time_rounding,
        unused_signals=data.unused_signals,
    )


def from_run(run: Run) -> Loaded:
    recording, config = run.recording, run.config
    if run.setup.origin == "hardware" and config.driver.kind == "serial" and run.device.get("protocol") == "1":
        warning = Unreliable(run.setup.channels[0], Cause.OLD_FIRMWARE).warning()
        recording = replace(recording, warnings=(*recording.warnings, warning))
    target = config.estimation.stop_at_uncertainty
    return Loaded(str(run.path), recording, config.nuisance, (), config.excitation.tones_hz, target)


def _from_arrays(source: Any) -> tuple[Samples, int]:
    """With the number of inputs."""
    try:
        if not isinstance(source, tuple) or any(np.iscomplexobj(array) for array in source):
            raise TypeError(f"it is a {type(source).__name__} that does not hold real arrays")
        t, u, y = (
            np.ma.filled(np.ma.asarray(array, dtype=np.float64), np.nan) for array in (_seconds(source[0]), *source[1:])
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"source: {error}. Give a file, a Run, Samples, a DataFrame, (t, u, y) or (f, G).") from error
    if t.ndim != 1 or max(u.ndim, y.ndim) > 2 or not u.shape[:1] == y.shape[:1] == t.shape:
        raise InputError(
            f"source: t, u and y have shapes {t.shape}, {u.shape} and {y.shape}. "
            "They need one row for each sample, u a column for each input, and y one for each output."
        )
    return Samples.of(t, np.column_stack([u, y])), u.shape[1] if u.ndim == 2 else 1


def _seconds(times: Any) -> Any:
    """Dates count from the earliest. Numbers are seconds already."""
    array = np.asarray(times)
    if array.dtype.kind == "O" and array.size and isinstance(first := array.flat[0], datetime | timedelta):
        spans = array - first if isinstance(first, datetime) else array
        return [span.total_seconds() for span in spans]
    if array.dtype.kind == "M":
        known = array[~np.isnat(array)]
        array = array - (known.min() if known.size else array)
    return array / np.timedelta64(1, "s") if array.dtype.kind == "m" else times


def _in_order(samples: Samples) -> Samples:
    times_s = samples.times_s[:, 0]
    if np.all(times_s[1:] >= times_s[:-1]):
        return samples
    order = np.argsort(times_s, kind="stable")
    flags = np.where(np.isfinite(samples.times_s), samples.flags, MISSED).astype(np.uint8)
    return Samples(samples.times_s[order], samples.values[order], flags[order])


def _blocks(samples: Samples) -> Callable[[], Iterator[Samples]]:
    return lambda: (samples[rows] for rows in slices(len(samples), _BLOCK_ROWS))
