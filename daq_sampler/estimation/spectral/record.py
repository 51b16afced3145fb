"""The whole periods of an evenly sampled record, and the bins that its tones fall on."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.data.samples import Samples, input_count
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.estimation.readings import usable
from daq_sampler.estimation.spectral.bins import Bins, power, spectrum_of
from daq_sampler.estimation.spectral.instants import SampleGrid, sample_grid
from daq_sampler.estimation.spectral.line_finding import FoundLines, find_lines
from daq_sampler.estimation.spectral.stated_tones import (
    LONGEST_PERIOD,
    exact_period,
    rounded_harmonics,
    typing_error_hz,
)

MOST_VALUES = 1 << 22
"""A record with more readings than this is cut into stretches of whole periods, and their mean is kept."""

_ON_THE_LINES = 0.9999  # of the input's power: with this much, the stated tones are exact


@dataclass(frozen=True, eq=False, kw_only=True)
class PeriodicRecord:
    """The last whole periods of a record. What is left over is its start, where the transient is."""

    setup: Setup
    frequencies_hz: tuple[float, ...]
    """The lines: as stated, or the exact harmonics where the tones were rounded or not given."""
    period_s: float
    """The shortest time that is both whole periods and whole samples."""
    samples: int
    """In the recording, used or not."""
    step_s: float
    starts_s: Floats
    """When each channel's first value was read."""
    values: Floats
    """Shape (channels, bins.length). NaN where there is no usable reading."""
    bins: Bins
    stretches: int
    """How many stretches of the record `values` is the mean of."""
    variances: Floats
    """Of each channel's readings, before any such mean."""

    @property
    def bin_hz(self) -> float:
        return 1 / (self.bins.length * self.step_s)

    @property
    def used_share(self) -> float:
        return self.stretches * self.bins.length / self.samples


def find_periodic(recording: Recording) -> PeriodicRecord | None:
    """None unless the instants are even and the input holds a whole period, with each tone on a bin of its own."""
    instants = sample_grid(recording)
    if instants is None:
        return None
    tones_hz = np.array(recording.setup.frequencies_hz, np.float64)
    if not len(tones_hz):
        found = _lines_in_input(recording)
        return _load(recording, instants, found.period, found.harmonics) if found else None
    record = None
    if period := exact_period(tones_hz, instants):
        harmonics = np.rint(tones_hz * instants.step_s * period).astype(np.int64)
        record = _load(recording, instants, period, harmonics, recording.setup.frequencies_hz)
    if recording.setup.waveform or (record and share_on_lines(record) > _ON_THE_LINES):
        return record
    return _with_rounded_tones(recording, instants, tones_hz, record) or record


def _with_rounded_tones(
    recording: Recording, instants: SampleGrid, tones_hz: Floats, as_stated: PeriodicRecord | None
) -> PeriodicRecord | None:
    """If the input has a period of its own, with harmonics that round to the stated tones but differ from them."""
    error_hz = typing_error_hz(tones_hz)
    if error_hz is None or not (found := _lines_in_input(recording)):
        return None
    period_s = found.period * instants.step_s
    harmonics = rounded_harmonics(tones_hz, error_hz + 2 * instants.rounding_s / period_s, found.harmonics, period_s)
    if harmonics is None or (as_stated and np.allclose(harmonics / period_s, tones_hz, rtol=0.1 / instants.count)):
        return None
    record = _load(recording, instants, found.period, harmonics)
    return None if record and as_stated and share_on_lines(record) < share_on_lines(as_stated) else record


def _lines_in_input(recording: Recording) -> FoundLines | None:
    """From the start of the record. Lost readings are bridged by straight lines, which serves to find the tones."""
    parts, count = [], 0
    for block in recording.blocks():
        parts.append(_usable_values(block)[:, 0].copy())
        count += len(block)
        if count >= LONGEST_PERIOD // 2:
            break
    values = np.concatenate(parts)
    known = np.flatnonzero(np.isfinite(values))
    return find_lines(np.interp(np.arange(count), known, values[known])) if len(known) else None


def _usable_values(block: Samples) -> Floats:
    """Values too small for products of four of them count as 0."""
    return np.where(usable(block), np.where(np.abs(block.values) < 1e-35, 0.0, block.values), np.nan)


def share_on_lines(record: PeriodicRecord) -> float:
    powers = power(spectrum_of(np.nan_to_num(record.values[: input_count(record.setup.channels)]))).sum(0)
    return float(powers[record.bins.lines].sum() / (powers[1:].sum() or 1.0))


def _load(
    recording: Recording, instants: SampleGrid, period: int, harmonics: Ints, stated_hz: tuple[float, ...] = ()
) -> PeriodicRecord | None:
    channels, periods = len(instants.starts_s), instants.count // period
    stretches = -(-periods // max(2, MOST_VALUES // (channels * period)))
    kept = periods // stretches
    bins = Bins(kept * period, kept * harmonics)
    if not bins.distinct or (bins.aliased and bins.crowded.any()):
        return None
    skipped = instants.count - stretches * bins.length
    values, variances = _mean_stretch(recording, skipped, (channels, bins.length))
    period_s = period * instants.step_s
    return PeriodicRecord(
        setup=recording.setup,
        frequencies_hz=stated_hz or tuple(float(f"{f_hz:.13g}") for f_hz in harmonics / period_s),
        period_s=period_s,
        samples=instants.count,
        step_s=instants.step_s,
        starts_s=instants.starts_s + skipped * instants.step_s,
        values=values,
        bins=bins,
        stretches=stretches,
        variances=variances,
    )


def _mean_stretch(recording: Recording, skipped: int, shape: tuple[int, int]) -> tuple[Floats, Floats]:
    """The mean of the stretches that follow the `skipped` rows, and the variance of all their readings."""
    sums, counts, squares = np.zeros(shape), np.zeros(shape, np.int32), np.zeros(shape[0])
    row = -skipped
    for block in recording.blocks():
        values = _usable_values(block)[max(0, -row) :].T
        row += len(block) - values.shape[1]
        while values.shape[1]:
            first = row % shape[1]
            part, values = values[:, : shape[1] - first], values[:, shape[1] - first :]
            columns, known = slice(first, first + part.shape[1]), np.isfinite(part)
            part = np.where(known, part, 0.0)
            sums[:, columns] += part
            counts[:, columns] += known
            squares += np.einsum("ck,ck->c", part, part)
            row += part.shape[1]
    total = np.maximum(counts.sum(1), 1)
    variances = squares / total - (sums.sum(1) / total) ** 2
    return np.divide(sums, counts, out=np.full(shape, np.nan), where=counts > 0), variances
