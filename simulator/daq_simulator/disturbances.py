"""What the surroundings add to the plant's signals."""

import math

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.plant import PlantSection
from daq_simulator.trajectory import Trajectory

_LOAD_STEP = 0.25  # of its correlation time
_LOAD_STEPS_AT_ONCE = 4096


def random_stream(section: PlantSection, purpose: str, channel: int = 0) -> np.random.Generator:
    """Each purpose draws from its own stream, so results do not depend on how readings are cut into blocks."""
    return np.random.default_rng([section.seed, channel, *purpose.encode()])


class Disturbance:
    """The nonlinearity, noise, hum, offset and drift of one channel. An input has white noise only."""

    def __init__(self, section: PlantSection, channel: int, *, is_input: bool, aside: bool = False) -> None:
        self._section = section
        self._is_input = is_input
        self._white = random_stream(section, "white" + " aside" * aside, channel)
        self._coloured = random_stream(section, "coloured" + " aside" * aside, channel)
        self._hum_phases = random_stream(section, "hum", channel).uniform(0, 2 * np.pi, len(section.hum_v))
        self._last_s, self._last_coloured = -np.inf, 0.0

    def apply(self, times_s: Floats, clean_v: Floats) -> Floats:
        section = self._section
        white_std = section.input_noise_std if self._is_input else section.noise_std
        values: Floats = clean_v + (white_std * self._white.standard_normal(len(times_s)) if white_std else 0.0)
        if self._is_input or not len(times_s):
            return values
        for power, coefficient in enumerate(section.nonlinearity, 2):
            values += coefficient * clean_v**power
        for harmonic, (amplitude_v, phase) in enumerate(zip(section.hum_v, self._hum_phases, strict=True), 1):
            values += amplitude_v * np.cos(2 * np.pi * harmonic * section.hum_hz * times_s + phase)
        if section.coloured_noise_std:
            values += section.coloured_noise_std * self._unit_coloured(times_s)
        return values + section.output_offset_v + section.drift_v_per_s * times_s

    def _unit_coloured(self, times_s: Floats) -> Floats:
        """An Ornstein-Uhlenbeck process, exact at any spacing: x[k] = keep[k] x[k-1] + fresh[k], by doubling."""
        keep = np.exp(-np.abs(np.diff(times_s, prepend=self._last_s)) / self._section.coloured_noise_time_s)
        noise: Floats = np.sqrt(1 - keep**2) * self._coloured.standard_normal(len(times_s))
        noise[0] += keep[0] * self._last_coloured
        shift = 1
        while shift < len(noise):
            noise[shift:] += keep[shift:] * noise[:-shift]
            keep[shift:] = keep[shift:] * keep[:-shift]
            shift *= 2
        self._last_s, self._last_coloured = times_s[-1], noise[-1]
        return noise


class Load:
    """A random force on one input: white noise in held steps, which the `trajectory` filters before the plant."""

    def __init__(self, section: PlantSection, source: int, trajectory: Trajectory) -> None:
        self.trajectory, self._random = trajectory, random_stream(section, "load", source)
        self._step_s = _LOAD_STEP * section.disturbance_time_s
        self._white_std = section.disturbance_std / math.sqrt(1 + math.expm1(-_LOAD_STEP) / _LOAD_STEP)
        self._next_step = -round(10 / _LOAD_STEP)  # it has long been there when the bench starts

    def output_at(self, row: int, times_s: Floats) -> Floats:
        while len(times_s) and self._next_step * self._step_s <= times_s.max():
            steps = self._next_step + np.arange(_LOAD_STEPS_AT_ONCE)
            self.trajectory.step(steps * self._step_s, self._white_std * self._random.standard_normal(len(steps)))
            self._next_step += len(steps)
        return self.trajectory.output_at(row, times_s)
