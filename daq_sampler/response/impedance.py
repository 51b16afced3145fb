"""A response between a voltage and a current as an impedance."""

import re

from daq_sampler.data.samples import Channel
from daq_sampler.response.algebra import reciprocal
from daq_sampler.response.estimate import Estimate

_CURRENT = re.compile(r"(?i)^i(\b|_)|current|strom|courant")


def is_admittance(estimate: Estimate) -> bool:
    """Whether the voltage is the input and every output a current, as with a potentiostat."""
    return estimate.inputs == 1 and [*map(_is_current, estimate.channels)] == [False] + [True] * len(estimate.response)


def as_impedance(estimate: Estimate) -> Estimate:
    """One over an admittance, with its covariance. Any other response is taken as it is."""
    if not is_admittance(estimate) or len(estimate.response) > 1:
        return estimate
    return reciprocal(estimate, estimate.channels[::-1])


def _is_current(channel: Channel) -> bool:
    return channel.unit == "A" or (not channel.unit and _CURRENT.search(channel.name) is not None)
