"""The exact response of a plant to an input made of steps and stretches of tones.

On each stretch the state is that stretch's steady state plus a free part, which decays as exp(A t) and is
kicked at each boundary so that the state is continuous.
"""

import bisect
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.waveform import Waveform, tones_on_grid
from daq_simulator.plant import Plant

_CHUNK_ELEMENTS = 1 << 18


@dataclass(frozen=True)
class Tones:
    origin_s: float = 0.0
    frequencies_hz: Floats = field(default_factory=lambda: np.empty(0))
    phasors: Complexes = field(default_factory=lambda: np.empty(0, complex))

    def weighted(self, times_s: Floats, gains: Complexes) -> Floats:
        """Re(sum(gain X exp(j w t))), for each column of gains."""
        weights = self.phasors[:, None] * gains
        result = np.zeros((len(times_s), gains.shape[1]))
        rows = _CHUNK_ELEMENTS // max(1, len(weights))
        for first in range(0, len(times_s) if len(weights) else 0, rows):
            cycles = np.multiply.outer(times_s[first : first + rows] - self.origin_s, self.frequencies_hz)
            angles = 2 * np.pi * (cycles - np.rint(cycles))
            result[first : first + rows] = np.cos(angles) @ weights.real - np.sin(angles) @ weights.imag
        return result

    def on_grid(self, first_s: float, step_s: float, count: int) -> Floats:
        return tones_on_grid(self.frequencies_hz, self.phasors, first_s - self.origin_s, step_s, count)

    def times_raised_cosine(self, zero_s: float, ramp_s: float) -> "Tones":
        """The product with (1 - cos(pi (t - zero) / ramp)) / 2, which is again a sum of tones."""
        shift_hz, turn = 0.5 / ramp_s, np.exp(-1j * np.pi * zero_s / ramp_s)
        return Tones(
            self.origin_s,
            np.concatenate([self.frequencies_hz + k * shift_hz for k in (0, 1, -1)]),
            np.concatenate([self.phasors * weight for weight in (0.5, -0.25 * turn, -0.25 / turn)]),
        )


@dataclass(frozen=True)
class _Piece:
    """Levels that begin at the given times, under tones that last for the whole piece."""

    starts_s: Floats
    levels_v: Floats
    free_states: Floats
    tones: Tones
    tone_states: Complexes

    def rows(self, times_s: Floats) -> np.ndarray:
        return np.maximum(np.searchsorted(self.starts_s, times_s, side="right") - 1, 0)


class Trajectory:
    """A plant and the history of its input. It starts at rest, with the input long held at `rest_v`."""

    def __init__(self, plant: Plant, rest_v: float) -> None:
        self._plant = plant
        self._unit_state = plant.steady_states(np.zeros(1)).real[0]
        none = np.empty((0, len(plant.a)), complex)
        self._pieces = [_Piece(np.array([-np.inf]), np.array([rest_v]), np.zeros((1, len(plant.a))), Tones(), none)]

    def step(self, times_s: Floats, levels_v: Floats) -> None:
        """From the first time on, the input holds each level until the next time."""
        self._append(times_s, levels_v, Tones())

    def play(self, waveform: Waveform, origin_s: float, from_s: float) -> None:
        """From `from_s` on, the input is the waveform, whose time 0 is at `origin_s`."""
        full = Tones(
            origin_s,
            np.array([0.0, *waveform.frequencies_hz]),
            np.array([waveform.offset_v - waveform.idle_v, *waveform.phasors_v]),
        )
        first_s = from_s - origin_s
        corners_s = {waveform.start_s, -waveform.settle_s, waveform.end_s, waveform.stop_s}
        for start_s in [first_s, *sorted(corner for corner in corners_s if corner > first_s)]:
            tones = full if waveform.start_s <= start_s < waveform.stop_s else Tones()
            if waveform.start_s <= start_s < -waveform.settle_s:
                tones = tones.times_raised_cosine(waveform.start_s, waveform.ramp_s)
            if waveform.end_s <= start_s < waveform.stop_s:
                tones = tones.times_raised_cosine(waveform.stop_s, waveform.ramp_s)
            self._append(np.array([origin_s + start_s]), np.array([waveform.idle_v]), tones)

    def input_at(self, times_s: Floats) -> Floats:
        values = np.empty(len(times_s))
        for piece, chosen in self._split(times_s):
            gains = np.ones((len(piece.tone_states), 1), complex)
            values[chosen] = (
                piece.levels_v[piece.rows(times_s[chosen])] + piece.tones.weighted(times_s[chosen], gains)[:, 0]
            )
        return values

    def mean_input(self, edges_s: Floats) -> Floats:
        """Between each two edges: the exact mean of the steps, which smooths PWM, plus the tones at the middle."""
        pieces = self._pieces[self._index(edges_s[0]) :]
        starts_s = np.clip(np.concatenate([piece.starts_s for piece in pieces]), edges_s[0], edges_s[-1])
        levels_v = np.concatenate([piece.levels_v for piece in pieces])
        corners_s = np.append(starts_s, edges_s[-1])
        areas = np.interp(edges_s, corners_s, np.append(0, np.cumsum(levels_v * np.diff(corners_s))))
        middles_s = (edges_s[:-1] + edges_s[1:]) / 2
        tones_v = self.input_at(middles_s) - levels_v[np.searchsorted(starts_s, middles_s, side="right") - 1]
        means_v: Floats = np.diff(areas) / np.diff(edges_s) + tones_v
        return means_v

    def output_at(self, output: int, times_s: Floats) -> Floats:
        c, d = self._plant.c[output], self._plant.d[output]
        delayed_s = times_s - self._plant.delay_s
        values = np.empty(len(times_s))
        for piece, chosen in self._split(delayed_s):
            levels_v, free = self._levels_and_free_states(piece, delayed_s[chosen])
            tones = piece.tones.weighted(delayed_s[chosen], (piece.tone_states @ c + d)[:, None])[:, 0]
            values[chosen] = levels_v * (self._unit_state @ c + d) + tones + free @ c
        return values

    def forget_before(self, time_s: float) -> None:
        """Drop the history that no reading from `time_s` on needs."""
        del self._pieces[: self._index(max(time_s - self._plant.delay_s, self._pieces[0].starts_s[0]))]

    def _index(self, time_s: float) -> int:
        index = bisect.bisect_right(self._pieces, time_s, key=lambda piece: piece.starts_s[0]) - 1
        if index < 0:
            raise ValueError(f"The history at {time_s} s has been forgotten.")
        return index

    def _split(self, times_s: Floats) -> Iterator[tuple[_Piece, np.ndarray | slice]]:
        if not len(times_s):
            return
        pieces = self._pieces[self._index(float(times_s.min())) : self._index(float(times_s.max())) + 1]
        if len(pieces) == 1:
            yield pieces[0], slice(None)
            return
        owners = np.searchsorted([piece.starts_s[0] for piece in pieces], times_s, side="right") - 1
        for owner in np.flatnonzero(np.bincount(owners)):
            yield pieces[owner], owners == owner

    def _levels_and_free_states(self, piece: _Piece, times_s: Floats) -> tuple[Floats, Floats]:
        rows = piece.rows(times_s)
        ages_s = times_s - piece.starts_s[rows]
        ages_s[np.isinf(ages_s)] = 0  # at rest since ever
        return piece.levels_v[rows], self._plant.decay(piece.free_states[rows], ages_s)

    def _append(self, starts_s: Floats, levels_v: Floats, tones: Tones) -> None:
        index, now_s = self._index(starts_s[0]), starts_s[:1]
        before = self._pieces[index]
        level_v, free = self._levels_and_free_states(before, now_s)
        tone_states = self._plant.steady_states(tones.frequencies_hz)
        kicks = -np.diff(levels_v, prepend=level_v)[:, None] * self._unit_state
        kicks[:1] += free + before.tones.weighted(now_s, before.tone_states) - tones.weighted(now_s, tone_states)
        kept = slice(before.rows(now_s)[0] + 1)
        self._pieces[index:] = [
            replace(
                before,
                starts_s=before.starts_s[kept],
                levels_v=before.levels_v[kept],
                free_states=before.free_states[kept],
            ),
            _Piece(starts_s, levels_v, self._plant.accumulate(starts_s, kicks), tones, tone_states),
        ]
