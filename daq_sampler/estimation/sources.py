"""Which channels carry the excitation."""

import numpy as np

from daq_sampler.data.samples import has_reference, input_count
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.readings import Excerpt

_IDLE_INPUT = 0.03  # of the largest input's rms, in the same unit


def driving_channels(recording: Recording) -> list[int]:
    """The reference if there is one, since feedback changes the input; or else the inputs that move, largest first."""
    channels = recording.setup.channels
    if has_reference(channels):
        return [len(channels) - 1]
    if (inputs := input_count(channels)) == 1:
        return [0]
    excerpt = Excerpt(recording)
    sizes = [float(np.std(values)) if len(values := excerpt.channel(k)[1]) else 0.0 for k in range(inputs)]
    largest = [max(sizes[j] for j in range(inputs) if channels[j].unit == channels[k].unit) for k in range(inputs)]
    moving = [k for k in range(inputs) if sizes[k] and sizes[k] >= _IDLE_INPUT * largest[k]]
    return sorted(moving, key=lambda k: -sizes[k]) or [0]
