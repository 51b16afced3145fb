"""The error of G from an uncertain delay between two channels. It turns every line, and no averaging shrinks it.

A turn by t makes the relative error exp(jt) - 1. Its second moments for a Gaussian t are exact here, so that the
95% ellipse still holds the truth where the arc is too long to pass for a line.
"""

import math
from collections.abc import Iterable

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning
from daq_sampler.response.joint import Joint
from daq_sampler.response.planar import covariance_along

UNKNOWN_DELAY = DaqWarning(
    "unknown-delay",
    "The delay between the channels is unknown, so only |G| is measured. The phases are given as 0.",
    "For the phase, and to take the device's own gain out of |G|, measure the input on the same device too.",
)
_LONGEST_S = 1e6  # stands for a delay that is unknown


def any_unknown_delay(channels: Iterable[Channel]) -> bool:
    return any(math.isinf(channel.delay_std_s) for channel in channels)


def turn_stds_rad(pairs: Iterable[tuple[Channel, Channel]], frequencies_hz: Floats) -> Floats:
    """For each pair of channels and each line."""
    stds_s = [min(math.hypot(sink.delay_std_s, source.delay_std_s), _LONGEST_S) for sink, source in pairs]
    return math.tau * np.outer(stds_s, frequencies_hz)


def moments(first_rad: Floats, second_rad: Floats) -> tuple[Floats, Floats]:
    """E[(1 - cos a)(1 - cos b)] and E[sin a sin b], for turns a and b in proportion, with these standard deviations."""
    overlap, product = np.exp(-((first_rad - second_rad) ** 2) / 2) / 2, first_rad * second_rad
    along = np.expm1(-(first_rad**2) / 2) * np.expm1(-(second_rad**2) / 2) + overlap * np.expm1(-product) ** 2
    return along, -overlap * np.expm1(-2 * product)


def turn_covariance(response: Complexes, stds_rad: Floats) -> Floats:
    along, across = np.sqrt(moments(stds_rad, stds_rad))
    return covariance_along(along * response) + covariance_along(1j * across * response)


def joint_with_turns(joint: Joint | None, response: Complexes, stds_rad: Floats, sign: int, row: int) -> Floats:
    values, own_rad = np.nan_to_num(response[row]), stds_rad[row]
    total = joint(row) if joint else np.zeros((2 * len(values), 2 * len(values)))
    for moment, direction in zip(moments(own_rad[:, None], own_rad), (values, 1j * values), strict=True):
        points = np.column_stack([direction.real, direction.imag])
        total = total + sign * np.einsum("ki,kl,lj->kilj", points, moment, points).reshape(total.shape)
    return total
