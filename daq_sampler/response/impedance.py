"""A response between a voltage and a current as an impedance."""

import re
from dataclasses import replace

import numpy as np

from daq_sampler.data.samples import Channel
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.planar import covariance_of_reciprocal

_CURRENT = re.compile(r"(?i)^i(\b|_)|current|strom|courant")


def is_admittance(estimate: Estimate) -> bool:
    """Whether the voltage is the input and every output a current, as with a potentiostat."""
    return estimate.inputs == 1 and [*map(_is_current, estimate.channels)] == [False] + [True] * len(estimate.response)


def as_impedance(estimate: Estimate) -> Estimate:
    """One over an admittance, with its covariance. Any other response is taken as it is."""
    if not is_admittance(estimate) or len(estimate.response) > 1:
        return estimate
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse, covariance = 1 / estimate.response, covariance_of_reciprocal(estimate.response, estimate.covariance)
    lines = estimate.at_lines(np.ones(len(estimate.frequencies_hz), np.bool_))
    return replace(
        lines, response=inverse, covariance=covariance, channels=estimate.channels[::-1], input_noise=None, joint=None
    )


def _is_current(channel: Channel) -> bool:
    return channel.unit == "A" or (not channel.unit and _CURRENT.search(channel.name) is not None)
