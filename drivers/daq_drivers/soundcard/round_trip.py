"""How long the tones take to come back, from the run's own ramp. Nothing else is played for that."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from daq_sampler.arrays import Floats

_LEAST_SHARE_OF_POWER = 1e-3  # of the strongest band, for a band to count as played
_LIKE_A_WIRE = 0.5  # of the power heard, explained by a delayed copy of what was played


@dataclass(frozen=True)
class Arrival:
    frames: int
    clarity: float
    """From 0 for noise to 1 for a wire."""


def find_arrival(played: Floats, heard: Floats, span: int, most_frames: int) -> Arrival:
    """Matches the two spectrograms band by band, which holds through a plant of any gain and phase.

    That is right to about one `span`, the frames in each spectrum. Through a wire it is then made right to one frame.
    """
    played = np.pad(played[: len(heard)], (0, max(0, len(heard) - len(played))))
    hop, (sent, received) = span // 2, (_spectrogram(each, span) for each in (played, heard))
    powers = np.sum(sent**2, axis=0)
    bands = powers >= _LEAST_SHARE_OF_POWER * powers.max()
    # A stream starts with zeros, and the noise that follows them must not pass for the tones.
    first = int(received.any(1).argmax())
    sent, received = sent[:, bands], received[:, bands] - received[first:, bands].mean(0)
    received[:first], counts = 0, (np.arange(len(sent)) >= first)[:, None]
    sums, squares = (_correlation(counts * 1.0, each) for each in (sent, sent**2))
    spreads = (squares - sums**2 / counts.sum()) * np.sum(received**2, axis=0)
    explained = np.maximum(_correlation(received, sent), 0) ** 2 / np.where(
        spreads > 1e-9 * spreads.max(), spreads, np.inf
    )
    # A plant may pass only part of the band.
    clarities = np.sort(explained, axis=1)[: most_frames // hop + 2, bands.sum() // 2 :].mean(1)
    rough = hop * int(clarities.argmax())

    near = np.arange(max(0, rough - span), min(rough + span, len(heard)))
    energies = np.cumsum(played**2)[::-1][near] * np.sum(heard**2)
    shares = _correlation(heard, played)[near] ** 2 / (energies + 1e-300)
    return Arrival(int(near[shares.argmax()]) if shares.max() > _LIKE_A_WIRE else rough, float(clarities.max()))


def _spectrogram(frames: Floats, span: int) -> Floats:
    return np.abs(np.fft.rfft(sliding_window_view(frames, span)[:: span // 2] * np.hanning(span)))


def _correlation(later: Floats, earlier: Floats) -> Floats:
    """Row k is the sum of later[t] earlier[t - k]."""
    size = 1 << (2 * len(later)).bit_length()
    product = np.fft.rfft(later, size, axis=0) * np.fft.rfft(earlier, size, axis=0).conj()
    return np.fft.irfft(product, size, axis=0)[: len(later)]
