"""Functions of responses, with one rule for their errors: to first order, dF is the sum of dF/dG times dG."""

from dataclasses import replace
from typing import Any

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.samples import Channel
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.joint import ErrorSource, joint_of
from daq_sampler.response.planar import covariance_of_sum, multiplied


def one_row(estimate: Estimate, row: int) -> Estimate:
    """One output over one input."""
    if len(estimate.response) == 1:
        return estimate
    by_row = ("response", "covariance", "degrees_of_freedom", "relative_distortion", "coherence")
    rows: dict[str, Any] = {name: each[[row]] for name in by_row if (each := getattr(estimate, name)) is not None}
    lines = np.arange(len(estimate.frequencies_hz))
    return replace(
        estimate,
        **rows,
        channels=tuple(replace(channel, role=None) for channel in estimate.pair(row)[::-1]),
        inputs=1,
        joint=joint_of([ErrorSource(estimate.joint, np.array([row]), lines, np.ones((1, len(lines))))]),
        row_covariance=None,
        input_noise=None,
        record=None,
    )


@np.errstate(divide="ignore", invalid="ignore")
def transformed(
    estimate: Estimate, values: Complexes, slopes: Complexes | Floats | complex, channels: tuple[Channel, ...]
) -> Estimate:
    """The response of these `channels` that has the `values` F(G), where `slopes` is dF/dG. It has one input."""
    slopes, distortion = np.broadcast_to(slopes, values.shape), estimate.relative_distortion
    rows, lines = map(np.arange, values.shape)
    return replace(
        estimate,
        response=values,
        covariance=multiplied(estimate.covariance, slopes),
        channels=channels,
        relative_distortion=None if distortion is None else distortion * np.abs(slopes * estimate.response / values),
        joint=joint_of([ErrorSource(estimate.joint, rows, lines, slopes)]),
        input_noise=None,
        record=None,
    )


def without_phase(estimate: Estimate) -> Estimate:
    """|G|, so that records whose delays are unknown and differ can still be compared and averaged."""
    turns = np.exp(-1j * np.angle(estimate.response))
    return replace(transformed(estimate, abs(estimate.response) + 0j, turns, estimate.channels), record=estimate.record)


@np.errstate(divide="ignore", invalid="ignore")
def reciprocal(estimate: Estimate, channels: tuple[Channel, ...], plus: float = 0.0) -> Estimate:
    return transformed(estimate, 1 / estimate.response + plus, -1 / estimate.response**2, channels)


@np.errstate(divide="ignore", invalid="ignore")
def quotient(above: Estimate, below: Estimate, channels: tuple[Channel, ...], correlation: Floats) -> Estimate:
    """Of two responses on the same lines. `correlation` is that of their relative errors, at each line."""
    values = above.response / below.response
    relative = np.array([multiplied(each.covariance, 1 / each.response) for each in (above, below)])
    ones = np.ones(values.shape)
    between = np.array([[ones, correlation], [correlation, ones]])
    return replace(
        transformed(above, values, 1 / below.response, channels),
        covariance=covariance_of_sum(np.array([values, -values]), relative, between),
        degrees_of_freedom=np.minimum(above.degrees_of_freedom, below.degrees_of_freedom),
        relative_distortion=None,
        joint=None,
    )
