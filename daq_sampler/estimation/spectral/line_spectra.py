"""Each channel's lines, free of the transient, with the covariance of their noise."""

from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.samples import input_count
from daq_sampler.estimation.numerics.grids import converter_noise
from daq_sampler.estimation.spectral.bins import Bins, power, spectrum_of
from daq_sampler.estimation.spectral.gaps import Filled, fill_gaps, filled_in
from daq_sampler.estimation.spectral.levels import TINY, excess, gain_shapes, local_level
from daq_sampler.estimation.spectral.modulation import Modulation, find_modulation
from daq_sampler.estimation.spectral.noise import Noise, noise_at_lines
from daq_sampler.estimation.spectral.record import PeriodicRecord
from daq_sampler.estimation.spectral.transients import (
    CrowdedLines,
    FreeBins,
    Transient,
    fit_crowded_lines,
    fit_free_bins,
    smooth_model,
)
from daq_sampler.thresholds import ENOUGH_LINES, NEGLIGIBLE

_ENOUGH_RESIDUALS = 12
# The share that changing tones must explain, to be preferred to a transient:
_SHARE_BY_RATE = 0.8  # of what that explains, beside a full band
_SHARE_OF_FREE_BINS = 0.99  # where the transient dies away
_ROUNDING = 1e-14  # of a channel's largest bin: no error is taken to be smaller


@dataclass(frozen=True, eq=False)
class ChannelSpectrum:
    """The steps from one channel's readings to its lines. Spectra are by bin, and count time from its first reading."""

    filled: Filled
    spectrum: Complexes
    free: FreeBins
    floor: float
    """The amplitude under which nothing is warned of."""
    modulation: Modulation | None = None
    crowded: CrowdedLines | None = None

    @property
    def transient(self) -> Transient | None:
        return (self.crowded and self.crowded.transient) or self.free.transient

    def residual(self, bins: Bins) -> Complexes:
        """At all the free bins: without the transient in the near ones, and as they are elsewhere."""
        residual: Complexes = self.spectrum[bins.free]
        residual[np.searchsorted(bins.free, bins.near)] = self.free.residual
        return residual


@dataclass(frozen=True, eq=False, kw_only=True)
class LineSpectra:
    """The last axis has the offset and then the lines. Time counts from the first channel's first reading.

    The errors hold the noise and what taking out the transient adds, but not distortion that repeats each period.
    Crowded lines are the exception: nothing tells the two apart there, so an output's variance holds both. There its
    lines are also made to obey Y = G U for the inputs as they were read, in place of each losing its own transient.
    """

    phasors: Complexes
    """Shape (channels, 1 + lines)."""
    variance: Floats
    """E|error|^2, likewise. NaN where it is unknown."""
    with_inputs: Complexes
    """E[error conj(an input's error)], shape (inputs, channels, 1 + lines)."""
    degrees_of_freedom: Floats
    noise: Noise
    """What the free bins alone show, by bin and on each channel's own time."""
    channels: tuple[ChannelSpectrum, ...]


@np.errstate(all="ignore")  # what cannot be known comes out as NaN
def line_spectra(record: PeriodicRecord, *, inputs: int = 1, plain: bool = False) -> LineSpectra:
    """The first `inputs` channels are the plant's inputs. With `plain`: the bare DFT, and white noise."""
    bins, exact = record.bins, 0 if record.setup.input_measured else inputs
    channels = [
        _channel(bins, values, bare=plain or row < exact, is_input=row < inputs)
        for row, values in enumerate(record.values)
    ]
    for row in range(exact):
        channels[row] = replace(channels[row], free=FreeBins.as_noise(0 * channels[row].free.residual))
    at_lines = np.array([channel.spectrum[bins.lines] for channel in channels])
    gains = power(at_lines) / (power(at_lines[:inputs]).sum(0) + TINY)
    gains[:inputs] = 1.0
    if plain:
        noise = _white_noise(bins, channels, inputs, exact)
    else:
        noise = noise_at_lines(bins, [channel.free for channel in channels], gains, inputs)
        noise.variance[:exact] = 0.0
    growth = np.array([channel.filled.variance_growth for channel in channels])
    variance, freedom = noise.variance * growth, noise.degrees_of_freedom.copy()
    with_inputs = noise.with_inputs.copy()
    if bins.crowded.any() and not plain:
        _fit_crowded(bins, channels, gains, variance, with_inputs, freedom)
    phasors = np.array([channel.spectrum[np.append(0, bins.lines)] for channel in channels])
    for row, channel in enumerate(channels):
        if transient := channel.transient:
            # An output's fit has the inputs as they were read.
            used = np.append(bins.crowded[0], bins.crowded) & (row < inputs)
            phasors[row] -= transient.at_lines.values * ~used
            variance[row] += transient.at_lines.variance * ~used
        if row >= exact:
            variance[row] += (_ROUNDING * np.abs(channel.spectrum).max()) ** 2
    phasors[np.isnan(growth)] = np.nan
    with_inputs[range(inputs), range(inputs)] = variance[:inputs]
    turns = tone_turns(record)
    with_inputs = by_tone(bins, with_inputs) * turns * turns[:inputs, None].conj()
    # Bin 0 holds twice the mean, and its noise is real.
    phasors[:, 0], with_inputs[..., 0] = phasors[:, 0].real / 2, with_inputs[..., 0].real / 4
    variance[:, 0] /= 4
    return LineSpectra(
        phasors=by_tone(bins, phasors) * turns,
        variance=variance,
        with_inputs=with_inputs,
        degrees_of_freedom=freedom,
        noise=noise,
        channels=tuple(channels),
    )


@np.errstate(all="ignore")
def input_slip(record: PeriodicRecord) -> float:
    """The share by which the strongest input's tones change through the record, where that outweighs its noise."""
    bins, inputs = record.bins, record.values[: input_count(record.setup.channels)]
    values = inputs[np.nan_to_num(inputs).var(1).argmax()] if record.setup.input_measured else record.values[1]
    spectrum = spectrum_of(filled_in(bins, values)[0])
    if not find_modulation(bins, spectrum[bins.lines], spectrum[bins.near]):  # which spares the transient's fit
        return 0.0
    change = _channel(bins, values, bare=False, is_input=True).modulation
    return change.share if change and change.dominates else 0.0


def by_tone(bins: Bins, by_bin: Complexes) -> Complexes:
    """Undoes the mirroring of aliased tones, along a last axis of the offset and the lines."""
    return np.where(np.append(False, bins.mirrored), by_bin.conj(), by_bin)


def tone_turns(record: PeriodicRecord) -> Complexes:
    """What refers each channel's phasors to the first channel's time, shape (channels, 1 + lines)."""
    lags_s = record.starts_s - record.starts_s[0]
    turns: Complexes = np.exp(-2j * np.pi * np.outer(lags_s, np.append(0.0, record.frequencies_hz)))
    return turns


def _channel(bins: Bins, values: Floats, *, bare: bool, is_input: bool) -> ChannelSpectrum:
    filled = fill_gaps(bins, values)
    spectrum = spectrum_of(filled.values)
    phasors = spectrum[bins.lines]
    floor = NEGLIGIBLE * float(np.linalg.norm(phasors)) + 100 * _ROUNDING * abs(spectrum[0])
    floor = max(floor, converter_noise(values[np.isfinite(values)]))
    untouched = FreeBins.as_noise(spectrum[bins.near])
    if bare:
        return ChannelSpectrum(filled, spectrum, untouched, floor)
    free = fit_free_bins(bins, spectrum)
    # Poles can follow a tone's sidebands too. What they then put on the line is no transient, and must stay in.
    sidebands = find_modulation(bins, phasors, untouched.residual) if free.transient else None
    if sidebands and bins.crowded.all():
        # Beside a full band only the ends of the record show. A wrong rate is one number, and gives itself away.
        explained = 1 - power(free.residual).sum() / power(untouched.residual).sum()
        if is_input and sidebands.common.explained_by_rate > _SHARE_BY_RATE * explained:
            return ChannelSpectrum(filled, spectrum, untouched, floor, replace(sidebands, dominates=True))
    elif sidebands and _explains_better(bins, sidebands, untouched.residual, free):
        return ChannelSpectrum(filled, spectrum, untouched, floor, sidebands)
    return ChannelSpectrum(filled, spectrum, free, floor, find_modulation(bins, phasors, free.residual))


def _explains_better(bins: Bins, modulation: Modulation, values: Complexes, free: FreeBins) -> bool:
    """Whether changing tones account for the near bins' `values` better than the transient in `free` does."""
    if not (free.transient and free.transient.lingers):
        return modulation.common.explained > _SHARE_OF_FREE_BINS
    return modulation.common.explained > 0.5 or smooth_model(bins, values - modulation.sidebands).cost < free.cost


def _white_noise(bins: Bins, channels: list[ChannelSpectrum], inputs: int, exact: int) -> Noise:
    """From all that the lines leave, as least squares has it."""
    residual_rows = bins.length - 2 * len(bins.lines) - 1
    residuals = np.array([channel.spectrum[bins.unexcited] for channel in channels])
    if bins.length % 2 == 0:
        residuals = np.column_stack([residuals, [channel.spectrum[-1] / 2**0.5 for channel in channels]])
    residuals[:exact] = 0.0
    scale, lines = 2 / residual_rows if residual_rows else np.nan, np.ones(len(bins.lines) + 1)
    products = (residuals[:inputs].conj() @ residuals.T).real * scale
    freedom = np.array([max(residual_rows - channel.filled.lost, 0) for channel in channels])
    return Noise(
        np.outer(power(residuals).sum(1) * scale, lines), products[..., None] * lines + 0j, np.outer(freedom, lines)
    )


def _fit_crowded(
    bins: Bins,
    channels: list[ChannelSpectrum],
    gains: Floats,
    variance: Floats,
    with_inputs: Complexes,
    freedom: Floats,
) -> None:
    """Fits each output's crowded lines, and puts the scatter about that fit in place of their noise."""
    inputs, at = len(with_inputs), 1 + np.flatnonzero(bins.crowded)
    sources = np.array([channel.spectrum for channel in channels[:inputs]])
    # The free bins lie outside the band, so they tell neither what cancels in it nor more than a guess at the levels.
    with_inputs[..., at] = 0.0
    guess = np.nan_to_num(variance[:, at])
    variance[:inputs, at] = guess[:inputs]
    from_inputs = gains[:, at - 1] * guess[:inputs].mean(0)
    totals = {}
    for row in range(inputs, len(channels)):
        channel, expected = channels[row], guess[row] + from_inputs[row]
        expected = expected + 1e-6 * expected.max() + (_ROUNDING * channel.floor) ** 2 + TINY
        needed = len(at) >= ENOUGH_LINES or channel.free.transient or not len(bins.near)
        fit = fit_crowded_lines(bins, sources, channel.spectrum, expected, channel.free.transient) if needed else None
        if fit is None:
            continue
        shapes = [(expected, expected), *gain_shapes(gains[row, at - 1], gains[row, at - 1])]
        level = local_level(fit.powers, fit.shares, np.arange(len(at)), shapes)
        channels[row] = replace(channel, crowded=fit)
        growth = channel.filled.variance_growth[at] / np.min(channel.filled.variance_growth)
        total = level.values * growth
        # Few lines leave a model little to be judged by, so the free bins then set a lower limit.
        by_scatter = (fit.shares.sum() >= _ENOUGH_RESIDUALS) | (freedom[row, at] == 0)
        by_scatter |= (total > expected) & (excess(fit.powers / expected, fit.shares, freedom[row, at]) > 1)
        totals[row] = np.where(by_scatter, total, expected) * fit.kept_noise + fit.outliers
        freedom[row, at] = np.where(by_scatter, level.degrees_of_freedom, freedom[row, at])
    # The scatter holds the inputs' noise times the gain, and so bounds it.
    for row, total in totals.items():
        variance[:inputs, at] = np.minimum(variance[:inputs, at], total / (gains[row, at - 1] + TINY))
    for row, total in totals.items():
        variance[row, at] = np.maximum(total - gains[row, at - 1] * variance[:inputs, at].mean(0), 0)
        freedom[:inputs, at] = freedom[row, at]
    if totals and not len(bins.near):
        variance[:, 0], freedom[:, 0] = variance[:, at[0]], freedom[:, at[0]]
