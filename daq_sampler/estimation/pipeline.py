"""From a recording to its spectra: prepare it, choose the method, and apply that."""

import logging
from dataclasses import replace
from functools import partial

from daq_sampler.blas import threads_for
from daq_sampler.data.limits import MAX_TONES
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.methods import MethodOptions, choose
from daq_sampler.estimation.prepare import Prepared, prepare
from daq_sampler.estimation.spectra import Spectra
from daq_sampler.estimation.tones.plain import plain_spectra

_log = logging.getLogger(__name__)


def spectra_of(recording: Recording, options: MethodOptions) -> Spectra:
    if recording.is_broadband:
        return _of_broadband(recording, options)
    tones = len(recording.setup.frequencies_hz)
    needs_even_stamps = options.method == "spectral" or tones > MAX_TONES
    prepared = prepare(recording, plain=options.plain, evens_stamps=needs_even_stamps or not options.plain)
    choice, recording, notes = choose(prepared, options), prepared.recording, prepared.notes
    _log.info("The method for %d tones in %d samples is %s: %s.", tones, recording.count, choice.method, choice.reason)
    periodic = prepared.periodic if choice.method == "spectral" or not options.plain else None
    if periodic and periodic.frequencies_hz != recording.setup.frequencies_hz:
        recording = replace(recording, setup=replace(recording.setup, frequencies_hz=periodic.frequencies_hz))
        notes += (f"The tones are taken as exact harmonics of the input's period, {periodic.period_s:.7g} s.",)
    # The imports bring in scipy, which has to be loaded before its threads can be limited.
    if choice.method == "spectral":
        from daq_sampler.estimation.spectral.method import spectral_spectra

        assert periodic
        method = partial(spectral_spectra, periodic, options.stated, plain=options.plain, robust=options.robust)
    elif options.plain:
        method = partial(plain_spectra, recording)
    else:
        from daq_sampler.estimation.spectral.method import spectral_spectra
        from daq_sampler.estimation.tones.method import tones_spectra

        repeats = periodic and periodic.bins.periods > 1 and not recording.setup.hold
        of_periods = spectral_spectra(periodic, options.stated) if periodic and repeats else None
        method = partial(tones_spectra, recording, options.stated, robust=options.robust, of_periods=of_periods)
    with threads_for(tones):
        spectra = method()
    return _with_origin(spectra, prepared, notes)


def _of_broadband(recording: Recording, options: MethodOptions) -> Spectra:
    from daq_sampler.estimation.spectral.broadband.method import broadband_spectra

    prepared = prepare(recording, evens_stamps=False)
    choice = choose(prepared, options)
    _log.info("The method for %d samples is %s: %s.", recording.count, choice.method, choice.reason)
    with threads_for(0):
        return _with_origin(broadband_spectra(prepared.recording), prepared, prepared.notes)


def _with_origin(spectra: Spectra, prepared: Prepared, notes: tuple[str, ...]) -> Spectra:
    recording = prepared.recording
    return replace(
        spectra,
        findings=(*prepared.findings, *spectra.findings),
        complete=recording.complete,
        warnings=recording.warnings,
        notes=notes,
        excitation=recording.excitation,
    )
