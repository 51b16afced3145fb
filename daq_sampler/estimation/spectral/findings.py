"""Warnings about a record as a whole, and whether it is steady."""

import math
from dataclasses import dataclass, field

import numpy as np

from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.line_warnings import WEAK_INPUT, unreliable
from daq_sampler.estimation.spectral.bins import NEGLIGIBLE, power
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.estimation.spectral.spectra import LineSpectra
from daq_sampler.phrases import listed
from daq_sampler.response.estimate import Nuisance

_LOST_INPUT = 3.0  # times its own error; below this the input may be noise alone, so that nothing bounds G
_MOST_MODULATION = 0.3  # of the signal; beyond it the tones have left their bins
_NEGLIGIBLE_LAG_RAD = 1e-3
MOST_LISTED = 4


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
        self.warnings.append(unreliable("The result", reason, remedy))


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
    sizes = np.abs(spectra.phasors[0])
    errors = np.fmax(np.sqrt(spectra.variance[0]), 1e-10 * np.max(sizes))[first:]
    lines_hz, sizes = np.append(0.0, record.frequencies_hz)[first:], sizes[first:]
    remedy = "Check the wiring and the frequencies; raise those amplitudes or record more periods."
    if (weak := sizes <= WEAK_INPUT * errors).any():
        where = listed(lines_hz[weak])
        found.warn("weak-input", f"The input is lost in its noise at {where} Hz, so G means little there.", remedy)
    if (lost := sizes <= _LOST_INPUT * errors).any():
        found.distrust(f"at {listed(lines_hz[lost])} Hz the input may be noise alone", remedy)
    return found


def check_staircase(found: Findings, record: PeriodicRecord) -> None:
    hold = record.setup.hold
    if hold and (lag_rad := math.pi * record.frequencies_hz[-1] * hold.period_s) > _NEGLIGIBLE_LAG_RAD:
        found.unsteady = True
        remedy = "Update the DAC faster, or filter its output before the input is measured."
        found.warn(
            "staircase",
            "The DAC's steps are not modelled for this many lines. If they reach a channel, the phase at the highest "
            f"tone may be off by up to {math.degrees(lag_rad):.2g} degrees, which the error bars leave out.",
            remedy,
        )
        found.distrust("the DAC's steps may turn the phase", remedy)


def check_modulation(found: Findings, record: PeriodicRecord, spectra: LineSpectra) -> None:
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
    if changing[row].common.is_timing and (row == 0 or not record.setup.input_measured):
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
    elif found.unsteady and record.bins.crowded.any():
        found.distrust("one period of adjacent lines cannot show what they leak into each other", remedy)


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


def _names(record: PeriodicRecord) -> list[str]:
    return [channel.name for channel in record.setup.channels]
