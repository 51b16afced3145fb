"""Coulomb friction at the point where the drive pushes a plant of modes."""

import math

import numpy as np
from scipy.linalg import expm

from daq_sampler.arrays import Floats
from daq_sampler.config.plant import PlantSection


class Friction:
    """Moreau's time stepping: in each step, the force within the limit that comes closest to stopping the point.

    A mode's states are its displacement, in volts of the input that would hold it there, and its velocity over its
    frequency. It moves the point by the size of its gain to the first output.
    """

    def __init__(self, section: PlantSection, clock_rate: float) -> None:
        modes = section.modes or []
        self._limit_v = section.friction_v
        self._rates = [math.tau * mode.f_hz / clock_rate for mode in modes]
        self._dampings = [mode.damping for mode in modes]
        self._shares = [abs(mode.gains[0] * mode.input_gain[0]) for mode in modes]
        self.top_mode_hz = max(self._rates) / math.tau

    def at_rest(self, level_v: float) -> Floats:
        return np.tile([level_v, 0.0], (len(self._rates), 1))

    def added(self, edges_s: Floats, levels_v: Floats, grid_s: Floats, states: Floats) -> tuple[Floats, Floats, Floats]:
        """A staircase with the force added, which changes on an even grid over the same time; and the states then."""
        if grid_s is edges_s:
            forces_v, states = self._forces_v(levels_v, (grid_s[-1] - grid_s[0]) / len(levels_v), states)
            return edges_s, levels_v + forces_v, states
        areas = np.interp(grid_s, edges_s, np.append(0, np.cumsum(levels_v * np.diff(edges_s))))
        step_s = (grid_s[-1] - grid_s[0]) / (len(grid_s) - 1)
        forces_v, states = self._forces_v(np.diff(areas) / step_s, step_s, states)
        both_s = np.union1d(edges_s, grid_s)
        own, on_grid = (np.searchsorted(each, both_s[:-1], side="right") - 1 for each in (edges_s, grid_s))
        return both_s, levels_v[own] + forces_v[on_grid], states

    def _forces_v(self, pushes_v: Floats, step_s: float, states: Floats) -> tuple[Floats, Floats]:
        # Under a held input w, a mode's states less (w, 0) go through the matrix [[a, b], [c, d]] in a step.
        modes = [
            [*state, *expm(rate * step_s * np.array([[0, 1], [-1, -2 * damping]])).ravel().tolist(), share * rate]
            for state, rate, damping, share in zip(
                states.tolist(), self._rates, self._dampings, self._shares, strict=True
            )
        ]
        speed_per_volt = -sum(c * weight for *_, c, _, weight in modes)
        coasting = sum(weight * (c * x + d * v) for x, v, _, _, c, d, weight in modes)
        limit_v, forces_v = self._limit_v, []
        for push_v in pushes_v.tolist():
            force_v = -coasting / speed_per_volt - push_v
            force_v = limit_v if force_v > limit_v else -limit_v if force_v < -limit_v else force_v
            forces_v.append(force_v)
            held_v, coasting = push_v + force_v, 0.0
            for mode in modes:
                x, v, a, b, c, d, weight = mode
                x -= held_v
                mode[0], mode[1] = x, v = held_v + a * x + b * v, c * x + d * v
                coasting += weight * (c * x + d * v)
        return np.array(forces_v), np.array([mode[:2] for mode in modes])
