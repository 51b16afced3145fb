"""A frequency response from stored samples."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from daq_sampler.blas import threads_for
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.limits import MAX_OUTPUTS, MAX_TONES
from daq_sampler.data.samples import CLIPPED, MISSED, Samples, default_channels
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.estimation.line_warnings import listed, unreliable
from daq_sampler.estimation.live_checks import target_warnings
from daq_sampler.estimation.numerics.rotations import slices
from daq_sampler.estimation.peaks import unresolved_peak_warnings
from daq_sampler.estimation.plain import plain_estimate
from daq_sampler.estimation.result import Estimate
from daq_sampler.formats.imports import ImportOptions, read_data
from daq_sampler.runfile.layout import INCOMPLETE
from daq_sampler.runfile.reader import Measurement, Run, is_run_file, open_run

if TYPE_CHECKING:
    from daq_sampler.config.schema import Config, ConfigSource
    from daq_sampler.estimation.pooling import PlayedRound

Source: TypeAlias = str | os.PathLike[str] | Run | Samples | tuple[ArrayLike, ArrayLike, ArrayLike]

_BLOCK_ROWS = 1 << 16
_MOST_TONES_LISTED = 60


@dataclass(frozen=True)
class _Loaded:
    name: str
    recording: Recording
    nuisance: NuisanceSection = field(default_factory=NuisanceSection)
    notes: tuple[str, ...] = ()
    configured_hz: tuple[float, ...] = ()
    """The tones that a run was asked for, which its generator may have rounded."""
    target: float | None = None
    """The relative uncertainty that a run was to reach."""

    def with_setup(self, **changes: Any) -> "_Loaded":
        return replace(self, recording=replace(self.recording, setup=replace(self.recording.setup, **changes)))


def estimate(
    source: Source | Sequence[Source],
    *,
    config: "ConfigSource | None" = None,
    frequencies_hz: ArrayLike | None = None,
    plain: bool = False,
    robust: bool = False,
    import_options: ImportOptions | None = None,
) -> Estimate:
    """Estimate the frequency response G = Y/U from stored samples.

    Args:
        source: A run file or a data file; an open `Run`; `Samples`; or arrays `(t, u, y)`, with t in seconds and a
            column of y for each output. A list of these is taken as repeated runs, and combined.
        config: Gives the tones, the offset, [nuisance] and [estimation]. A run file has its own.
        frequencies_hz: The tones, in place of a config. With neither, they are found from the input.
        plain: Bare least squares: the stated tones only, the clock trusted, white noise.
        robust: Leave out spikes.
        import_options: How to read a data file, where the file leaves it open.

    Raises:
        InputError: The source cannot be read, or is a table that cannot be solved. A run that cannot be solved
            gives an estimate with no lines, and a warning that says why.
    """
    if config is not None and frequencies_hz is not None:
        raise InputError("frequencies_hz: a config names the tones too. Give one or the other.")
    if plain and robust:
        raise InputError("robust: plain least squares keeps every sample. Give --plain or --robust, not both.")
    tones_hz = None if frequencies_hz is None else _checked_tones(frequencies_hz)
    if config is not None:
        from daq_sampler.config.schema import load_config

        config = load_config(config)
    estimates: list[Estimate] = []
    found_hz: tuple[float, ...] = ()
    for each in _sources(source):
        if isinstance(each, str | os.PathLike) and is_run_file(Path(each)):
            each = open_run(each)
        if isinstance(each, Measurement):
            _check_no_options(each, config, tones_hz, import_options)
            rounds = [
                played_round(one, number, plain=plain, robust=robust) for number, one in enumerate(each.rounds, 1)
            ]
            estimates.append(estimate_measurement(each, rounds))
            continue
        loaded = _load(each, import_options)
        loaded = _configured(loaded, config) if config else loaded
        loaded = _with_tones(loaded, tones_hz) if tones_hz else loaded
        if not loaded.recording.setup.frequencies_hz:
            # Found once only: tones found in each run would differ a little, and so not be combined.
            loaded = _with_tones(loaded, found_hz) if found_hz else _with_found_tones(loaded)
            found_hz = loaded.recording.setup.frequencies_hz
        estimates.append(_estimate_one(loaded, plain=plain, robust=robust))
    if len(estimates) == 1:
        return _with_peak_warnings(estimates[0])
    from daq_sampler.estimation.combining import combine

    return _with_peak_warnings(combine(estimates))


def played_round(run: Run, number: int, *, plain: bool = False, robust: bool = False) -> "PlayedRound":
    from daq_sampler.estimation.pooling import PlayedRound  # brings in scipy

    waveform, clipped = run.setup.waveform, np.zeros(len(run.setup.channels))
    assert waveform
    assert run.intent
    levels = run.config.safety.abort_outside
    low, high = np.transpose([levels.get(channel.name, [-np.inf, np.inf]) for channel in run.setup.channels])
    for block in run.blocks():
        clipped += (
            np.sum((block.flags & CLIPPED != 0) | (block.values < low) | (block.values > high), axis=0) / run.count
        )
    sampled_s = run.schedule.ticks[run.count - 1] * run.schedule.tick_s if run.count else 0.0
    result = _estimate_one(_from_run(run), plain=plain, robust=robust)
    return PlayedRound(
        number, run.intent, waveform, result, float(sampled_s + waveform.ramp_s - waveform.start_s), clipped
    )


def estimate_measurement(stored: Measurement, rounds: "Sequence[PlayedRound]") -> Estimate:
    from daq_sampler.estimation.measurement import measurement_estimate

    assert stored.config.measure
    result = measurement_estimate(rounds, stored.config.measure, stored.conclusion)
    if not stored.complete:
        unfinished = f"The measurement is unfinished after round {len(rounds)}. {stored.reason}"
        result = replace(
            result, warnings=(DaqWarning(INCOMPLETE, unfinished, "Go on with --resume."), *result.warnings)
        )
    return _with_peak_warnings(result)


def _with_peak_warnings(result: Estimate) -> Estimate:
    """Once, from all the lines together."""
    others = tuple(warning for warning in result.warnings if warning.code != "unresolved-peak")
    return result if result.plain else replace(result, warnings=others + unresolved_peak_warnings(result))


def _check_no_options(stored: Measurement, config: object, tones_hz: object, options: ImportOptions | None) -> None:
    if config or tones_hz or options not in (None, ImportOptions()):
        raise InputError(
            f"{stored.path} holds a measurement, whose rounds each have their own tones and config. "
            "Leave out --config, --frequencies-hz and the options for data files."
        )


def _estimate_one(loaded: _Loaded, *, plain: bool, robust: bool) -> Estimate:
    recording = loaded.recording
    if plain and len(recording.setup.frequencies_hz) <= MAX_TONES:
        result = plain_estimate(recording)
    else:
        from daq_sampler.estimation.default import default_estimate, fft_estimate  # brings in scipy

        with threads_for(len(recording.setup.frequencies_hz)):
            result = fft_estimate(recording) if plain else default_estimate(recording, loaded.nuisance, robust=robust)
    if not len(result.frequencies_hz) and recording.setup.origin == "imported":
        raise InputError(f"{loaded.name}: {' '.join([*map(str, result.warnings), *loaded.notes])}")
    warnings = recording.warnings + result.warnings + target_warnings(result, None if plain else loaded.target)
    return replace(result, complete=recording.complete, warnings=warnings, notes=loaded.notes + result.notes)


def _sources(source: Any) -> list[Any]:
    if not isinstance(source, list | tuple):
        return [source]
    if not source:
        raise InputError("source: the list is empty. Give at least one run.")
    are_arrays = not any(isinstance(item, str | os.PathLike | Run | Samples) for item in source)
    if are_arrays and len(source) == 3 and not any(isinstance(item, tuple) and len(item) == 3 for item in source):
        return [tuple(source)]
    paths = [Path(item).resolve() for item in source if isinstance(item, str | os.PathLike)]
    if twice := [path for path in paths if paths.count(path) > 1]:
        raise InputError(f"{twice[0]} is there twice, which would make it seem more accurate. List each run once.")
    return list(source)


def _load(source: Any, options: ImportOptions | None) -> _Loaded:
    if isinstance(source, str | os.PathLike):
        data = read_data(Path(source), options or ImportOptions())
        setup = data.setup or Setup((), data.channels)
        recording = Recording(setup, len(data.samples), _blocks(data.samples), data.complete, data.warnings)
        return _Loaded(str(source), recording, data.nuisance, data.notes, data.configured_hz)
    if options not in (None, ImportOptions()):
        raise InputError(
            "Columns, units and separators are options for data files only. Leave them out for this source."
        )
    if isinstance(source, Run):
        return _from_run(source)
    samples = _in_order(source if isinstance(source, Samples) else _from_arrays(source))
    channels = samples.values.shape[1]
    if not 2 <= channels <= MAX_OUTPUTS + 1:
        raise InputError(f"source: there are {channels:,} channels. Give the input and 1 to {MAX_OUTPUTS} outputs.")
    return _Loaded("source", Recording(Setup((), default_channels(channels - 1)), len(samples), _blocks(samples)))


def _from_run(run: Run) -> _Loaded:
    recording, config = run.recording, run.config
    if run.setup.origin == "hardware" and config.driver.kind == "serial" and run.device.get("protocol") == "1":
        reason = (
            "it was taken with the Arduino firmware of protocol 1, which can store readings from the wrong instants"
        )
        doubt = unreliable("This run", reason, "Update the board with 'daq-sampler firmware', and measure again.")
        recording = replace(recording, warnings=(*recording.warnings, doubt))
    target = config.estimation.stop_at_uncertainty
    return _Loaded(str(run.path), recording, config.nuisance, (), config.excitation.tones_hz, target)


def _from_arrays(source: Any) -> Samples:
    try:
        if not isinstance(source, tuple) or any(np.iscomplexobj(array) for array in source):
            raise TypeError(f"it is a {type(source).__name__} that does not hold real arrays")
        t, u, y = (
            np.ma.filled(np.ma.asarray(array, dtype=np.float64), np.nan) for array in (_seconds(source[0]), *source[1:])
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"source: {error}. Give a file, a Run, Samples, or arrays (t, u, y).") from error
    if t.ndim != 1 or u.shape != t.shape or y.ndim > 2 or y.shape[:1] != t.shape:
        raise InputError(
            f"source: t, u and y have shapes {t.shape}, {u.shape} and {y.shape}. "
            "They need one row for each sample, and y a column for each output."
        )
    return Samples.of(t, np.column_stack([u, y]))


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


def _checked_tones(frequencies_hz: ArrayLike) -> tuple[float, ...]:
    try:
        tones = np.sort(np.asarray(frequencies_hz, dtype=np.float64).ravel())
    except (TypeError, ValueError) as error:
        raise InputError(f"frequencies_hz: {error}. Give a list of numbers.") from error
    if not len(tones):
        raise InputError("frequencies_hz: there are 0 tones. Give at least one, or leave it out to have them found.")
    if len(outside := tones[~((tones >= 1e-12) & (tones <= 1e12))]):
        raise InputError(
            f"frequencies_hz: {outside[0]:g} is not between 1e-12 and 1e12 Hz. "
            "List the tones only; for G(0), give a config with an offset."
        )
    if len(twice := tones[1:][np.diff(tones) <= 1e-12 * tones[1:]]):
        raise InputError(f"frequencies_hz: {twice[0]:g} is there twice. List each tone once.")
    return tuple(tones.tolist())


def _configured(loaded: _Loaded, config: "Config") -> _Loaded:
    loaded = replace(loaded, nuisance=config.nuisance).with_setup(has_offset=config.excitation.offset != 0)
    if config.excitation.tones_hz not in ((), loaded.configured_hz):
        loaded = _with_tones(loaded, config.excitation.tones_hz)
    if config.estimation.input == "measured" or not loaded.recording.setup.input_measured:
        return loaded
    if loaded.recording.setup.origin != "imported":
        from daq_sampler.estimation.nuisance.staircase import with_commanded_input

        loaded = replace(loaded, recording=with_commanded_input(loaded.recording))
    return loaded.with_setup(input_measured=False)


def _with_tones(loaded: _Loaded, tones_hz: tuple[float, ...]) -> _Loaded:
    return loaded.with_setup(frequencies_hz=tones_hz)


def _with_found_tones(loaded: _Loaded) -> _Loaded:
    from daq_sampler.estimation.tone_detection import find_tones

    try:
        found_hz = find_tones(loaded.recording)
    except InputError as error:
        raise InputError(" ".join([f"{loaded.name}: {error}", *loaded.notes])) from error
    few = len(found_hz) <= _MOST_TONES_LISTED
    which = (
        listed(found_hz, len(found_hz)) if few else f"{len(found_hz):,} from {found_hz[0]:.6g} to {found_hz[-1]:.6g}"
    )
    note = f"Tones found in the input: {which} Hz."
    return replace(loaded, notes=(*loaded.notes, note)).with_setup(frequencies_hz=found_hz)
