"""The noise at the lines, from the free bins around them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.estimation.spectral.bins import Bins, power
from daq_sampler.estimation.spectral.levels import TINY, gain_shapes, local_level, window_sums
from daq_sampler.estimation.spectral.transients import FreeBins
from daq_sampler.thresholds import FALSE_FINDING_RATE

_COHERENCE_BINS = 16
_WANDER_CORNER_BINS = (16, 128)


@dataclass(frozen=True, eq=False)
class Noise:
    """At bin 0 and then at each line. NaN if there is no free bin."""

    variance: Floats
    """E|N|^2, shape (channels, 1 + lines)."""
    with_inputs: Complexes
    """E[N conj(N of an input)], shape (inputs, channels, 1 + lines)."""
    degrees_of_freedom: Floats


def noise_at_lines(bins: Bins, channels: Sequence[FreeBins], gains: Floats, inputs: int) -> Noise:
    """`gains` are the channels' squared gains at the lines, which their noise may follow."""
    shape = (len(channels), len(bins.lines) + 1)
    variance, freedom = np.full(shape, np.nan), np.zeros(shape)
    with_inputs = np.zeros((inputs, *shape), np.complex128)
    if not len(bins.near):
        return Noise(variance, with_inputs, freedom)
    centres = np.searchsorted(bins.near, np.append(0, bins.lines))
    residuals, at_lines = [], []
    for row, (channel, gain) in enumerate(zip(channels, gains, strict=True)):
        shapes = [*gain_shapes(bins.interpolated(gain, bins.near), np.append(gain[0], gain)), *_wander_shapes(bins)]
        level = local_level(power(channel.residual), channel.shares, centres, shapes)
        variance[row], freedom[row] = level.values, level.degrees_of_freedom
        residuals.append(channel.residual / np.sqrt(shapes[level.shape][0]))
        at_lines.append(shapes[level.shape][1])
    with_inputs[range(inputs), range(inputs)] = variance[:inputs]
    if not any(_coherent(source, other) for k, source in enumerate(channels[:inputs]) for other in channels[k + 1 :]):
        return Noise(variance, with_inputs, freedom)
    # Noise that passes through the plant cancels in Y / U only if all the products come from the same few bins.
    counts = np.array([np.maximum(window_sums(each.shares, centres, _COHERENCE_BINS).real, 0.5) for each in channels])
    scales = np.sqrt(at_lines / counts)
    for row, residual in enumerate(residuals):
        variance[row] = window_sums(power(residual), centres, _COHERENCE_BINS).real * scales[row] ** 2
        for source in range(inputs):
            products = window_sums(residual * residuals[source].conj(), centres, _COHERENCE_BINS)
            with_inputs[source, row] = products * scales[row] * scales[source]
    return Noise(variance, with_inputs, 2 * counts)


def _wander_shapes(bins: Bins) -> list[tuple[Floats, Floats]]:
    """White noise and a random walk, which rises too steeply towards 0 Hz for any window to follow."""
    lines = np.append(1, bins.lines)
    return [(1 + (corner / bins.near) ** 2, 1 + (corner / lines) ** 2) for corner in _WANDER_CORNER_BINS]


def _coherent(first: FreeBins, second: FreeBins) -> bool:
    """Whether the phases of two channels' noise agree beyond chance: within short blocks, or over all the bins."""
    from scipy.special import chdtrc

    products = first.residual * second.residual.conj()
    starts = np.arange(0, len(products), _COHERENCE_BINS)
    # Given the products' sizes, and phases at random, each of these has a mean of 1.
    blocks = np.add.reduceat(products, starts) / np.sqrt(np.add.reduceat(power(products), starts) + TINY**2)
    scores = power(blocks)
    p_values = (
        chdtrc(2 * len(scores), 2 * scores.sum()),
        len(scores) * np.exp(-scores.max()),
        np.exp(-(abs(blocks.sum()) ** 2) / len(scores)),
    )
    return bool(min(p_values) * len(p_values) < FALSE_FINDING_RATE)
