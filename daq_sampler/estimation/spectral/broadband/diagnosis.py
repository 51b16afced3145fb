"""What was wrong with a broadband record: a double hit, an overload, or a response that is cut off."""

from collections.abc import Iterator

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.findings.base import Cause, Finding, Unreliable
from daq_sampler.estimation.findings.broadband import CutShort, DoubleHit
from daq_sampler.estimation.spectral import shapes
from daq_sampler.estimation.spectral.broadband.channel import ChannelModel
from daq_sampler.estimation.spectral.broadband.signals import Signals
from daq_sampler.estimation.spectral.broadband.systematic import lost_shares

_SECOND_HIT = 0.1  # of the first's height
_BOUNCE_S = 0.2  # a hand cannot strike again so soon
_MOST_LOST, _MOST_RINGING = 0.05, 0.02


def findings_in(recording: Recording, signals: Signals, models: dict[int, ChannelModel]) -> Iterator[Finding]:
    record = signals.record
    for k, channel in enumerate(recording.setup.channels):
        values, is_hammer = record.values[k], k in signals.sources and recording.excitation == "impact"
        if is_hammer:
            rows, heights = shapes.hits(values, _SECOND_HIT)
            gaps = np.diff(rows)
            is_bounce = (gaps < min(_BOUNCE_S / record.step_s, len(values) / 8)) & (heights[1:] < 0.9 * heights[:-1])
            if is_bounce.any():
                at = int(is_bounce.argmax())
                yield DoubleHit(channel, rows[at] * record.step_s, gaps[at] * record.step_s)
        if (is_hammer and _has_flat_top(values)) or lost_shares(values, record.is_lost[k]).max() > _MOST_LOST:
            yield Unreliable(channel, Cause.OVERLOAD)
        if k in models and (ringing := models[k].data.ringing) is not None and ringing.max() > _MOST_RINGING:
            f_hz = max(int(ringing.argmax()), 1) / (len(ringing) - 1) / (2 * record.step_s)
            yield CutShort(channel, f_hz, ringing.max())


def _has_flat_top(values: Floats) -> bool:
    """A pulse with flanks, whose three highest readings are equal to the last digit."""
    heights = np.abs(values - np.median(values))
    is_top = heights == heights.max()
    has_flanks = np.any(~is_top & (heights > 0.1 * heights.max()))
    return bool(has_flanks and np.any(is_top[2:] & is_top[1:-1] & is_top[:-2]))
