"""Whether the tones are the same in every period."""

from daq_sampler.estimation.findings.base import Cause, Finding, Unreliable
from daq_sampler.estimation.findings.response import PlantChanged
from daq_sampler.estimation.findings.sampling import UnsteadyTones
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.line_spectra import LineSpectra
from daq_sampler.estimation.spectral.modulation import Modulation
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.thresholds import NEGLIGIBLE

_MOST_MODULATION = 0.3  # of the signal; beyond it the tones have left their bins


def is_steady(spectra: LineSpectra) -> bool:
    return not any(change.dominates for change in _modulations(spectra).values())


def changes_between_periods(record: PeriodicRecord, spectra: LineSpectra, inputs: int) -> list[Finding]:
    """In the first channel that has any, since the others then follow it."""
    if not (changing := _modulations(spectra)):
        return _changes_between_stretches(record, spectra)
    row, change = min(changing.items())
    channel = record.setup.channels[row]
    is_timing = row < inputs or (change.common.is_timing and not record.setup.input_measured)
    found: list[Finding] = [UnsteadyTones(channel, change.share) if is_timing else PlantChanged(channel, change.share)]
    if row < inputs and change.share > _MOST_MODULATION:
        found.append(Unreliable(channel, Cause.NOT_PERIODIC))
    elif not is_steady(spectra) and record.bins.crowded.any():
        found.append(Unreliable(channel, Cause.LEAKAGE))
    return found


def _modulations(spectra: LineSpectra) -> dict[int, Modulation]:
    return {
        row: change
        for row, channel in enumerate(spectra.channels)
        if (change := channel.modulation) and change.share > NEGLIGIBLE * (1 if change.dominates else 10)
    }


def _changes_between_stretches(record: PeriodicRecord, spectra: LineSpectra) -> list[Finding]:
    """The mean of a long record's stretches hides what differs between them, but their variance does not."""
    for row, channel in enumerate(spectra.channels if record.stretches > 1 else ()):
        between, named = record.variances[row] - channel.filled.values.var(), record.setup.channels[row]
        expected = power(channel.spectrum[record.bins.free]).mean() * record.bins.length / 4 * (record.stretches - 1)
        if between > max(1.1 * expected, channel.floor**2):
            share = float((between - expected) / record.variances[row]) ** 0.5
            return [PlantChanged(named, share), *[Unreliable(named, Cause.NOT_PERIODIC)] * (share > _MOST_MODULATION)]
    return []
