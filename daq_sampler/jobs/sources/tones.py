"""The tones of loaded samples: their own, a config's, stated ones, or those found in the input."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from daq_sampler.errors import InputError
from daq_sampler.estimation.commanded import with_commanded_input
from daq_sampler.jobs.sources.loading import Loaded
from daq_sampler.phrases import listed

if TYPE_CHECKING:
    from daq_sampler.config.schema import Config

_MOST_TONES_LISTED = 60
_IN_WORDS = {
    "sweep": "a sweep",
    "noise": "noise, or some other broadband signal",
    "binary": "a binary signal",
    "impact": "one impact or several",
    "step": "a step",
    "stepped sine": "a stepped sine",
}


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
        loaded = loaded.with_setup(frequencies_hz=config.excitation.tones_hz)
    if config.estimation.input == "measured" or not loaded.recording.setup.input_measured:
        return loaded
    if loaded.recording.setup.origin != "imported":
        loaded = replace(loaded, recording=with_commanded_input(loaded.recording))
    return loaded.with_setup(input_measured=False)


def with_tones_known(
    loaded: Loaded, config: "Config | None", frequencies_hz: ArrayLike | None, *, needs_tones: bool = False
) -> Loaded:
    """Or with the kind of its input, if that has none."""
    if config is not None and config.excitation.tones_hz and frequencies_hz is not None:
        raise InputError("frequencies_hz: a config names the tones too. Give one or the other.")
    loaded = _configured(loaded, config) if config else loaded
    loaded = loaded if frequencies_hz is None else loaded.with_setup(frequencies_hz=_checked_tones(frequencies_hz))
    if loaded.recording.setup.frequencies_hz:
        return loaded
    from daq_sampler.estimation.excitation import recognise, tones_in  # brings in scipy

    try:
        excitation, found_hz, tolerance_hz = (tones_in if needs_tones else recognise)(loaded.recording)
    except InputError as error:
        raise loaded.refusal(str(error)) from error
    loaded = replace(loaded, recording=replace(loaded.recording, excitation=excitation))
    if not found_hz:
        return replace(loaded, notes=(*loaded.notes, f"The input is {_IN_WORDS[excitation]}."))
    few = len(found_hz) <= _MOST_TONES_LISTED
    which = (
        listed(found_hz, len(found_hz)) if few else f"{len(found_hz):,} from {found_hz[0]:.6g} to {found_hz[-1]:.6g}"
    )
    note = f"Tones found in the input: {which} Hz."
    return replace(loaded, notes=(*loaded.notes, note), tone_tolerance_hz=tolerance_hz).with_setup(
        frequencies_hz=found_hz
    )
