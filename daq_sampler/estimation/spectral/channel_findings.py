"""What a channel holds beside its lines, as findings and nuisance terms."""

import math
from collections.abc import Sequence
from typing import Literal, Self

import numpy as np

from daq_sampler.arrays import Ints
from daq_sampler.estimation.findings.base import Cause, Finding, Unreliable
from daq_sampler.estimation.findings.nuisance import (
    ColouredNoise,
    Distorted,
    Drifting,
    OutlyingLines,
    StrayTones,
    Unsettled,
)
from daq_sampler.estimation.findings.sampling import Spikes
from daq_sampler.estimation.mains import is_mains
from daq_sampler.estimation.spectral.bins import power, signal_of
from daq_sampler.estimation.spectral.distortion import FEWEST_LINES, Distortion
from daq_sampler.estimation.spectral.disturbances import OtherTone, has_bursts, other_tones
from daq_sampler.estimation.spectral.line_spectra import LineSpectra
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.estimation.spectral.transients import Transient
from daq_sampler.response.record_fit import Nuisance
from daq_sampler.thresholds import ENOUGH_LINES

_COLOURED = 4.0  # the highest noise power at a line over the lowest
_MOST_PRODUCTS_LISTED = 4
_OFF_HARMONIC = 0.1  # bins
_DRIFT_BINS, _DRIFTING = 3, 0.25  # drift is slow, and covers this much of its range late in the record
_UNCHECKED_SHARE = 0.05  # of a residual's variance: a model that leaves less has simply passed through the line
_BEYOND_DISTORTION = 100.0


def noise_std(record: PeriodicRecord, spectra: LineSpectra, row: int) -> float:
    """Of single readings, without the lines and the transient."""
    channel, bins = spectra.channels[row], record.bins
    if row == 0 and not record.setup.input_measured:
        return 0.0
    residual = channel.spectrum - channel.transient.spectrum if channel.transient else channel.spectrum
    if channel.transient and len(bins.near) < len(bins.free):
        residual = channel.free.residual
    else:
        residual = residual[bins.unexcited]
    return math.sqrt(power(residual).mean() * bins.length * record.stretches / 4) if len(residual) else math.nan


class ChannelReport:
    def __init__(self, record: PeriodicRecord, spectra: LineSpectra, row: int) -> None:
        self._record, self._spectra, self._row = record, spectra, row
        self._channel, self._named = spectra.channels[row], record.setup.channels[row]
        self.findings: list[Finding] = []
        self.nuisance: list[Nuisance] = []

    @classmethod
    def of(
        cls, record: PeriodicRecord, spectra: LineSpectra, row: int, distortion: Distortion | None, *, is_steady: bool
    ) -> Self:
        """An output has a `distortion`. Tones that are not steady leak, which would pass for all else."""
        report = cls(record, spectra, row)
        if np.isnan(spectra.phasors[row]).any():
            return report
        if distortion and (is_steady or distortion.doubles_a_variance):
            report._distortion(distortion)
        if is_steady:
            report._tones(distortion)
            if transient := report._channel.transient:
                report._transient(transient)
            if has_bursts(record.bins, report._channel):
                report.findings.append(Spikes(report._named, None))
                # With a transient that outlasts half a period, they are what a step leaves.
                if any((term.time_constant_s or 0) > record.period_s / 2 for term in report.nuisance):
                    report.findings.append(Unreliable(report._named, Cause.CHANGE))
            if not report.findings:  # each of those colours the spectrum too
                report._colour()
        report.nuisance.sort(key=lambda term: -term.amplitude)
        return report

    def _distortion(self, distortion: Distortion) -> None:
        if self._products_are_hum(distortion):
            return
        self.nuisance += self._terms("distortion", self._at_bins(distortion.product_bins)[:_MOST_PRODUCTS_LISTED])
        if distortion.doubles_a_variance:
            size = math.sqrt(distortion.variance.sum())
            self.nuisance.append(Nuisance(self._named.name, "distortion", 0.0, size, product="on the lines"))
            signal = float(np.linalg.norm(self._spectra.phasors[self._row, 1:])) or 1.0
            self.findings.append(Distorted(self._named, size / signal))
            if len(self._record.frequencies_hz) < FEWEST_LINES:
                self.findings.append(Unreliable(self._named, Cause.PRODUCTS_ON_LINES))
        elif distortion.is_found or distortion.may_be_noise:
            self.findings.append(Distorted(self._named, may_be_noise=not distortion.is_found))

    def _products_are_hum(self, distortion: Distortion) -> bool:
        """Round tones have products at the mains frequencies, but a nonlinearity would not make only those."""
        products_hz = distortion.product_bins * self._record.bin_hz
        return len(products_hz) > 0 and all(map(is_mains, products_hz)) and not distortion.doubles_a_variance

    def _tones(self, distortion: Distortion | None) -> None:
        bins, tones = self._record.bins, other_tones(self._record.bins, self._channel)
        outliers = distortion.outliers.copy() if distortion else np.zeros(len(bins.lines))
        # Distortion has heavier tails than noise.
        limit = self._channel.floor**2 + (_BEYOND_DISTORTION * distortion.variance if distortion else 0.0)
        if distortion:
            if bins.periods == 1 and distortion.is_found:
                tones = [tone for tone in tones if abs(tone.bin - round(tone.bin)) > _OFF_HARMONIC]
            tones += self._at_bins(distortion.tone_bins)
            tones += self._at_bins(distortion.product_bins) if self._products_are_hum(distortion) else []
        if self._channel.crowded:
            outliers[bins.crowded] = self._channel.crowded.outliers
        if terms := self._terms("tone", sorted(tones, key=lambda tone: -tone.amplitude)):
            self.nuisance += terms
            self.findings.append(StrayTones(self._named, terms, are_fitted=False))
        if np.any(outliers > limit):
            self.findings.append(OutlyingLines(self._named, np.array(self._record.frequencies_hz)[outliers > limit]))

    def _transient(self, transient: Transient) -> None:
        record, crowded = self._record, self._channel.crowded
        signal = signal_of(transient.spectrum, np.arange(len(transient.spectrum)), record.bins.length)
        signal *= record.stretches
        powers, peak = power(transient.spectrum), float(np.abs(signal).max())
        if peak <= self._channel.floor:
            return
        if crowded and crowded.transient:
            unchecked = crowded.shares < _UNCHECKED_SHARE
            if len(unchecked) < ENOUGH_LINES or unchecked[0] or unchecked[-1] or np.any(unchecked[1:] & unchecked[:-1]):
                self.findings.append(Unreliable(self._named, Cause.UNCHECKED_TRANSIENT))
        if transient.lingers:
            still_moves = np.ptp(signal[len(signal) // 2 : -len(signal) // 10]) > _DRIFTING * np.ptp(signal)
            if still_moves and powers[: _DRIFT_BINS + 1].sum() > powers.sum() / 2:
                size = float(np.subtract(*np.quantile(signal, (0.98, 0.02)))) / record.stretches
                self.nuisance.append(Nuisance(self._named.name, "drift", 0.0, size))
                self.findings.append(Drifting(self._named, size))
                return
            if any(term.kind == "tone" for term in self.nuisance):  # which is what lingers
                return
        # The energy of a decay has half gone after 0.35 time constants.
        energy = np.cumsum(signal**2)
        time_constant_s = (np.searchsorted(energy, energy[-1] / 2) + 0.5) * record.step_s * 2 / math.log(2)
        ringing_hz = float(np.argmax(powers) * record.bin_hz)
        self.nuisance.append(Nuisance(self._named.name, "transient", ringing_hz, peak, float(time_constant_s)))
        if np.any(power(transient.at_lines.values[1:]) > self._spectra.variance[self._row, 1:]):
            negligible = np.fmax(noise_std(record, self._spectra, self._row), self._channel.floor) / 10
            self.findings.append(Unsettled(self._named, self.nuisance[-1:], negligible, 1 / record.bin_hz))

    def _colour(self) -> None:
        levels, freedom = self._spectra.noise.variance[self._row, 1:], self._spectra.noise.degrees_of_freedom[self._row]
        if np.isnan(levels).any() or noise_std(self._record, self._spectra, self._row) <= self._channel.floor:
            return
        # Levels from few bins differ by chance: four standard errors of their logarithm each way.
        margins = np.exp(4 * np.sqrt(2 / freedom[1:]))
        if np.max(levels / margins) > _COLOURED * np.min(levels * margins):
            self.findings.append(ColouredNoise(self._named, self._record.frequencies_hz[int(np.argmax(levels))]))

    def _at_bins(self, at: Ints) -> list[OtherTone]:
        sizes = np.abs(self._channel.spectrum[at])
        return [OtherTone(float(at[k]), float(sizes[k])) for k in np.argsort(-sizes)]

    def _terms(self, kind: Literal["tone", "distortion"], tones: Sequence[OtherTone]) -> list[Nuisance]:
        return [Nuisance(self._named.name, kind, tone.bin * self._record.bin_hz, tone.amplitude) for tone in tones]
