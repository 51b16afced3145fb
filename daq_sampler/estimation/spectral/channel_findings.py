"""What each channel holds beside its lines, as warnings and nuisance terms."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.estimation.spectral.bins import power, signal_of
from daq_sampler.estimation.spectral.distortion import FEWEST_LINES, Distortion, crowded_excess
from daq_sampler.estimation.spectral.disturbances import OtherTone, are_mains, find_burst, other_tones
from daq_sampler.estimation.spectral.findings import (
    MOST_LISTED,
    Findings,
    basic_findings,
    check_modulation,
    check_staircase,
)
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.estimation.spectral.scatter import ENOUGH_LINES
from daq_sampler.estimation.spectral.spectra import LineSpectra
from daq_sampler.estimation.spectral.transients import Transient
from daq_sampler.phrases import listed
from daq_sampler.response.estimate import Nuisance

_COLOURED = 4.0  # the highest noise power at a line over the lowest
_OTHER_INPUT_SHARE = 0.3
_OFF_HARMONIC = 0.1  # bins
_DRIFT_BINS, _DRIFTING = 3, 0.25  # drift is slow, and covers this much of its range late in the record
_UNCHECKED_SHARE = 0.05  # of a residual's variance: a model that leaves less has simply passed through the line
_BEYOND_DISTORTION = 100.0


def all_findings(record: PeriodicRecord, spectra: LineSpectra, distortions: Sequence[Distortion]) -> Findings:
    found = basic_findings(record, spectra)
    check_staircase(found, record)
    check_modulation(found, record, spectra)
    for row in range(0 if record.setup.input_measured else 1, len(spectra.channels)):
        if np.isnan(spectra.phasors[row]).any():
            continue
        distortion = distortions[row - 1] if row else None
        if not found.unsteady:
            _ChannelReport(found, record, spectra, row).write(distortion)
        elif distortion and distortion.matters:
            _ChannelReport(found, record, spectra, row).distortion(distortion)
    found.nuisance.sort(key=lambda term: -term.amplitude)
    return found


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


class _ChannelReport:
    def __init__(self, found: Findings, record: PeriodicRecord, spectra: LineSpectra, row: int) -> None:
        self._found, self._record, self._spectra, self._row = found, record, spectra, row
        self._channel, self._name = spectra.channels[row], record.setup.channels[row].name

    def write(self, distortion: Distortion | None) -> None:
        bins, before = self._record.bins, len(self._found.warnings)
        tones = other_tones(bins, self._channel)
        if distortion:
            products = self._at_bins(distortion.product_bins)
            if bins.periods == 1 and distortion.is_found:
                tones = [tone for tone in tones if abs(tone.bin - round(tone.bin)) > _OFF_HARMONIC]
            tones += self._at_bins(distortion.tone_bins)
            tones += products if self._are_mains(products) and not distortion.matters else []
        self._tones(tones, self._outlying_lines(distortion))
        if transient := self._channel.transient:
            self._transient(transient, explained=bool(tones))
        if burst := find_burst(bins, self._channel):
            self._found.disturbed = True
            what = "spikes" if burst.is_spike else "noise that is much louder in some stretches than in others"
            message = f"{self._name} holds {what}, which the error bars take in."
            self._found.warn("outliers", message, "Look for interference or a loose contact.")
        if distortion:
            self.distortion(distortion)
        if len(self._found.warnings) == before:
            self._colour()

    def distortion(self, distortion: Distortion) -> None:
        record, found = self._record, self._found
        best_linear = "G is the best linear approximation at this level"
        products = self._at_bins(distortion.product_bins)
        if self._are_mains(products) and products and not distortion.matters:
            return
        found.nuisance += [self._term("distortion", tone.bin, tone.amplitude) for tone in products[:MOST_LISTED]]
        if distortion.matters:
            found.hidden_error = True
            size = math.sqrt(distortion.variance.sum())
            found.nuisance.append(Nuisance(self._name, "distortion", 0.0, size, product="on the lines"))
            share = size / (float(np.linalg.norm(self._spectra.phasors[self._row, 1:])) or 1.0)
            message = (
                f"{self._name} is distorted: about {100 * share:.2g}% of its tones is error that repeats in every "
                f"period. {best_linear}, and the error bars hold that scatter."
            )
            remedy = "Lower the amplitudes, or combine runs with other random phases."
            if share > _OTHER_INPUT_SHARE:
                remedy += " So much may also come from another input that plays the same tones."
            found.warn("distortion", message, remedy)
            if len(record.frequencies_hz) < FEWEST_LINES:
                reason = f"distortion falls on the lines of {self._name}, and they are too few to measure it by"
                found.distrust(reason, "Lower the amplitudes, or use tones whose sums and differences miss each other.")
        elif distortion.is_found:
            found.hidden_error |= bool(record.bins.crowded.any())
            message = f"{self._name} holds harmonics or intermodulation products. {best_linear}."
            found.warn("distortion", message, "Lower the amplitudes.")
        elif crowded_excess(record.bins, self._spectra, self._row):
            message = (
                f"The lines of {self._name} scatter more than the noise outside their band explains, and the error "
                f"bars hold that. One period cannot tell coloured noise from distortion, with which {best_linear}."
            )
            found.hidden_error = True
            found.warn("distortion", message, "Record two periods or more to tell them apart.")

    def _at_bins(self, at: Ints) -> list[OtherTone]:
        sizes = np.abs(self._channel.spectrum[at])
        return [OtherTone(float(at[k]), float(sizes[k])) for k in np.argsort(-sizes)]

    def _are_mains(self, tones: Sequence[OtherTone]) -> bool:
        """Round tones have products at the mains frequencies, but a nonlinearity would not make only those."""
        return are_mains(np.array([tone.bin for tone in tones]) * self._record.bin_hz)

    def _outlying_lines(self, distortion: Distortion | None) -> Bools:
        outliers = distortion.outliers.copy() if distortion else np.zeros(len(self._record.frequencies_hz))
        if self._channel.crowded:
            outliers[self._record.bins.crowded] = self._channel.crowded.outliers
        # Distortion has heavier tails than noise.
        return outliers > self._channel.floor**2 + (_BEYOND_DISTORTION * distortion.variance if distortion else 0.0)

    def _tones(self, tones: Sequence[OtherTone], on_lines: Bools) -> None:
        remedy = "Remove its source, or move the tones away from it."
        if tones:
            self._found.disturbed = True
            self._found.nuisance += [self._term("tone", tone.bin, tone.amplitude) for tone in tones]
            where = listed(np.array([tone.bin for tone in tones]) * self._record.bin_hz)
            size = self._amount(max(tone.amplitude for tone in tones))
            message = f"{self._name} also holds {where} Hz, at up to {size}. The error bars near it allow for that."
            self._found.warn("unmodelled-tone", message, remedy)
        if on_lines.any():
            self._found.hidden_error = True
            message = (
                f"At {listed(np.array(self._record.frequencies_hz)[on_lines])} Hz, {self._name} is far from what the "
                "lines around it suggest: another tone lies there, or a resonance narrower than their spacing. The "
                "error bars are widened to that distance."
            )
            self._found.warn("unmodelled-tone", message, remedy)

    def _transient(self, transient: Transient, *, explained: bool) -> None:
        """`explained` says that other tones were found, which account for what lingers."""
        record, found = self._record, self._found
        signal = signal_of(transient.spectrum, np.arange(len(transient.spectrum)), record.bins.length)
        signal *= record.stretches
        powers = power(transient.spectrum)
        peak = float(np.abs(signal).max())
        if peak <= self._channel.floor:
            return
        found.settled = False
        found.disturbed |= self._channel.ambiguous or transient.lingers
        if self._channel.crowded and self._channel.crowded.transient:
            self._on_crowded_lines(self._channel.crowded.shares, explained=explained)
        if transient.lingers:
            still_moves = np.ptp(signal[len(signal) // 2 : -len(signal) // 10]) > _DRIFTING * np.ptp(signal)
            if still_moves and powers[: _DRIFT_BINS + 1].sum() > powers.sum() / 2:
                size = float(np.subtract(*np.quantile(signal, (0.98, 0.02)))) / record.stretches
                found.nuisance.append(Nuisance(self._name, "drift", 0.0, size))
                message = f"{self._name} drifts by about {self._amount(size)}. That is kept out of the lines."
                found.warn("drift", message, "Let the rig warm up or settle for longer.")
                return
            if explained:
                return
        # The energy of a decay has half gone after 0.35 time constants.
        energy = np.cumsum(signal**2)
        time_constant_s = (np.searchsorted(energy, energy[-1] / 2) + 0.5) * record.step_s * 2 / math.log(2)
        ringing_hz = float(np.argmax(powers) * record.bin_hz)
        found.nuisance.append(Nuisance(self._name, "transient", ringing_hz, peak, float(time_constant_s)))
        if np.any(power(transient.at_lines.values[1:]) > self._spectra.variance[self._row, 1:]):
            negligible = np.fmax(0.1 * noise_std(record, self._spectra, self._row), self._channel.floor / 10)
            wait_s = time_constant_s * (1 + math.log(max(peak / negligible, 1)))
            found.warn(
                "transient",
                f"{self._name} had not settled: a transient with a peak of {self._amount(peak)} dies away with a time "
                f"constant of about {time_constant_s:.2g} s. It is taken out, at some cost in accuracy.",
                f"Wait about {float(f'{wait_s:.2g}'):g} s longer (sampling.settle_s).",
            )

    def _on_crowded_lines(self, shares: Floats, *, explained: bool) -> None:
        """Whether the lines suffice to tell the transient from the response."""
        # With few lines, decays fitted in time tell it better.
        many = len(shares) >= ENOUGH_LINES
        self._found.hidden_error |= many and not explained
        unchecked = shares < _UNCHECKED_SHARE
        if many and not (unchecked[0] or unchecked[-1] or np.any(unchecked[1:] & unchecked[:-1])):
            return
        self._found.disturbed, self._found.hidden_error = True, False
        reason = f"in one period, the lines are too few or too far apart to tell the transient in {self._name} from G"
        self._found.distrust(reason, "Let the plant settle first, or record two periods or more.")

    def _colour(self) -> None:
        levels, freedom = self._spectra.noise.variance[self._row, 1:], self._spectra.noise.degrees_of_freedom[self._row]
        if np.isnan(levels).any() or noise_std(self._record, self._spectra, self._row) <= self._channel.floor:
            return
        # Levels from few bins differ by chance: four standard errors of their logarithm each way.
        margins = np.exp(4 * np.sqrt(2 / freedom[1:]))
        if np.max(levels / margins) > _COLOURED * np.min(levels * margins):
            f_hz = self._record.frequencies_hz[int(np.argmax(levels))]
            message = (
                f"The noise in {self._name} is not white: it is strongest around {f_hz:.6g} Hz. Each line's error bars "
                "come from the noise around it."
            )
            self._found.warn(
                "coloured-noise", message, "Raise the amplitudes of the noisy lines, or record for longer."
            )

    def _term(self, kind: Literal["tone", "distortion"], at_bin: float, amplitude: float) -> Nuisance:
        return Nuisance(self._name, kind, at_bin * self._record.bin_hz, amplitude)

    def _amount(self, value: float) -> str:
        return f"{value:.2g} {self._record.setup.channels[self._row].unit}".strip()
