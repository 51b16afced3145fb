"""The methods, and the rule that chooses one from how a record was taken. It never looks at what a method finds.

The rule costs a few FFTs of the input.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.config.problems import suggestion
from daq_sampler.data.limits import MAX_TONES
from daq_sampler.errors import InputError
from daq_sampler.estimation.prepare import Prepared
from daq_sampler.estimation.spectral.line_spectra import input_slip
from daq_sampler.estimation.spectral.record import share_on_lines
from daq_sampler.thresholds import ENOUGH_LINES, NEGLIGIBLE

Method: TypeAlias = Literal["auto", "tones", "spectral"]

_MANY_TONES = 200  # with more, the tones method's search for further terms may take minutes
_LEAST_ON_LINES = 0.75  # of the input's power; a slip of whole cycles leaves too little there to be measured
_MOST_SLIP = 0.01  # of the input; beyond it, fitting the clock is worth even that


@dataclass(frozen=True)
class MethodOptions:
    method: Method = "auto"
    plain: bool = False
    robust: bool = False
    stated: NuisanceSection = field(default_factory=NuisanceSection)

    def __post_init__(self) -> None:
        if self.method not in (known := get_args(Method)):
            raise InputError(f"method: there is no method {self.method!r}. {suggestion(str(self.method), known)}")
        if self.plain and self.robust:
            raise InputError("robust: plain least squares keeps every sample. Give --plain or --robust, not both.")


class Choice(NamedTuple):
    method: Literal["tones", "spectral"]
    reason: str


def choose(prepared: Prepared, options: MethodOptions) -> Choice:
    """Raises if the method that is asked for, or the only one that takes so many tones, does not suit the record."""
    tones = len(prepared.recording.setup.frequencies_hz)
    if prepared.recording.is_broadband:
        told = {"plain": options.plain, "robust": options.robust, "nuisance": options.stated != NuisanceSection()}
        if name := next((name for name, is_given in told.items() if is_given), None):
            raise InputError(
                f"{name}: that is for an input of tones, and this one is broadband ({prepared.recording.excitation}). "
                "Leave it out, or give the tones with --frequencies-hz."
            )
        return Choice("spectral", "the input is broadband")
    if options.method == "tones":
        if tones > MAX_TONES:
            raise InputError(f"method: tones takes {MAX_TONES:,} at most, and there are {tones:,}. Use spectral.")
        return Choice("tones", "it was asked for")
    if options.method == "spectral":
        if lack := _lack_for_spectral(prepared, options):
            raise InputError(f"method: spectral cannot be used, as {lack}. Use --method tones.")
        return Choice("spectral", "it was asked for")
    if tones > MAX_TONES:
        if lack := _lack_for_spectral(prepared, MethodOptions(plain=options.plain)):  # stated terms get a warning
            raise InputError(
                f"frequencies_hz: there are {tones:,} tones, and more than {MAX_TONES:,} need the spectral method, but "
                f"{lack}. Check the tones and the times, or use fewer tones."
            )
        return Choice("spectral", "there are too many tones for least squares")
    if options.plain and tones <= _MANY_TONES:
        return Choice("tones", "plain least squares was asked for")
    if reason := _lack_for_spectral(prepared, options) or _advantage_of_tones(prepared, options):
        return Choice("tones", reason)
    return Choice("spectral", "the record is evenly sampled and periodic, with enough lines")


def _lack_for_spectral(prepared: Prepared, options: MethodOptions) -> str | None:
    if not options.plain and options.stated != NuisanceSection():
        return "there are terms under [nuisance] to fit"
    if not options.plain and prepared.recording.setup.hold:
        return "there are a DAC's steps to fit"
    return None if prepared.periodic else "the record lacks even sampling and at least one whole period"


def _advantage_of_tones(prepared: Prepared, options: MethodOptions) -> str | None:
    periodic = prepared.periodic
    assert periodic
    bins, is_many = periodic.bins, len(periodic.frequencies_hz) > _MANY_TONES
    if options.plain:
        is_whole = periodic.used_share == 1 and not np.isnan(periodic.values).any()
        return None if is_whole else "plain least squares takes every sample"
    if len(bins.lines) < ENOUGH_LINES:
        return f"there are under {ENOUGH_LINES} lines, too few to check each other"
    if bins.periods == 1 and not (bins.crowded.any() or is_many):
        return "one period with gaps between its lines cannot tell noise from distortion"
    is_smeared = not is_many and share_on_lines(periodic) < _LEAST_ON_LINES
    if is_smeared or input_slip(periodic) > (_MOST_SLIP if is_many else NEGLIGIBLE):
        return "the input does not quite repeat, as with two clocks"
    return None
