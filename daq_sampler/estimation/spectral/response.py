"""From the channels' lines to G = Y/U and its covariance."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.data.limits import MAX_TONES
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.channel_findings import all_findings, noise_std
from daq_sampler.estimation.spectral.distortion import Distortion, find_distortion
from daq_sampler.estimation.spectral.findings import Findings, basic_findings
from daq_sampler.estimation.spectral.joint import shared_errors
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.estimation.spectral.scatter import ENOUGH_LINES
from daq_sampler.estimation.spectral.spectra import LineSpectra, line_spectra
from daq_sampler.response.estimate import ChannelLines, Estimate, InputNoise, widening
from daq_sampler.response.planar import covariance_along

_SAMPLES_FOR_EACH_TONE = 4
_LEAST_USED_SHARE = 0.8  # of the samples: least squares on them all then has over a tenth less error
_MOST_DIRECT_TERMS = 1 << 20


def periodic_estimate(record: PeriodicRecord, *, plain: bool = False) -> Estimate:
    """G at the record's lines, whatever the record holds. With `plain`, the bare FFT ratio with white noise."""
    return _analyse(record, plain)[0]


def steady_estimate(record: PeriodicRecord) -> Estimate | None:
    """As `periodic_estimate`, but None where least squares with a model of the faults has room and would do better."""
    tones = len(record.frequencies_hz)
    if tones > MAX_TONES or record.samples < _SAMPLES_FOR_EACH_TONE * tones:
        return periodic_estimate(record)
    if np.isnan(record.values).any() and not record.bins.crowded.any():
        return None
    estimate, found = _analyse(record, plain=False)
    wasteful = record.used_share < _LEAST_USED_SHARE and found.settled
    # A few lines cannot check each other, so their transient, or one period of them side by side, goes unchecked.
    unchecked = tones < ENOUGH_LINES and (record.bins.crowded.any() or not found.settled)
    return (
        None if found.unsteady or ((found.disturbed or wasteful or unchecked) and not found.hidden_error) else estimate
    )


@dataclass(frozen=True, eq=False)
class _Ratio:
    """One output over the input, at the offset and then each line. Variances are E|error|^2, and not widened."""

    response: Complexes
    variance: Floats
    degrees_of_freedom: Floats
    distortion: Distortion | None
    repeating: Floats
    """The part of the variance of Y - G U that repeats in every period."""


@np.errstate(all="ignore")  # a dead input divides by zero, and the warnings below say so
def _analyse(record: PeriodicRecord, plain: bool) -> tuple[Estimate, Findings]:
    setup, spectra = record.setup, line_spectra(record, plain=plain)
    ratios = [_ratio(record, spectra, row, plain) for row in range(1, len(spectra.channels))]
    distortions = [ratio.distortion for ratio in ratios if ratio.distortion]
    found = basic_findings(record, spectra) if plain else all_findings(record, spectra, distortions)
    lines = slice(0 if setup.has_offset else 1, None)
    frequencies_hz = np.append(0.0, record.frequencies_hz)[lines]
    response = np.array([ratio.response[lines] for ratio in ratios])
    freedom = np.array([ratio.degrees_of_freedom[lines] for ratio in ratios])
    widened = np.ones(freedom.shape) if plain else widening(freedom)
    variance = widened * np.array([ratio.variance[lines] for ratio in ratios])
    # The error of a line is circular, and that of G(0) is real.
    covariance = variance[..., None, None] * np.where(frequencies_hz[:, None, None] > 0, np.eye(2) / 2, np.diag([1, 0]))
    if not np.isfinite(variance[np.isfinite(response)]).all():
        message = "There are hardly more samples than unknowns, so the uncertainty is unknown."
        found.warn("unknown-uncertainty", message, "Record two periods or more.")
        covariance[~np.isfinite(variance)] = np.nan
    if not setup.input_measured:
        covariance = covariance + covariance_along(2j * np.pi * frequencies_hz * setup.timing_std_s * response)
    source = np.where(spectra.phasors[0] == 0, np.nan, spectra.phasors[0])[lines]
    input_variance = spectra.variance[0, lines] / power(source)
    shared = spectra.with_inputs[0, 1:, lines] / power(source) - response * input_variance
    repeating = np.array([ratio.repeating[lines] for ratio in ratios])
    relative_distortion = np.sqrt(widened * repeating / power(response * source))
    relative_distortion[:, np.append(False, record.bins.crowded)[lines]] = np.nan
    tells_apart = not plain and (record.bins.periods > 1 or record.bins.odd)
    estimate = Estimate(
        frequencies_hz=frequencies_hz,
        response=response,
        covariance=covariance,
        degrees_of_freedom=freedom,
        channels=setup.channels,
        samples=record.samples,
        origin=setup.origin,
        complete=False,
        warnings=tuple(found.warnings),
        plain=plain,
        nuisance=tuple(found.nuisance),
        relative_distortion=relative_distortion if tells_apart else None,
        channel_lines=tuple(_channel_lines(record, spectra, row) for row in range(len(spectra.channels))),
        input_noise=InputNoise(widened * input_variance, widened * shared) if setup.input_measured else None,
        joint=shared_errors(record, spectra, covariance, lines),
    )
    return estimate, found


def _ratio(record: PeriodicRecord, spectra: LineSpectra, row: int, plain: bool) -> _Ratio:
    source = np.where(spectra.phasors[0] == 0, np.nan, spectra.phasors[0])
    response = spectra.phasors[row] / source
    known = np.nan_to_num(response)
    own, from_input = spectra.variance[row], power(known) * spectra.variance[0]
    cancelled = 2 * (known.conj() * spectra.with_inputs[0, row]).real
    noise = np.maximum(own + from_input - cancelled, 1e-12 * own)
    freedom = spectra.degrees_of_freedom[row]
    if not plain and record.setup.input_measured:
        # The mean by share of the variance: Satterthwaite's sum would overstate it where both come from the same bins.
        share = np.divide(from_input, own + from_input, out=np.zeros(len(own)), where=own + from_input > 0)
        inverse = (1 - share) / np.maximum(freedom, 1) + share / np.maximum(spectra.degrees_of_freedom[0], 1)
        freedom = np.where(np.isfinite(noise), 1 / inverse, 0.0)
    repeating, distortion = np.zeros(len(noise)), None
    if not plain:
        distortion = find_distortion(record.bins, spectra, row, noise[1:], freedom[1:])
        # Even-order products shift the offset about as much as they do the lowest line.
        repeating = np.append(distortion.variance[0], distortion.variance)
        noise = noise + np.append(0.0, distortion.outliers)
        freedom = np.append(freedom[0], distortion.degrees_of_freedom)
    return _Ratio(response, (noise + repeating) / power(source), freedom, distortion, repeating)


def _channel_lines(record: PeriodicRecord, spectra: LineSpectra, row: int) -> ChannelLines | None:
    phasors = spectra.phasors[row]
    if np.isnan(phasors).any():
        return None
    cycles, length_s = np.append(0, record.bins.cycles), 1 / record.bin_hz
    waveform = partial(_waveform, cycles, phasors, float(record.starts_s[0]), length_s)
    return ChannelLines(phasors, np.sqrt(spectra.variance[row]), noise_std(record, spectra, row), waveform)


def _waveform(cycles: Ints, phasors: Complexes, start_s: float, length_s: float, times_s: Floats) -> Floats:
    repeats = np.gcd.reduce(cycles)
    harmonics, angles = cycles // repeats, 2 * np.pi * ((times_s - start_s) * repeats / length_s % 1)
    values, known = np.full(len(times_s), np.nan), np.isfinite(angles)
    if len(harmonics) * len(times_s) <= _MOST_DIRECT_TERMS:
        values[known] = (np.exp(1j * np.outer(angles[known], harmonics)) @ phasors).real
        return values
    import finufft

    modes = np.zeros(2 * harmonics[-1] + 1, np.complex128)
    modes[harmonics[-1] + harmonics] = phasors
    values[known] = finufft.nufft1d2(angles[known], modes, isign=1, eps=1e-12, nthreads=1).real
    return values
