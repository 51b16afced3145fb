"""A plant whose drive passes a dead zone, backlash and hysteresis, and whose modes feel dry friction.

What reaches the linear part is worked out as fine steps, which that part then follows exactly.
"""

import math
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.plant import PlantSection
from daq_simulator.friction import Friction
from daq_simulator.plant import Plant
from daq_simulator.realisation import from_polynomials
from daq_simulator.trajectory import Tones, Trajectory

_STEPS_PER_CYCLE = 50  # of the top tone, which then loses 0.07%, and of the top mode under friction
_FEWEST_STEPS, _MOST_STEPS = 256, 1 << 15  # worked out at once
_HYSTERESIS_PLAYS = 8
_MOST_REFINEMENT = 16  # of friction's step, to follow a DAC's


def play(levels_v: Floats, half_width_v: float, last_v: float) -> Floats:
    """The play operator: an output that rests at `last_v` until the input drags it along, `half_width_v` behind.

    Between two turning points of the input that is a plain clip, so only those need a loop.
    """
    rising = np.diff(levels_v) > 0
    turns = np.concatenate([[0], 1 + np.flatnonzero(rising[1:] != rising[:-1])])
    at_turns_v = []
    for level_v in levels_v[turns].tolist():
        last_v = min(max(last_v, level_v - half_width_v), level_v + half_width_v)
        at_turns_v.append(last_v)
    resting_v = np.repeat(at_turns_v, np.diff(turns, append=len(levels_v)))
    dragged_v: Floats = np.clip(resting_v, levels_v - half_width_v, levels_v + half_width_v)
    return dragged_v


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Steps that have been worked out, and the state at their end."""

    start_s: float
    end_s: float
    plays_v: tuple[float, ...]
    """The backlash's output, and then those of the hysteresis."""
    modes: Floats | None
    curve: tuple[Floats, Floats] | None = None
    """The middles and levels of the steps, where they stand for a smooth curve."""


class NonlinearTrajectory(Trajectory):
    """The response is worked out when it is read, and again from wherever the input is then rewritten."""

    def __init__(self, section: PlantSection, plant: Plant, rest_v: float, clock_rate: float) -> None:
        super().__init__(Plant(from_polynomials([1.0], [1.0])), rest_v)
        self._section, self._linear_part = section, plant
        self._friction = Friction(section, clock_rate) if section.friction_v else None
        plays = _HYSTERESIS_PLAYS if section.hysteresis else 0
        self._half_widths_v = section.hysteresis_v * (np.arange(plays) + 0.5) / _HYSTERESIS_PLAYS
        centred_v = (float(self._past_dead_zone(np.array([rest_v]))[0]),) * (1 + plays)
        (passed_v,), _ = self._passed(np.array([rest_v]), centred_v)
        self._response = Trajectory(plant, passed_v)
        modes = self._friction.at_rest(passed_v) if self._friction else None
        self._stretches = [_Stretch(-math.inf, 0.0, centred_v, modes)]

    def output_at(self, output: int, times_s: Floats) -> Floats:
        delayed_s = times_s - self._linear_part.delay_s
        self._advance(float(delayed_s.max(initial=0.0)))
        values = self._response.output_at(output, times_s)
        # No pole smooths the steps of what passes straight through.
        for stretch in self._stretches if (through := self._linear_part.d[output]) else ():
            if stretch.curve and (inside := (delayed_s >= stretch.start_s) & (delayed_s < stretch.end_s)).any():
                at_s = delayed_s[inside]
                values[inside] += through * (np.interp(at_s, *stretch.curve) - self._response.input_at(at_s))
        return values

    def forget_before(self, time_s: float) -> None:
        needed_s = time_s - self._linear_part.delay_s
        self._advance(needed_s)
        while len(self._stretches) > 1 and self._stretches[1].end_s <= needed_s:
            del self._stretches[0]
        kept_s = min(needed_s, self._stretches[0].end_s)
        super().forget_before(kept_s)
        self._response.forget_before(kept_s)

    def _append(self, starts_s: Floats, levels_v: Floats, tones: Tones) -> None:
        super()._append(starts_s, levels_v, tones)
        while len(self._stretches) > 1 and self._stretches[-1].end_s > starts_s[0]:
            self._stretches.pop()

    def _advance(self, until_s: float) -> None:
        while (last := self._stretches[-1]).end_s <= until_s:
            edges_s, levels_v, is_smooth = self._staircase(last.end_s, until_s)
            levels_v, plays_v = self._passed(levels_v, last.plays_v)
            curve, modes = ((edges_s[:-1] + edges_s[1:]) / 2, levels_v) if is_smooth else None, None
            if self._friction and last.modes is not None:
                grid_s = edges_s if is_smooth else self._friction_grid_s(edges_s)
                edges_s, levels_v, modes = self._friction.added(edges_s, levels_v, grid_s, last.modes)
            self._response.step(edges_s[:-1], levels_v)
            self._stretches.append(_Stretch(last.end_s, float(edges_s[-1]), plays_v, modes, curve))

    def _staircase(self, from_s: float, until_s: float) -> tuple[Floats, Floats, bool]:
        """The edges and levels of the input's next steps, and whether they stand for tones."""
        index = self._index(from_s)
        piece = self._pieces[index]
        end_s = float(self._pieces[index + 1].starts_s[0]) if index + 1 < len(self._pieces) else math.inf
        top_hz = float(np.abs(piece.tones.frequencies_hz).max(initial=0.0))
        if fastest_hz := max(top_hz, self._friction.top_mode_hz if self._friction else 0.0):
            step_s = 1 / (_STEPS_PER_CYCLE * fastest_hz)
            count = int(np.clip(math.ceil((until_s - from_s) / step_s) + 1, _FEWEST_STEPS, _MOST_STEPS))
            end_s = min(end_s, from_s + count * step_s)
        else:
            end_s = min(end_s, until_s + 1.0)
        if top_hz:
            edges_s = _even_edges_s(from_s, end_s, step_s)
            step_s = (end_s - from_s) / (len(edges_s) - 1)
            return edges_s, piece.levels_v[0] + piece.tones.on_grid(from_s + step_s / 2, step_s, len(edges_s) - 1), True
        first, last = np.searchsorted(piece.starts_s, from_s, side="right"), np.searchsorted(piece.starts_s, end_s)
        edges_s = np.concatenate([[from_s], piece.starts_s[first:last], [end_s]])
        return edges_s, piece.levels_v[first - 1 : last] + piece.tones.phasors.real.sum(), False

    def _friction_grid_s(self, edges_s: Floats) -> Floats:
        assert self._friction
        step_s = 1 / (_STEPS_PER_CYCLE * self._friction.top_mode_hz)
        step_s = float(np.clip(np.median(np.diff(edges_s)), step_s / _MOST_REFINEMENT, step_s))
        return _even_edges_s(edges_s[0], edges_s[-1], step_s)

    def _past_dead_zone(self, levels_v: Floats) -> Floats:
        past_v: Floats = levels_v - np.clip(levels_v, -self._section.dead_zone_v, self._section.dead_zone_v)
        return past_v

    def _passed(self, levels_v: Floats, plays_v: tuple[float, ...]) -> tuple[Floats, tuple[float, ...]]:
        """Hysteresis is Rayleigh's law, as a sum of plays with evenly spread widths (Prandtl-Ishlinskii)."""
        section, levels_v = self._section, self._past_dead_zone(levels_v)
        levels_v = play(levels_v, section.backlash_v, plays_v[0]) if section.backlash_v else levels_v
        plays = [play(levels_v, *each) for each in zip(self._half_widths_v.tolist(), plays_v[1:], strict=True)]
        passed_v = levels_v + 2 * section.hysteresis / _HYSTERESIS_PLAYS * sum(plays)
        return passed_v, tuple(float(each[-1]) for each in (levels_v, *plays))


def _even_edges_s(from_s: float, end_s: float, longest_step_s: float) -> Floats:
    return np.linspace(from_s, end_s, 1 + max(1, math.ceil((end_s - from_s) / longest_step_s - 1e-6)))
