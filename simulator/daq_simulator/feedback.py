"""The plant with its controller and its disturbances, as one linear system."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from daq_sampler.arrays import Floats
from daq_sampler.config.loop import Injection, LoopSection
from daq_sampler.config.plant import PlantSection
from daq_sampler.config.schema import Config
from daq_sampler.errors import InputError
from daq_simulator.realisation import System, from_polynomials, state_space

PADE_ORDER = 8
"""Of a delay inside a loop, which is then within a degree up to a lag of 1.5 cycles."""


@dataclass(frozen=True)
class Rigging:
    """How the drives and the sampler's channels meet the plant."""

    injection: Injection = "input"
    drive_gain: float = 1.0
    reference_channel: int | None = None
    """One that is wired straight to the first drive."""

    @classmethod
    def of(cls, config: Config, channels: int) -> Self:
        loop = config.loop or LoopSection()
        return cls(loop.injection, loop.drive_gain, channels - 1 if loop.reference else None)


def rigged(section: PlantSection, rigging: Rigging) -> System:
    """From the drives and then a load on each input, to the inputs and then the outputs.

    The load enters after the input is measured. A delay is left to the caller, unless it is inside a loop.
    """
    inputs, plant = section.inputs, state_space(section)
    if section.controller is None:
        through = np.hstack([np.eye(inputs), np.zeros((inputs, inputs))])
        c, d = np.vstack([np.zeros((inputs, len(plant.a))), plant.c]), np.vstack([through, np.tile(plant.d, 2)])
        return System(plant.a, np.tile(plant.b, 2), c, d)
    plant = _in_series(_side_by_side([_pade(section.delay_s)] * inputs), plant) if section.delay_s else plant
    axes = [from_polynomials(row, section.controller.denominator) for row in section.controller.numerators]
    closed = _closed(plant, _side_by_side(axes * (inputs // len(axes))), rigging)
    poles = np.linalg.eigvals(closed.a)
    if len(unstable := poles[(poles.real >= -1e-12 * np.abs(poles).max()) & (poles.imag >= 0)]):
        listed = ", ".join(
            f"{pole.real + 0.0:.4g}" + (f" ± {pole.imag:.4g}j" if pole.imag else "") for pole in unstable
        )
        raise InputError(
            f"plant.controller: the loop is not stable, with poles at {listed} rad/s. Lower the controller's gain, or "
            "check its sign: the plant's input is the drive less the controller times the output."
        )
    return closed


def with_load_filters(system: System, time_constant_s: float) -> System:
    """Each load comes through a first-order lag."""
    inputs, rate = system.b.shape[1] // 2, 1 / time_constant_s
    wire = System(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((inputs, 0)), np.eye(inputs))
    lags = System(-rate * np.eye(inputs), rate * np.eye(inputs), np.eye(inputs), np.zeros((inputs, inputs)))
    return _in_series(_side_by_side([wire, lags]), system)


def _closed(plant: System, controller: System, rigging: Rigging) -> System:
    """Every signal is written as a matrix over the plant's states, the controller's, the drives and the loads."""
    inputs = plant.b.shape[1]
    sizes = np.cumsum([len(plant.a), len(controller.a), inputs, inputs])
    states, own, drives, loads = np.split(np.eye(sizes[-1]), sizes[:-1])
    injected = rigging.drive_gain * drives
    at_input, at_set_point = (0 * injected, injected) if rigging.injection == "set-point" else (injected, 0 * injected)
    # The outputs but for what the inputs pass straight through.
    free = plant.c @ states + plant.d @ loads
    loop = np.eye(inputs) + controller.d @ plant.d[:inputs]
    if np.linalg.cond(loop) > 1e12:
        raise InputError("plant.controller: its gain times the plant's is -1 at high frequency. Add a pole to either.")
    source = np.linalg.solve(loop, at_input + controller.c @ own + controller.d @ (at_set_point - free[:inputs]))
    sink = free + plant.d @ source
    rates = np.vstack(
        [
            plant.a @ states + plant.b @ (source + loads),
            controller.a @ own + controller.b @ (at_set_point - sink[:inputs]),
        ]
    )
    if rigging.injection == "series":  # the second probe is on the other side of the injection
        sink = np.vstack([source - at_input, sink[inputs:]])
    (a, b), (c, d) = (np.hsplit(part, [sizes[1]]) for part in (rates, np.vstack([source, sink])))
    return System(a, b, c, d)


def _pade(delay_s: float) -> System:
    order = PADE_ORDER
    terms: Floats = np.array([math.comb(order, k) / math.perm(2 * order, k) for k in range(order, -1, -1)])
    unit = from_polynomials(list(terms * (-1.0) ** np.arange(order, -1, -1)), list(terms))
    return System(unit.a / delay_s, unit.b / delay_s, unit.c, unit.d)


def _side_by_side(systems: list[System]) -> System:
    return System(*(block_diag(*matrices) for matrices in zip(*systems, strict=True)))


def _in_series(first: System, second: System) -> System:
    a = np.block([[first.a, np.zeros((len(first.a), len(second.a)))], [second.b @ first.c, second.a]])
    return System(
        a, np.vstack([first.b, second.b @ first.d]), np.hstack([second.d @ first.c, second.c]), second.d @ first.d
    )
