"""What the analysis found, as warnings and nuisance terms, and whether the record is steady."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.periodic.bins import NEGLIGIBLE, power, signal_of
from daq_sampler.estimation.periodic.distortion import FEWEST_LINES, Distortion, crowded_excess
from daq_sampler.estimation.periodic.disturbances import OtherTone, find_burst, other_tones
from daq_sampler.estimation.periodic.record import PeriodicRecord
from daq_sampler.estimation.periodic.spectra import LineSpectra
from daq_sampler.estimation.periodic.transients import Transient
from daq_sampler.estimation.result import Nuisance

_WEAK_INPUT = 5.0  # times its own error; below this Y/U is far from Gaussian
_LOST_INPUT = 3.0  # and below this the input may be noise alone, so that nothing bounds G
_MOST_MODULATION = 0.3  # of the signal; beyond it the tones have left their bins
_COLOURED = 4.0  # the highest noise power at a line over the lowest
_OTHER_INPUT_SHARE = 0.3
_MANY_CROWDED = 16  # lines; with fewer, decays fitted in time tell the transient better than the lines do
_OFF_HARMONIC = 0.1  # bins
_DRIFT_BINS = 3
_MAINS_HZ, _MAINS_TOLERANCE = (50, 60, 100, 120, 150, 180), 0.004
_NEGLIGIBLE_LAG_RAD = 1e-3
_BEYOND_DISTORTION = 100.0
_LISTED = 4


@dataclass
class Findings:
    warnings: list[DaqWarning] = field(default_factory=list)
    nuisance: list[Nuisance] = field(default_factory=list)
    unsteady: bool = False
    """The tones change through the record, or a DAC's steps bear on them: only a model in time can mend that."""
    disturbed: bool = False
    """There is more than the periodic response, a transient and stationary noise."""
    hidden_error: bool = False
    """A transient or distortion lies on the lines, where only their neighbours can show it."""
    settled: bool = True

    def warn(self, code: str, message: str, remedy: str) -> None:
        self.warnings.append(DaqWarning(code, message, remedy))

    def distrust(self, reason: str, remedy: str) -> None:
        self.warn("unreliable", f"The result cannot be trusted: {reason}.", remedy)


def basic_findings(record: PeriodicRecord, spectra: LineSpectra) -> Findings:
    """Those that hold for the bare FFT ratio too."""
    found, first = Findings(), 0 if record.setup.has_offset else 1
    for name, channel in zip(_names(record), spectra.channels, strict=True):
        filled = channel.filled
        found.disturbed |= filled.lost > 0
        if np.isnan(filled.variance_growth).any():
            tones, usable = len(record.frequencies_hz), len(filled.values) - filled.lost
            message = (
                f"{name} has {usable:,} usable samples in whole periods, and {tones:,} tones need {2 * tones + 2:,}."
            )
            found.warn("too-few-samples", message, "The others were clipped or missed: mend that first.")
        elif not filled.determined:
            reason = f"{name} lacks {filled.lost:,} readings, in gaps too long for the others to determine the lines"
            found.distrust(reason, "Mend the loss, or record more periods.")
    if np.isnan(spectra.variance[:, 1:][np.isfinite(spectra.phasors[:, 1:])]).any():
        message = "There are hardly more samples than unknowns, so the uncertainty is unknown."
        found.warn("unknown-uncertainty", message, "Record two periods or more.")
    sizes = np.abs(spectra.phasors[0])
    errors = np.fmax(np.sqrt(spectra.variance[0]), 1e-10 * np.max(sizes))[first:]
    lines_hz, sizes = np.append(0.0, record.frequencies_hz)[first:], sizes[first:]
    remedy = "Check the wiring and the frequencies; raise those amplitudes or record more periods."
    if (weak := sizes <= _WEAK_INPUT * errors).any():
        where = _listed(lines_hz[weak])
        found.warn("weak-input", f"The input is lost in its noise at {where} Hz, so G means little there.", remedy)
    if (lost := sizes <= _LOST_INPUT * errors).any():
        found.distrust(f"at {_listed(lines_hz[lost])} Hz the input may be noise alone", remedy)
    return found


def all_findings(record: PeriodicRecord, spectra: LineSpectra, distortions: Sequence[Distortion]) -> Findings:
    found = basic_findings(record, spectra)
    _staircase(found, record)
    _modulation(found, record, spectra)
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


def _staircase(found: Findings, record: PeriodicRecord) -> None:
    hold = record.setup.hold
    if hold and (lag_rad := math.pi * record.frequencies_hz[-1] * hold.period_s) > _NEGLIGIBLE_LAG_RAD:
        found.unsteady = True
        found.warn(
            "staircase",
            "The DAC's steps are not modelled for this many lines. If they reach a channel, the phase at the highest "
            f"tone may be off by up to {math.degrees(lag_rad):.2g} degrees, which the error bars leave out.",
            "Update the DAC faster, or filter its output before the input is measured.",
        )


def _modulation(found: Findings, record: PeriodicRecord, spectra: LineSpectra) -> None:
    changing = {
        row: change
        for row, channel in enumerate(spectra.channels)
        if (change := channel.modulation) and change.share > NEGLIGIBLE * (1 if change.dominates else 10)
    }
    if not changing:
        found.disturbed |= _stretches_differ(found, record, spectra)
        return
    found.unsteady |= any(change.dominates for change in changing.values())
    row = min(changing)
    name, size = _names(record)[row], f"{100 * changing[row].share:.2g}%"
    if changing[row].is_timing and (row == 0 or not record.setup.input_measured):
        message = f"The tones in {name} slip against the sampler's clock, which changes them by {size} over the record."
        code, remedy = "timing", "Drive the generator and the sampler from one clock, and check the frequencies."
    elif row == 0:
        message = f"The input {name} is not the same in every period: its tones change by {size} over the record."
        code, remedy = "timing", "Check that the generator plays steadily throughout, and the stated frequencies."
    else:
        message = f"The plant changed: the tones in {name} vary by {size} over the record, and G is their mean."
        code, remedy = "plant-changed", "Let the rig warm up, or use a shorter record."
    found.warn(code, f"{message} The error bars are widened to what the record shows.", remedy)
    if 0 in changing and changing[0].share > _MOST_MODULATION:
        found.distrust("the input does not repeat with the period of its tones", remedy)


def _stretches_differ(found: Findings, record: PeriodicRecord, spectra: LineSpectra) -> bool:
    """The mean of a long record's stretches hides what differs between them, but their variance does not."""
    if record.stretches == 1:
        return False
    for row, (name, channel) in enumerate(zip(_names(record), spectra.channels, strict=True)):
        between = record.variances[row] - channel.filled.values.var()
        expected = power(channel.spectrum[record.bins.free]).mean() * record.bins.length / 4 * (record.stretches - 1)
        if between > max(1.1 * expected, channel.floor**2):
            message = f"The periods of {name} differ by more than its noise, and G is their mean."
            found.warn("plant-changed", message, "Estimate from parts of the record to see what changes.")
            if between > _MOST_MODULATION**2 * record.variances[row] + expected:
                found.distrust(f"{name} does not repeat", "Check the clocks and the stated frequencies.")
            return True
    return False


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
        found.nuisance += [self._term("distortion", tone.bin, tone.amplitude) for tone in products[:_LISTED]]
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
            found.hidden_error |= int(np.count_nonzero(record.bins.crowded)) >= _MANY_CROWDED
            found.disturbed = True
            found.warn("distortion", message, "Record two periods or more to tell them apart.")

    def _at_bins(self, at: Ints) -> list[OtherTone]:
        sizes = np.abs(self._channel.spectrum[at])
        return [OtherTone(float(at[k]), float(sizes[k])) for k in np.argsort(-sizes)]

    def _are_mains(self, tones: Sequence[OtherTone]) -> bool:
        """Round tones have products at the mains frequencies, but a nonlinearity would not make only those."""
        found_hz = np.array([tone.bin for tone in tones])[:, None] * self._record.bin_hz
        return bool(np.isclose(found_hz, _MAINS_HZ, rtol=_MAINS_TOLERANCE).any(1).all())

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
            where = _listed(np.array([tone.bin for tone in tones]) * self._record.bin_hz)
            size = self._amount(max(tone.amplitude for tone in tones))
            message = f"{self._name} also holds {where} Hz, at up to {size}. The error bars near it allow for that."
            self._found.warn("unmodelled-tone", message, remedy)
        if on_lines.any():
            self._found.hidden_error = True
            message = (
                f"At {_listed(np.array(self._record.frequencies_hz)[on_lines])} Hz, {self._name} is far from what the "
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
        found.disturbed |= self._channel.ambiguous
        if transient.lingers:
            found.disturbed = True
            if powers[: _DRIFT_BINS + 1].sum() > powers.sum() / 2:
                size = float(np.subtract(*np.quantile(signal, (0.98, 0.02)))) / record.stretches
                found.nuisance.append(Nuisance(self._name, "drift", 0.0, size))
                message = f"{self._name} drifts by about {self._amount(size)}. That is kept out of the lines."
                found.warn("drift", message, "Let the rig warm up or settle for longer.")
                return
            if explained:
                return
        if self._channel.crowded:
            many = int(np.count_nonzero(record.bins.crowded)) >= _MANY_CROWDED
            found.hidden_error |= many
            found.disturbed |= not many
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


def _names(record: PeriodicRecord) -> list[str]:
    return [channel.name for channel in record.setup.channels]


def _listed(values: Floats) -> str:
    words = [f"{value:.6g}" for value in values[:_LISTED]]
    if len(values) > _LISTED:
        words.append(f"{len(values) - _LISTED:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
