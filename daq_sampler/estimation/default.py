"""From a recording to its estimate: by the short path if it is even and periodic, and by least squares if not."""

from dataclasses import replace

from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.limits import MAX_TONES
from daq_sampler.data.setup import Recording
from daq_sampler.errors import InputError
from daq_sampler.estimation.clipping import with_clipping_flagged
from daq_sampler.estimation.even_stamps import even_instants
from daq_sampler.estimation.line_warnings import unreliable
from daq_sampler.estimation.readings import Tally
from daq_sampler.estimation.spectral import PeriodicRecord, find_periodic, periodic_estimate, steady_estimate
from daq_sampler.estimation.tones.general import general_estimate
from daq_sampler.phrases import duration
from daq_sampler.response.estimate import Estimate


def needs_least_squares(recording: Recording, stated: NuisanceSection, robust: bool) -> bool:
    """Only it can leave out spikes, fit stated terms or undo a DAC's staircase."""
    return robust or stated != NuisanceSection() or recording.setup.hold is not None


def default_estimate(
    recording: Recording, stated: NuisanceSection, *, robust: bool = False, short_path: bool = True
) -> Estimate:
    """The short path takes G to be smooth from line to line, which the ratio of two inputs need not be."""
    notes, warnings = [], []
    recording, input_is_clipped = with_clipping_flagged(recording)
    if input_is_clipped:
        reason = "the input rests at its limit, and those readings are left out as if only its converter had clipped"
        warnings.append(
            unreliable("G", reason, "If the plant itself got the limited signal, use 'daq-sampler estimate --plain'.")
        )
    if even := even_instants(recording):
        recording = even.recording
        notes.append(
            f"The samples are taken as evenly spaced, at {1 / even.step_s:.7g} Hz. Their time stamps are off by up to "
            f"{duration(even.most_moved_s)}."
        )
    may_be_short = short_path and not needs_least_squares(recording, stated, robust)
    fits_least_squares = len(recording.setup.frequencies_hz) <= MAX_TONES
    periodic = _periodic(recording) if may_be_short or not fits_least_squares else None
    if periodic and periodic.frequencies_hz != recording.setup.frequencies_hz:
        recording = replace(recording, setup=replace(recording.setup, frequencies_hz=periodic.frequencies_hz))
        notes.append(f"The tones are taken as exact harmonics of the input's period, {periodic.period_s:.7g} s.")
    if periodic and (result := steady_estimate(periodic)):
        result = _with_tally(result, recording)
    else:
        result = general_estimate(recording, stated, robust=robust)
        if periodic and periodic.bins.crowded.any() and not result.warnings:
            # What the short path saw lies among the lines, where only their smoothness shows it.
            result = _with_tally(periodic_estimate(periodic), recording)
    return replace(result, notes=(*notes, *result.notes), warnings=(*result.warnings, *warnings))


def fft_estimate(recording: Recording) -> Estimate:
    """What --plain gives where there are too many tones for least squares."""
    periodic = _periodic(even.recording if (even := even_instants(recording)) else recording)
    assert periodic
    return _with_tally(periodic_estimate(periodic, plain=True), recording)


def _periodic(recording: Recording) -> PeriodicRecord | None:
    periodic, tones = find_periodic(recording), len(recording.setup.frequencies_hz)
    if periodic is None and tones > MAX_TONES:
        raise InputError(
            f"frequencies_hz: there are {tones:,} tones, and more than {MAX_TONES:,} need even sampling and at least "
            "one whole period. Check the tones and the times, or use fewer tones."
        )
    return periodic


def _with_tally(result: Estimate, recording: Recording) -> Estimate:
    tally = Tally(recording.setup)
    for block in recording.blocks():
        tally.add(block)
    return replace(result, warnings=(*tally.warnings(), *result.warnings))
