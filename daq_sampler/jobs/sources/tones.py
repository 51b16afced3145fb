"""The tones of loaded samples: their own, a config's, stated ones, or those found in the input."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from daq_sampler.data.samples import has_reference, input_count
from daq_sampler.data.setup import Recording
from daq_sampler.errors import InputError
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.jobs.sources.loading import Loaded
from daq_sampler.phrases import listed
from daq_sampler.response.lines import nearest

if TYPE_CHECKING:
    from daq_sampler.config.schema import Config

_MOST_TONES_LISTED = 60
_SAME_TONE_CYCLES = 0.1  # over the record
_IDLE_INPUT = 0.03  # of the largest input's rms, in the same unit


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
        from daq_sampler.estimation.tones.nuisance.staircase import with_commanded_input

        loaded = replace(loaded, recording=with_commanded_input(loaded.recording))
    return loaded.with_setup(input_measured=False)


def _with_tones(loaded: Loaded, tones_hz: tuple[float, ...]) -> Loaded:
    return loaded.with_setup(frequencies_hz=tones_hz)


def with_tones_known(
    loaded: Loaded, config: "Config | None", frequencies_hz: ArrayLike | None, earlier_hz: tuple[float, ...] = ()
) -> Loaded:
    """Tones found anew in each run would differ a little, and so not be combined: those `earlier_hz` are used again."""
    if config is not None and config.excitation.tones_hz and frequencies_hz is not None:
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
        raise loaded.refusal(str(error)) from error
    few = len(found_hz) <= _MOST_TONES_LISTED
    which = (
        listed(found_hz, len(found_hz)) if few else f"{len(found_hz):,} from {found_hz[0]:.6g} to {found_hz[-1]:.6g}"
    )
    note = f"Tones found in the input: {which} Hz."
    return replace(loaded, notes=(*loaded.notes, note), found_hz=found_hz).with_setup(frequencies_hz=found_hz)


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
