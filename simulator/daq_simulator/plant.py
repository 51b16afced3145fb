"""A continuous-time linear plant in state-space form."""

import math

import numpy as np
from scipy.linalg import expm, matrix_balance

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.config.plant import PlantSection
from daq_simulator.realisation import System, state_space

_STEP_NORM = 0.125  # |A| h
_ORDERS = np.arange(12)
_TERM_SIZES = np.array([_STEP_NORM**order / math.factorial(order) for order in _ORDERS])
_NEGLIGIBLE = 1e-18  # as the terms of the exponential's series are beyond those orders
_CACHED_ELEMENTS = 1 << 14


def plant_response(section: PlantSection, frequencies_hz: Floats) -> Complexes:
    """G without any controller, with a row for each input of each output."""
    system = state_space(section)
    if section.controller:  # it may integrate
        frequencies_hz = np.maximum(frequencies_hz, 1e-12)
    columns = [Plant(system, column, section.delay_s).response(frequencies_hz) for column in range(section.inputs)]
    return np.stack(columns, axis=1).reshape(-1, len(frequencies_hz))


class Plant:
    """The `system` from one of its inputs, delayed by `delay_s`. States are rows.

    Times are those of a clock that counts `clock_rate` seconds in each true one.
    """

    def __init__(self, system: System, column: int = 0, delay_s: float = 0.0, clock_rate: float = 1.0) -> None:
        self.a, (scale, _) = matrix_balance(system.a / clock_rate, permute=False, separate=True)
        self.b, self.c, self.d = system.b[:, column] / clock_rate / scale, system.c * scale, system.d[:, column]
        self.delay_s = delay_s * clock_rate
        self._step_s = _STEP_NORM / (float(np.linalg.norm(self.a, 1)) or 1.0)
        self._series = np.array([np.linalg.matrix_power(self.a * self._step_s, k) / math.factorial(k) for k in _ORDERS])
        self._rows_at_once = _CACHED_ELEMENTS // (len(self.a) + 1)
        self._powers: list[Floats] = []

    def steady_states(self, frequencies_hz: Floats) -> Complexes:
        """The state's phasor for a unit input at each frequency."""
        pencils = 2j * np.pi * frequencies_hz[:, None, None] * np.eye(len(self.a)) - self.a
        return np.linalg.solve(pencils, self.b[:, None])[..., 0]

    def response(self, frequencies_hz: Floats) -> Complexes:
        """G, of shape (outputs, frequencies)."""
        undelayed = self.c @ self.steady_states(frequencies_hz).T + self.d[:, None]
        response: Complexes = undelayed * np.exp(-2j * np.pi * frequencies_hz * self.delay_s)
        return response

    def decay(self, states: Floats, durations_s: Floats) -> Floats:
        """exp(A t) x for each row. No eigenvectors are used, so repeated poles are as exact as any."""
        result = np.empty_like(states)
        for first in range(0, len(states), self._rows_at_once):
            rows = slice(first, first + self._rows_at_once)
            result[rows] = self._decay_columns(np.ascontiguousarray(states[rows].T), durations_s[rows]).T
        return result

    def accumulate(self, times_s: Floats, kicks: Floats) -> Floats:
        """The free state just after each of a train of kicks. Pairs are merged, so there is no loop over kicks."""
        if len(times_s) == 1:
            return kicks
        pairs = len(times_s) // 2 * 2
        merged = kicks[1::2] + self.decay(kicks[:pairs:2], times_s[1::2] - times_s[:pairs:2])
        states = kicks.copy()
        states[1::2] = self.accumulate(times_s[1::2], merged)
        states[2::2] += self.decay(states[1:-1:2], times_s[2::2] - times_s[1:-1:2])
        return states

    def _decay_columns(self, states: Floats, durations_s: Floats) -> Floats:
        """numpy is slow on short rows, hence columns. All share the shortest duration, and a DAC's steps add little."""
        shortest_s = float(durations_s.min())
        states, further_steps = self._transition(shortest_s) @ states, (durations_s - shortest_s) / self._step_s
        steps = np.floor(further_steps)
        share = further_steps - steps
        *terms, result = self._series[: np.count_nonzero(_TERM_SIZES * share.max() ** _ORDERS > _NEGLIGIBLE)] @ states
        for term in terms[::-1]:
            result *= share
            result += term
        for bit in range(int(steps.max()).bit_length()):
            power = self._power(bit)
            if not power.any():
                result[:, steps > 0] = 0
                break
            halves = np.floor(steps / 2)
            result = np.where(steps != 2 * halves, power @ result, result)
            steps = halves
        return np.asarray(result)

    def _transition(self, duration_s: float) -> Floats:
        """exp(A t): a series for the last part of a step, then the whole steps."""
        steps, share = divmod(duration_s / self._step_s, 1.0)
        matrix: Floats = self._series.transpose(1, 2, 0) @ share**_ORDERS
        for bit in range(int(steps).bit_length()):
            if int(steps) >> bit & 1:
                matrix = self._power(bit) @ matrix
        return matrix

    def _power(self, bit: int) -> Floats:
        while len(self._powers) <= bit:
            is_gone = bool(self._powers) and not self._powers[-1].any()
            power = self._powers[-1] if is_gone else expm(self.a * self._step_s * 2.0 ** len(self._powers))
            self._powers.append(np.where(np.abs(power).max() < 1e-60, 0.0, power))
        return self._powers[bit]
