"""Samples from a run, a data file or arrays, ready for the estimator."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from daq_sampler.blas import threads_for
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.limits import MAX_INPUTS, MAX_OUTPUTS, MAX_TONES
from daq_sampler.data.samples import MISSED, Channel, Samples, default_channels, has_reference, input_count
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import InputError
from daq_sampler.estimation.line_warnings import listed, unreliable
from daq_sampler.estimation.live_checks import target_warnings
from daq_sampler.estimation.numerics.grids import nearest
from daq_sampler.estimation.numerics.rotations import slices
from daq_sampler.estimation.plain import plain_estimate
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.result import Estimate
from daq_sampler.estimation.unexplained import unexplained_warnings
from daq_sampler.formats.imports import ImportOptions, read_data
from daq_sampler.runfile.reader import Run

if TYPE_CHECKING:
    from daq_sampler.config.schema import Config

_BLOCK_ROWS = 1 << 16
_MOST_TONES_LISTED = 60
_SAME_TONE_CYCLES = 0.1  # over the record
_IDLE_INPUT = 0.03  # of the largest input's rms, in the same unit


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

    def with_setup(self, **changes: Any) -> "Loaded":
        return replace(self, recording=replace(self.recording, setup=replace(self.recording.setup, **changes)))

    def of_channels(self, names: Sequence[str]) -> "Loaded":
        """The first as the input, and the others as outputs."""
        known = [channel.name for channel in self.recording.setup.channels]
        recording = self.recording.of_channels([known.index(name) for name in names])
        channels = tuple(Channel(each.name, each.unit) for each in recording.setup.channels)
        return replace(self, recording=recording, unused=()).with_setup(channels=channels)


def estimate_loaded(loaded: Loaded, *, plain: bool, robust: bool) -> Estimate:
    """Every other channel over the first."""
    recording = loaded.recording
    if plain and len(recording.setup.frequencies_hz) <= MAX_TONES:
        result = plain_estimate(recording)
    else:
        from daq_sampler.estimation.default import default_estimate, fft_estimate  # brings in scipy

        with threads_for(len(recording.setup.frequencies_hz)):
            result = fft_estimate(recording) if plain else default_estimate(recording, loaded.nuisance, robust=robust)
    if not len(result.frequencies_hz) and recording.setup.origin == "imported":
        raise InputError(f"{loaded.name}: {' '.join([*map(str, result.warnings), *loaded.notes])}")
    result = result.without_reference()
    unexplained = () if plain else unexplained_warnings(result, loaded.unused)
    warnings = (
        recording.warnings + unexplained + result.warnings + target_warnings(result, None if plain else loaded.target)
    )
    return replace(result, complete=recording.complete, warnings=warnings, notes=loaded.notes + result.notes)


def load(source: Any, options: ImportOptions | None) -> Loaded:
    if isinstance(source, str | os.PathLike):
        data = read_data(Path(source), options or ImportOptions())
        setup = data.setup or Setup((), data.channels)
        recording = Recording(setup, len(data.samples), _blocks(data.samples), data.complete, data.warnings)
        return Loaded(str(source), recording, data.nuisance, data.notes, data.configured_hz, unused=data.unused)
    if options not in (None, ImportOptions()):
        raise InputError(
            "Columns, units and separators are options for data files only. Leave them out for this source."
        )
    if isinstance(source, Run):
        return from_run(source)
    samples, inputs = (source, 1) if isinstance(source, Samples) else _from_arrays(source)
    samples, channels = _in_order(samples), samples.values.shape[1]
    if not 1 <= channels - inputs <= MAX_OUTPUTS or not 1 <= inputs <= MAX_INPUTS:
        raise InputError(
            f"source: there are {channels:,} channels. Give 1 to {MAX_INPUTS} inputs and 1 to {MAX_OUTPUTS} outputs."
        )
    return Loaded(
        "source", Recording(Setup((), default_channels(channels - inputs, inputs)), len(samples), _blocks(samples))
    )


def from_run(run: Run) -> Loaded:
    recording, config = run.recording, run.config
    if run.setup.origin == "hardware" and config.driver.kind == "serial" and run.device.get("protocol") == "1":
        reason = (
            "it was taken with the Arduino firmware of protocol 1, which can store readings from the wrong instants"
        )
        doubt = unreliable("This run", reason, "Update the board with 'daq-sampler firmware', and measure again.")
        recording = replace(recording, warnings=(*recording.warnings, doubt))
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
        raise InputError(f"source: {error}. Give a file, a Run, Samples, or arrays (t, u, y).") from error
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


def _configured(loaded: Loaded, config: "Config") -> Loaded:
    loaded = replace(loaded, nuisance=config.nuisance).with_setup(has_offset=config.excitation.offset != 0)
    if config.excitation.tones_hz not in ((), loaded.configured_hz):
        loaded = _with_tones(loaded, config.excitation.tones_hz)
    if config.estimation.input == "measured" or not loaded.recording.setup.input_measured:
        return loaded
    if loaded.recording.setup.origin != "imported":
        from daq_sampler.estimation.nuisance.staircase import with_commanded_input

        loaded = replace(loaded, recording=with_commanded_input(loaded.recording))
    return loaded.with_setup(input_measured=False)


def _with_tones(loaded: Loaded, tones_hz: tuple[float, ...]) -> Loaded:
    return loaded.with_setup(frequencies_hz=tones_hz)


def with_tones_known(
    loaded: Loaded, config: "Config | None", frequencies_hz: ArrayLike | None, earlier_hz: tuple[float, ...] = ()
) -> Loaded:
    """Tones found anew in each run would differ a little, and so not be combined: those `earlier_hz` are used again."""
    if config is not None and frequencies_hz is not None:
        raise InputError("frequencies_hz: a config names the tones too. Give one or the other.")
    loaded = _configured(loaded, config) if config else loaded
    loaded = loaded if frequencies_hz is None else _with_tones(loaded, _checked_tones(frequencies_hz))
    if loaded.recording.setup.frequencies_hz:
        return loaded
    if earlier_hz and input_count(loaded.recording.setup.channels) == 1:
        return _with_tones(loaded, earlier_hz)
    try:
        found_hz = _found_tones(loaded.recording, earlier_hz)
    except InputError as error:
        raise InputError(" ".join([f"{loaded.name}: {error}", *loaded.notes])) from error
    few = len(found_hz) <= _MOST_TONES_LISTED
    which = (
        listed(found_hz, len(found_hz)) if few else f"{len(found_hz):,} from {found_hz[0]:.6g} to {found_hz[-1]:.6g}"
    )
    note = f"Tones found in the input: {which} Hz."
    return replace(loaded, notes=(*loaded.notes, note)).with_setup(frequencies_hz=found_hz)


def _found_tones(recording: Recording, earlier_hz: tuple[float, ...]) -> tuple[float, ...]:
    """In the reference if there is one, since feedback takes some tones out of the input; or else in every input."""
    from daq_sampler.estimation.tone_detection import find_tones

    channels = recording.setup.channels
    if has_reference(channels):
        return find_tones(recording.of_channels([len(channels) - 1, 0]))
    if (inputs := input_count(channels)) == 1:
        return find_tones(recording)
    excerpt, known_hz = Excerpt(recording), np.array(earlier_hz)
    sizes = np.array([np.std(excerpt.channel(k)[1]) for k in range(inputs)])
    found_hz: set[float] = set()
    for k in np.argsort(-sizes).tolist():
        if sizes[k] < _IDLE_INPUT * max(sizes[j] for j in range(inputs) if channels[j].unit == channels[k].unit):
            continue
        with suppress(InputError):
            tones_hz = np.array(find_tones(recording.of_channels([k, inputs])))
            if len(known_hz):
                same_hz = known_hz[nearest(known_hz, tones_hz)]
                is_same = np.abs(same_hz - tones_hz) * np.ptp(excerpt.channel(k)[0]) < _SAME_TONE_CYCLES
                tones_hz = np.where(is_same, same_hz, tones_hz)
            found_hz, known_hz = found_hz | set(tones_hz.tolist()), np.union1d(known_hz, tones_hz)
    return tuple(sorted(found_hz)) or find_tones(recording)
