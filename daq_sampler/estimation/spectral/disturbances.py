"""What a channel holds that is neither periodic, a transient nor stationary noise: other tones, spikes and bursts."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.numerics.grids import grid_step
from daq_sampler.estimation.spectral.bins import Bins, power, signal_of
from daq_sampler.estimation.spectral.levels import peaks, robust_level
from daq_sampler.estimation.spectral.spectra import ChannelSpectrum
from daq_sampler.estimation.tones.nuisance.description import is_mains

_FALSE_ALARM_RATE = 1e-3
_MOST_TONES = 20
_STEADY_WIDTH = 0.15  # bins: a peak this narrow falls by less than 1/e over the record
_ONE_TONE_SHARE = 0.9  # of the power around a peak; in a peak of noise the bins are unrelated
_FEWEST_BINS = 32
_LOUDER = 2.0  # times the mean power: a stretch under this changes little
_SPIKE_SAMPLES = 4


@dataclass(frozen=True)
class OtherTone:
    bin: float
    amplitude: float


@dataclass(frozen=True)
class Burst:
    samples: int
    """About how long it lasts."""

    @property
    def is_spike(self) -> bool:
        return self.samples <= _SPIKE_SAMPLES


def are_mains(f_hz: Floats) -> bool:
    return all(map(is_mains, f_hz))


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


def find_burst(bins: Bins, channel: ChannelSpectrum) -> Burst | None:
    """The stretch of the whitened residual whose power is the least likely in stationary noise, if it is unlikely."""
    from scipy.special import chdtrc

    if len(bins.free) < _FEWEST_BINS:
        return None
    residual = channel.residual(bins)
    if np.abs(signal_of(residual, bins.free, bins.length)).max() < max(channel.floor, grid_step(channel.filled.values)):
        return None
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
    return Burst(widths[int(np.argmin(p_values))]) if min(p_values, default=1.0) < _FALSE_ALARM_RATE else None


def _single_pole(x: Ints, values: Complexes) -> tuple[complex, float]:
    """p in values = c / (x - p), and the share of their power that this explains."""
    values = values / np.abs(values).max()
    pole = complex(np.linalg.lstsq(np.column_stack([values, np.ones(len(x))]), values * x)[0][0])
    form = 1 / (x - pole + 1e-12j)
    return pole, float(abs(form.conj() @ values) ** 2 / (power(form).sum() * power(values).sum()))
