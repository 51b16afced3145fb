"""Clipped readings in imported data, which carry no flags."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import CLIPPED, Samples, input_count
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.findings.base import Cause, Unreliable
from daq_sampler.estimation.readings import Excerpt

_FEWEST_LEVELS = 24  # a square wave, or a signal of a few converter steps, rests at its extremes by nature
_NEIGHBOURS = 4
_PILE_UP = 4.0  # times the neighbours' count; a single sine gives its top step up to 2.4 times the next one's
_FEWEST_AT_A_RAIL = 4


def with_clipping_flagged(recording: Recording) -> tuple[Recording, list[Unreliable]]:
    """Readings pile up at the end of a converter's range."""
    if recording.setup.origin != "imported":
        return recording, []
    excerpt = Excerpt(recording)
    rails = np.array([_rails(excerpt.channel(k)[1]) for k in range(len(recording.setup.channels))])
    if recording.is_broadband:  # a clean signal also piles up where it rests, before the input or after it
        rails[(rails == excerpt.samples.values[:1].T) | (rails == excerpt.samples.values[-1:].T)] = np.nan
    if not recording.setup.input_measured:
        rails[0] = np.nan
    if np.isnan(rails).all():
        return recording, []

    def blocks() -> Iterator[Samples]:
        for block in recording.blocks():
            at_rail = (block.values == rails[:, 0]) | (block.values == rails[:, 1])
            yield replace(block, flags=np.where(at_rail & (block.flags == 0), CLIPPED, block.flags).astype(np.uint8))

    inputs = zip(recording.setup.channels[: input_count(recording.setup.channels)], rails, strict=False)
    found = [Unreliable(channel, Cause.CLIPPED_INPUT) for channel, own in inputs if not np.isnan(own).all()]
    return replace(recording, blocks=blocks), found


def _rails(values: Floats) -> list[float]:
    """The lowest and the highest value, or NaN for one at which nothing piles up."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) < _FEWEST_LEVELS:
        return [np.nan, np.nan]
    return [
        level if inward[0] >= _FEWEST_AT_A_RAIL + _PILE_UP * inward[1 : _NEIGHBOURS + 1].mean() else np.nan
        for level, inward in ((levels[0], counts), (levels[-1], counts[::-1]))
    ]
