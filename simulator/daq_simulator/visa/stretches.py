"""A long burst as stretches of tones. The bench follows those exactly, where steps would have to be too many."""

import math

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.waveform import Waveform

_STRETCHES = 32
_RELATIVE_ERROR = 2e-4  # rms, over the rms of the burst
_MOST_TONES = 500 * _STRETCHES  # every reading of the bench pays for each tone of its stretch


def stretches_of(points: Floats, rate_hz: float) -> list[Waveform] | None:
    """The band-limited curve through the points, in stretches that each start at time 0 and last until `end_s`.

    None if that takes too many tones. Before and after the points, the curve rests at the first.
    """
    width = math.ceil(len(points) / _STRETCHES)
    padded = np.pad(points - points[0], (width, 2 * width))
    # A stretch is faded in and out over its neighbours, which confines each of its tones to a few lines.
    rise = np.cumsum(np.kaiser(width, 8.0))
    taper = np.concatenate([rise / rise[-1], np.ones(width), rise[::-1] / rise[-1]])
    negligible = 2 * (_RELATIVE_ERROR * points.std()) ** 2
    stretches, tones = [], 0
    for first in range(0, len(points), width):
        phasors = np.fft.rfft(np.roll(padded[first : first + 3 * width] * taper, -width)) / (1.5 * width)
        weakest_first = 1 + np.argsort(np.abs(phasors[1:]))
        lines = np.sort(weakest_first[np.cumsum(np.abs(phasors[weakest_first]) ** 2) > negligible])
        if (tones := tones + len(lines)) > _MOST_TONES:
            return None
        stretches.append(
            Waveform(
                frequencies_hz=tuple(lines * rate_hz / (3 * width)),
                amplitudes_v=tuple(np.abs(phasors[lines])),
                phases_rad=tuple(np.angle(phasors[lines])),
                offset_v=points[0] + phasors[0].real / 2,
                idle_v=points[0],
                ramp_s=0.0,
                settle_s=0.0,
                end_s=min(width, len(points) - first) / rate_hz,
            )
        )
    return stretches
