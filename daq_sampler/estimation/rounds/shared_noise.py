"""What other rounds know of the noise around a line.

Within one window, a narrow peak of noise looks much like a steady tone or a transient. It is then fitted as one, or
becomes part of the line that it lies on, and that line's error bar comes out far too small.
"""

from collections.abc import Sequence

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.response.lines import nearest
from daq_sampler.response.planar import trace

_FEWEST_WITNESSES = 2
_CHANCE_RATIO = 2.0  # of two variances, each from a few degrees of freedom


def unseen_noise(played: PlayedRound, rounds: Sequence[PlayedRound]) -> Floats:
    """The relative error that raises each line's to the median of what other rounds show within 1 / window of it."""
    lines, window_s = played.raw_lines, played.waveform.end_s
    others = [each for each in rounds if each is not played and not each.intent.is_probe]
    if not (others := [each for each in others if each.estimate.warns_of("coloured-noise")]):
        return np.zeros(lines.response.shape)
    others_hz = np.concatenate([each.raw_lines.frequencies_hz for each in others])
    # White noise falls with the samples and slow noise with the window. Whichever gives less is taken.
    shares = [min(each.waveform.end_s / window_s, each.estimate.samples / played.estimate.samples) for each in others]
    shown = np.hstack([share * _variances(each) for share, each in zip(shares, others, strict=True)])
    own, excess = _variances(played), np.zeros(lines.response.shape)
    for line, f_hz in enumerate(lines.frequencies_hz):
        if np.sum(near := np.abs(others_hz - f_hz) * window_s <= 1) >= _FEWEST_WITNESSES:
            excess[:, line] = np.median(shown[:, near], axis=1) / (own[:, line] + 1e-200)
    return np.nan_to_num(lines.relative_uncertainty * np.sqrt(np.where(excess > _CHANCE_RATIO, excess - 1, 0)))


def _variances(played: PlayedRound) -> Floats:
    """Of each line's G, times the squared amplitude that was played."""
    waveform, lines = played.waveform, played.raw_lines
    amplitudes_v = np.array(waveform.amplitudes_v)[nearest(np.array(waveform.frequencies_hz), lines.frequencies_hz)]
    return np.asarray(trace(lines.covariance) * amplitudes_v**2)
