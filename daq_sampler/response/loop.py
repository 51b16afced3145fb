"""A feedback loop's responses, from the plant's input and output over the reference."""

from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.config.loop import Injection
from daq_sampler.data.samples import Channel
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.planar import circular, covariance_of_reciprocal, trace


@dataclass(frozen=True, eq=False)
class LoopLines:
    plant: Estimate
    sensitivity: Estimate
    controller: Estimate

    @property
    def open_loop(self) -> Estimate:
        return _open_loop(self.sensitivity)


def sensitivity_of(over_reference: Estimate, injection: Injection) -> Estimate:
    """`over_reference` has one output, where the reference is injected: U/R is S, and Y/R is 1 - S."""
    response = over_reference.response if injection == "input" else 1 - over_reference.response
    return _named(replace(over_reference, response=response), "S", "", "")


def loop_lines(plant: Estimate, sensitivity: Estimate, injection: Injection) -> LoopLines:
    """At the tones that both have. Each has one output."""
    shared_hz = np.intersect1d(plant.frequencies_hz, sensitivity.frequencies_hz[sensitivity.frequencies_hz > 0])
    plant, sensitivity = (each.at_lines(np.isin(each.frequencies_hz, shared_hz)) for each in (plant, sensitivity))
    open_loop = _open_loop(sensitivity)
    source, sink, s, g = *plant.channels, sensitivity.response, plant.response
    with np.errstate(divide="ignore", invalid="ignore"):
        controller = open_loop.response / g
        # C = L / G. Their errors share that of U, or of Y, and cancel in part.
        of_loop, of_plant = (trace(each.covariance) / np.abs(each.response) ** 2 for each in (open_loop, plant))
        shared = np.nan_to_num(plant.input_noise.covariance / g) if plant.input_noise else np.zeros(g.shape, complex)
        between = -shared.conj() / (1 - s) if injection == "input" else (shared.conj() + of_plant) / s
        limit = 0.99 * np.sqrt(of_loop * of_plant)
        variance = np.abs(controller) ** 2 * (of_loop + of_plant - 2 * np.clip(between.real, -limit, limit))
    lines = replace(sensitivity, response=controller, covariance=circular(variance))
    return LoopLines(plant, sensitivity, _named(lines, "C", source.unit, sink.unit))


def _open_loop(sensitivity: Estimate) -> Estimate:
    with np.errstate(divide="ignore", invalid="ignore"):
        covariance = covariance_of_reciprocal(sensitivity.response, sensitivity.covariance)
        return _named(replace(sensitivity, response=1 / sensitivity.response - 1, covariance=covariance), "L", "", "")


def _named(estimate: Estimate, name: str, unit: str, per_unit: str) -> Estimate:
    """Only S keeps the errors that its lines share, since only S is fitted."""
    channels = (Channel("r", per_unit), Channel(name, unit))
    return replace(
        estimate, channels=channels, channel_lines=(), input_noise=None, joint=estimate.joint if name == "S" else None
    )
