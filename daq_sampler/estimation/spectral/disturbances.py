"""What a channel holds that is neither periodic, a transient nor stationary noise: other tones, spikes and bursts."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.estimation.numerics.grids import converter_noise, grid_step
from daq_sampler.estimation.spectral.bins import Bins, power, signal_of, spectrum_of
from daq_sampler.estimation.spectral.gaps import filled_in
from daq_sampler.estimation.spectral.levels import peaks, robust_level
from daq_sampler.estimation.spectral.line_spectra import ChannelSpectrum
from daq_sampler.thresholds import FALSE_ALARM_RATE, NEGLIGIBLE

_MOST_TONES = 20
_STEADY_WIDTH = 0.15  # bins: a peak this narrow falls by less than 1/e over the record
_ONE_TONE_SHARE = 0.9  # of the power around a peak; in a peak of noise the bins are unrelated
_FEWEST_BINS = 32
_MOST_SPIKE_ROUNDS = 20
_LOUDER = 2.0  # times the mean power: a stretch under this changes little


@dataclass(frozen=True)
class OtherTone:
    bin: float
    amplitude: float


def other_tones(bins: Bins, channel: ChannelSpectrum) -> list[OtherTone]:
    """The largest peaks in the free bins that last, as hum does and ringing does not."""
    values = channel.spectrum[bins.free]
    powers = power(values)
    padded = np.pad(powers, 1)
    tops = np.flatnonzero(peaks(powers, channel.floor**2) & (powers >= padded[:-2]) & (powers > padded[2:]))
    found = []
    for top in tops[np.argsort(-powers[tops])][:_MOST_TONES]:
        around = slice(max(top - 2, 0), top + 3)
        pole, explained = _single_pole(bins.free[around] - bins.free[top], values[around])
        centre = float(bins.free[top] + pole.real)
        if explained > _ONE_TONE_SHARE and abs(pole.imag) < _STEADY_WIDTH and abs(pole.real) < 1.5 and centre > 1:
            # A tone of amplitude a that is d bins away leaves a sinc(d) in a bin.
            amplitude = abs(values[top]) / max(abs(np.sinc(pole.real)), 0.2)
            found.append(OtherTone(centre, float(amplitude)))
    return found


def has_bursts(bins: Bins, channel: ChannelSpectrum) -> bool:
    """Whether the whitened residual has a spike or a stretch that is too loud for stationary noise."""
    from scipy.special import chdtrc

    if len(bins.free) < _FEWEST_BINS:
        return False
    residual = channel.residual(bins)
    if np.abs(signal_of(residual, bins.free, bins.length)).max() < max(channel.floor, grid_step(channel.filled.values)):
        return False
    whitened = residual / np.sqrt(robust_level(power(residual)))
    squares = signal_of(whitened, bins.free, bins.length) ** 2
    if channel.free.transient:
        # What the model leaves of a transient lies at the start, and has an image in each period.
        phase = np.arange(bins.length) * bins.periods / bins.length % 1
        settled = (phase > 0.1) & (phase < 0.98)
        if len(bins.near) < len(bins.free):  # most of its spectrum is then left
            settled[: bins.length // 10] = settled[-bins.length // 10 :] = False
        squares = squares[settled] if settled.any() else squares
    sums = np.append(0.0, np.cumsum(squares / (squares.mean() or 1.0)))
    widths = [width for step in range(16) if 3 * (width := 4**step) <= len(squares)]
    p_values = []
    for width in widths:
        loudest = np.max(sums[width:] - sums[:-width]) / width
        # Leaving bins out of the residual leaves fewer independent samples in it.
        freedom = max(1.0, 0.8 * width * 2 * len(bins.free) / bins.length)
        tries = len(widths) * len(squares) / max(1, width / 4)
        p_values.append(tries * chdtrc(freedom, freedom * loudest) if loudest > _LOUDER else 1.0)
    return min(p_values, default=1.0) < FALSE_ALARM_RATE


def find_spikes(bins: Bins, values: Floats) -> Bools:
    """The readings that lie far from the periodic signal. A spike has echoes in that, so the largest go first."""
    from scipy.special import ndtri

    spikes, lost = np.zeros(bins.length, np.bool_), np.isnan(values)
    floor = max(NEGLIGIBLE * float(np.std(values[~lost])), converter_noise(values[~lost])) if not lost.all() else 0.0
    for _ in range(_MOST_SPIKE_ROUNDS):
        if np.sum(lost | spikes) + _FEWEST_BINS >= len(bins.unexcited):
            break
        residual = spectrum_of(filled_in(bins, np.where(spikes, np.nan, values))[0])[bins.unexcited]
        # Whitened, so that hum, drift and ringing do not pass for spikes.
        level = robust_level(power(residual))
        sizes = np.abs(signal_of(residual * np.sqrt(np.median(level) / level), bins.unexcited, bins.length))
        sizes[lost | spikes] = 0.0
        limit = -ndtri(FALSE_ALARM_RATE / bins.length / 2) * max(np.median(sizes) / ndtri(0.75), floor)
        if sizes.max() < limit:
            break
        spikes |= sizes > max(limit, 0.7 * sizes.max())
    return spikes


def _single_pole(x: Ints, values: Complexes) -> tuple[complex, float]:
    """p in values = c / (x - p), and the share of their power that this explains."""
    values = values / np.abs(values).max()
    pole = complex(np.linalg.lstsq(np.column_stack([values, np.ones(len(x))]), values * x)[0][0])
    form = 1 / (x - pole + 1e-12j)
    return pole, float(abs(form.conj() @ values) ** 2 / (power(form).sum() * power(values).sum()))
