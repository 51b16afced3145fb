"""A feedback loop's responses, from the plant's input and output over the reference."""

from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.config.loop import Injection
from daq_sampler.data.samples import Channel
from daq_sampler.errors import InputError
from daq_sampler.response.algebra import one_row, quotient, reciprocal, transformed
from daq_sampler.response.estimate import Estimate

_MOST_CORRELATION = 0.99  # it is an estimate, and must leave the controller some error


@dataclass(frozen=True, eq=False)
class LoopLines:
    plant: Estimate
    sensitivity: Estimate
    controller: Estimate


def sensitivity_of(over_reference: Estimate, injection: Injection, reference_gain: float) -> Estimate:
    """`over_reference` has one output, where `reference_gain` times R is injected: U/R is S, and Y/R is 1 - S.

    With series injection it is Y/U, which is -L.
    """
    if injection == "series":
        with np.errstate(divide="ignore", invalid="ignore"):
            values = 1 / (1 - over_reference.response)
            return transformed(over_reference, values, values**2, _ratio("S"))
    constant, slope = (0, 1 / reference_gain) if injection == "input" else (1, -1 / reference_gain)
    return transformed(over_reference, constant + slope * over_reference.response, slope, _ratio("S"))


def open_loop_of(sensitivity: Estimate) -> Estimate:
    """L = 1 / S - 1."""
    return reciprocal(sensitivity, _ratio("L"), plus=-1.0)


@np.errstate(divide="ignore", invalid="ignore")
def loop_lines(plant: Estimate, sensitivity: Estimate, injection: Injection) -> LoopLines:
    """At the tones that both have. Each has one output, and both are from one record."""
    shared_hz = np.intersect1d(plant.frequencies_hz, sensitivity.frequencies_hz[sensitivity.frequencies_hz > 0])
    plant, sensitivity = (each.at_lines(np.isin(each.frequencies_hz, shared_hz)) for each in (plant, sensitivity))
    open_loop, s, g = open_loop_of(sensitivity), sensitivity.response, plant.response
    # C = L / G. Their errors share that of U, or of Y, and cancel in part.
    of_loop, of_plant = open_loop.relative_uncertainty, plant.relative_uncertainty
    with_input = np.nan_to_num(plant.input_noise.covariance / g).conj() if plant.input_noise else 0 * g
    shared = -with_input / (1 - s) if injection == "input" else (with_input + of_plant**2) / s
    correlation = np.clip(np.nan_to_num(shared.real / (of_loop * of_plant)), -_MOST_CORRELATION, _MOST_CORRELATION)
    source, sink = plant.channels
    return LoopLines(plant, sensitivity, quotient(open_loop, plant, _ratio("C", source.unit, sink.unit), correlation))


def series_lines(result: Estimate, output: str) -> LoopLines:
    """From the probes on the two sides of an injection. They cannot tell the plant from the controller."""
    if result.inputs > 1:
        raise InputError("Series injection has one input, the probe after it. Choose that with --input-column.")
    names = [channel.name for channel in result.channels[1:]]
    measured = one_row(result, names.index(output))
    measured = measured.at_lines((measured.frequencies_hz > 0) & np.isfinite(measured.response[0]))
    unknown = replace(measured.at_lines(measured.frequencies_hz < 0), channels=_ratio("C"))
    return LoopLines(measured, sensitivity_of(measured, "series", 1.0), unknown)


def _ratio(name: str, unit: str = "", per_unit: str = "") -> tuple[Channel, Channel]:
    return Channel("r", per_unit), Channel(name, unit)
