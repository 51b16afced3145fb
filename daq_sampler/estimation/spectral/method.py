"""The spectral method's lines, and the errors of Y - G U."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.samples import input_count
from daq_sampler.estimation.findings.base import Cause, Finding, Unreliable
from daq_sampler.estimation.findings.nuisance import StatedTermsLeftOut
from daq_sampler.estimation.findings.sampling import Spikes, TooFewSamples
from daq_sampler.estimation.numerics.fourier import fourier_sums
from daq_sampler.estimation.spectra import EquationErrors, Spectra, mean_freedom
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.channel_findings import ChannelReport, noise_std
from daq_sampler.estimation.spectral.distortion import find_distortion
from daq_sampler.estimation.spectral.disturbances import find_spikes
from daq_sampler.estimation.spectral.joint import shared_transient_errors
from daq_sampler.estimation.spectral.line_spectra import LineSpectra, line_spectra
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.estimation.spectral.steadiness import changes_between_periods, is_steady
from daq_sampler.response.record_fit import ChannelLines, Nuisance, RecordFit


@dataclass(frozen=True, eq=False, kw_only=True)
class _PeriodicSpectra(Spectra):
    periodic: PeriodicRecord
    lines: LineSpectra

    def equation_errors(self, output: int, inputs: Sequence[int], gains: Complexes) -> EquationErrors:
        lines, bins, known, sources = self.lines, self.periodic.bins, np.nan_to_num(gains), [*inputs]
        shared, own = lines.with_inputs[sources], lines.variance[output]
        with_inputs = shared[:, output] - np.einsum("il,jil->jl", known, shared[:, sources])
        through = np.einsum("jl,jl->l", known.conj(), shared[:, output] + with_inputs).real
        noise = np.maximum(own - through, 1e-12 * own)
        parts = np.array([own, *(power(known) * lines.variance[sources])])
        freedom = mean_freedom(parts, lines.degrees_of_freedom[[output, *sources]])
        errors = EquationErrors(
            _covariance(noise), freedom, lines.variance[sources[0]], with_inputs[0], 0 * _covariance(freedom)
        )
        if self.plain:
            return errors
        distortion = find_distortion(bins, lines, output, sources, noise[1:], freedom[1:])
        # Even-order products shift the offset about as much as they do the lowest line.
        repeating = np.append(distortion.variance[0], distortion.variance)
        variance = noise + repeating + np.append(0.0, distortion.outliers)
        report = ChannelReport.of(self.periodic, lines, output, distortion, is_steady=is_steady(lines))
        return replace(
            errors,
            covariance=_covariance(variance),
            degrees_of_freedom=np.append(freedom[0], distortion.degrees_of_freedom),
            repeating=np.where(np.append(False, bins.crowded), np.nan, repeating)
            if bins.periods > 1 or bins.odd
            else None,
            between_lines=shared_transient_errors(self.periodic, lines, output, variance),
            findings=tuple(report.findings),
            nuisance=tuple(report.nuisance),
        )


@np.errstate(all="ignore")  # what cannot be known comes out as NaN, and the findings say why
def spectral_spectra(
    record: PeriodicRecord, stated: NuisanceSection, *, plain: bool = False, robust: bool = False
) -> Spectra:
    """With `plain`: the bare DFT, and white noise."""
    setup = replace(record.setup, frequencies_hz=record.frequencies_hz)
    inputs, findings = input_count(setup.channels), list[Finding]()
    if robust:
        spikes = np.array([find_spikes(record.bins, values) for values in record.values])
        record, counts = replace(record, values=np.where(spikes, np.nan, record.values)), spikes.sum(1).tolist()
        findings += [
            Spikes(c, n, record.samples, are_left_out=True) for c, n in zip(setup.channels, counts, strict=True) if n
        ]
    lines, nuisance = line_spectra(record, inputs=inputs, plain=plain), list[Nuisance]()
    for channel, filled in zip(setup.channels, (each.filled for each in lines.channels), strict=True):
        if np.isnan(filled.variance_growth).any():
            findings.append(
                TooFewSamples(channel, len(filled.values) - filled.lost, record.samples, len(record.bins.lines))
            )
        elif not filled.determined:
            findings.append(Unreliable(channel, Cause.LONG_GAPS))
    if not plain:
        findings += [StatedTermsLeftOut(stated.tones_hz, stated.drift_order > 0)] * (stated != NuisanceSection())
        findings += changes_between_periods(record, lines, inputs)
        for row in range(inputs * setup.input_measured):
            report = ChannelReport.of(record, lines, row, None, is_steady=is_steady(lines))
            findings, nuisance = findings + report.findings, nuisance + report.nuisance
    return _PeriodicSpectra(
        setup=setup,
        samples=record.samples,
        record=RecordFit(
            tuple(_channel_lines(record, lines, row) for row in range(len(setup.channels))), tuple(nuisance)
        ),
        plain=plain,
        method="spectral",
        findings=tuple(findings),
        periodic=record,
        lines=lines,
    )


def _covariance(variances: Floats) -> Floats:
    """The error of a line is circular, and that of the offset is real."""
    shapes = np.where(np.arange(len(variances))[:, None, None] > 0, np.eye(2) / 2, np.diag([1.0, 0.0]))
    return variances[:, None, None] * shapes


def _channel_lines(record: PeriodicRecord, spectra: LineSpectra, row: int) -> ChannelLines | None:
    phasors = spectra.phasors[row]
    if np.isnan(phasors).any():
        return None
    lines_hz = np.append(0, record.bins.cycles) * record.bin_hz
    waveform = partial(_waveform, lines_hz, phasors, float(record.starts_s[0]), record.period_s)
    return ChannelLines(phasors, np.sqrt(spectra.variance[row]), noise_std(record, spectra, row), waveform)


def _waveform(lines_hz: Floats, phasors: Complexes, start_s: float, period_s: float, times_s: Floats) -> Floats:
    values, known = np.full(len(times_s), np.nan), np.isfinite(times_s)
    if known.any():
        in_period_s = (times_s[known] - start_s) % period_s
        values[known] = fourier_sums(lines_hz, phasors.conj()[:, None], in_period_s)[:, 0].real
    return values
