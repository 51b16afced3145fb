"""From a recording to its spectra: prepare it, choose the method, and apply that."""

import logging
from collections.abc import Callable
from dataclasses import replace

from daq_sampler.blas import threads_for
from daq_sampler.data.limits import MAX_TONES
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.methods import Choice, MethodOptions, choose
from daq_sampler.estimation.prepare import prepare
from daq_sampler.estimation.spectra import Spectra
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.estimation.tones.plain import plain_spectra

_log = logging.getLogger(__name__)


def spectra_of(recording: Recording, options: MethodOptions) -> Spectra:
    tones, has_tones = len(recording.setup.frequencies_hz), not recording.is_broadband
    evens_stamps = has_tones and (options.method == "spectral" or tones > MAX_TONES or not options.plain)
    prepared = prepare(recording, plain=options.plain, evens_stamps=evens_stamps)
    choice, recording, notes = choose(prepared, options), prepared.recording, prepared.notes
    _log.info("The method for %d tones in %d samples is %s: %s.", tones, recording.count, choice.method, choice.reason)
    periodic = prepared.periodic if has_tones and (choice.method == "spectral" or not options.plain) else None
    if periodic and periodic.frequencies_hz != recording.setup.frequencies_hz:
        recording = replace(recording, setup=replace(recording.setup, frequencies_hz=periodic.frequencies_hz))
        notes += (f"The tones are taken as exact harmonics of the input's period, {periodic.period_s:.7g} s.",)
    method = _imported(choice, recording, periodic, options)
    with threads_for(tones):
        spectra = method()
    return replace(
        spectra,
        findings=(*prepared.findings, *spectra.findings),
        complete=recording.complete,
        warnings=recording.warnings,
        notes=notes,
        excitation=recording.excitation,
    )


def _imported(
    choice: Choice, recording: Recording, periodic: PeriodicRecord | None, options: MethodOptions
) -> Callable[[], Spectra]:
    """The method, ready to run. Its imports may bring in scipy, whose threads can be limited only once loaded."""
    if recording.is_broadband:
        from daq_sampler.estimation.spectral.broadband.method import broadband_spectra

        return lambda: broadband_spectra(recording)
    if choice.method == "tones" and options.plain:
        return lambda: plain_spectra(recording)
    from daq_sampler.estimation.spectral.method import spectral_spectra

    if choice.method == "spectral":
        assert periodic
        return lambda: spectral_spectra(periodic, options.stated, plain=options.plain, robust=options.robust)
    from daq_sampler.estimation.tones.method import tones_spectra

    if periodic and periodic.bins.periods > 1 and not recording.setup.hold:
        stated = options.stated
        return lambda: tones_spectra(recording, stated, options.robust, spectral_spectra(periodic, stated))
    return lambda: tones_spectra(recording, options.stated, options.robust, of_periods=None)
