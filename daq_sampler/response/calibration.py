"""Dividing a response by another."""

import numpy as np

from daq_sampler.errors import InputError
from daq_sampler.response.algebra import quotient
from daq_sampler.response.estimate import Estimate


def divided(above: Estimate, below: Estimate) -> Estimate:
    if not np.array_equal(above.frequencies_hz, below.frequencies_hz):
        raise InputError("The two responses have different lines. Measure both with the same tones.")
    return quotient(above, below, above.channels, np.zeros(above.response.shape))
