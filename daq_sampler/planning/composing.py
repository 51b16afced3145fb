"""From the lines that a round is for to its waveform, window and number of samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Bools, Floats, Ints
from daq_sampler.data.rounds import Intent
from daq_sampler.data.waveform import Waveform
from daq_sampler.estimation.numerics.grids import folded
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.excitation.phases import low_crest_phases
from daq_sampler.planning.cover import Band, distances_hz
from daq_sampler.planning.knowledge import Knowledge
from daq_sampler.planning.lines import Wanted, unseen_lines
from daq_sampler.planning.loudness import Ceiling
from daq_sampler.planning.ringing import outlasting_s, settling_s
from daq_sampler.planning.sharing import filled, largest

AMPLE_SAMPLES = 3000

_CYCLES_APART = 1.05  # in the window, between neighbouring tones
_FEWEST_CYCLES = 2.0
# Designed instants tell a tone's two unknowns from as many samples. The rest show the noise, and what else is there.
_SAMPLES_PER_TONE, _SPARE_SAMPLES, _FEWEST_SAMPLES = 3, 40, 110
_MOST_WORK = 2e6  # samples times tones, for an analysis in about a second
_MOST_SAMPLES = 100_000
_MOST_LONG_WORK = 4e7  # for an analysis in a few seconds
_WORK_PER_SAMPLE = 20  # reading one costs as much as so many tones
_OPTIONAL_IN_LONG = 3  # lines that repeat, and lines that test
_SHORTEST_RAMP_S, _SHORTEST_PROBE_S, _SHORTEST_WINDOW_S = 0.05, 0.2, 0.5
_QUICK_ROUNDS, _GROWTH, _MOST_GROWTHS = 6, 1.5, 5  # after those, the shortest window grows from round to round
_MOST_UNSEEN, _MOST_REPEATED = 24, 12
_FINEST_AIM = 0.25  # of the target, for spare signal; more would only risk distortion
_LEAST_LOAD = 0.1  # a rig is seldom at its best with a tiny signal
_STEPS_PER_AMPLITUDE = 1 / 12  # of the output's resolution; the other tones dither one that is this small
_SLEW_FOR_TONES = 0.72  # the offset's ramp may take a quarter
_SLOW_MODE = 25.0  # one whose time constant fits fewer times in the window
_PHASE_EFFORT = 0.25


@dataclass(frozen=True, eq=False)
class NextRound:
    intent: Intent
    waveform: Waveform
    window_s: float
    samples: int


@dataclass(frozen=True, eq=False)
class Composition:
    waveform: Waveform
    window_s: float
    samples: int
    served: Ints
    """Which of the wanted lines it plays."""
    overload: float
    """Above 1 if the device's smallest tones are more than the channels' levels or the slew limit allow."""


@dataclass(frozen=True, eq=False)
class Composer:
    band: Band
    knowledge: Knowledge
    recent: Sequence[PlayedRound]
    wanted: Wanted
    time_left_s: float
    longest_window_s: float
    untrusted_rounds: int
    """How many rounds in a row could not be trusted. Each makes the next one longer."""
    is_long: bool = False
    """Whether the round is for a few lines that need more samples than a quick analysis can take."""

    @property
    def room_s(self) -> float:
        """For the whole of the next round."""
        return min(self.time_left_s, self.knowledge.allowance.longest_play_s)

    @property
    def least_amplitude_v(self) -> float:
        return _STEPS_PER_AMPLITUDE * self.knowledge.allowance.resolution_v

    def played_s(self, ramp_s: float, settle_s: float, window_s: float) -> float:
        return 2 * ramp_s + settle_s + window_s + self.knowledge.allowance.tail_s(settle_s + window_s)

    def waveform(
        self,
        tones_hz: Floats,
        amplitudes_v: Floats,
        phases_rad: Floats,
        ramp_s: float,
        settle_s: float,
        window_s: float,
    ) -> Waveform:
        allowance = self.knowledge.allowance
        return Waveform(
            frequencies_hz=tuple(tones_hz.tolist()),
            amplitudes_v=tuple(amplitudes_v.tolist()),
            phases_rad=tuple(phases_rad.tolist()),
            offset_v=allowance.offset_v,
            idle_v=allowance.idle_v,
            ramp_s=ramp_s,
            settle_s=settle_s,
            end_s=window_s + allowance.tail_s(settle_s + window_s),
        )

    def ramp_s(self, lines: Ints) -> float:
        """A cycle of the lowest tone, or what the slew limit asks."""
        allowance = self.knowledge.allowance
        for_slew_s = 2 * math.pi * abs(allowance.offset_v - allowance.idle_v) / allowance.slew_v_per_s
        shortest_s = min(_SHORTEST_RAMP_S, allowance.longest_play_s / 10)
        return max(1 / self.wanted.frequencies_hz[lines].min(), shortest_s, allowance.least_ramp_s, for_slew_s)

    def ceiling(self, tones_hz: Floats, ramp_s: float, window_s: float) -> Ceiling:
        ceiling = Ceiling.of(self.knowledge, self.recent, tones_hz, ramp_s, 1.5 * window_s + ramp_s)
        return ceiling.for_a_long_round() if self.is_long else ceiling

    def least_window_s(self, lines: Ints) -> float:
        """That tells these lines apart from each other, from stray tones and from the ringing of their modes."""
        tones_hz, slots = self.wanted.frequencies_hz[lines], [self.wanted.slots[line] for line in lines]
        gaps_hz = np.diff(tones_hz, prepend=-np.inf, append=np.inf)
        apart_hz = np.min([gaps_hz[1:], gaps_hz[:-1], distances_hz(tones_hz, self.knowledge.stray_tones_hz)], axis=0)
        resolving_s = _CYCLES_APART / np.maximum(apart_hz, [0.8 * slot.spacing_hz for slot in slots]).min()
        window_s = max(resolving_s, _FEWEST_CYCLES / tones_hz[0], *(slot.least_window_s for slot in slots))
        # Short rounds misjudge slow noise, and could go on asking for one more like them.
        shortest_s = _SHORTEST_WINDOW_S * _GROWTH ** np.clip(len(self.recent) - _QUICK_ROUNDS, 0, _MOST_GROWTHS)
        window_s = max(window_s, min(max(shortest_s, outlasting_s(self.recent)), self.longest_window_s / 4))
        return min(1.01 * 1.5**self.untrusted_rounds * self._holding(len(lines), window_s), self.longest_window_s)

    def probe_window_s(self, lines: Ints) -> float:
        window_s = self._holding(len(lines), _FEWEST_CYCLES / self.wanted.frequencies_hz[lines].min())
        return min(1.01 * window_s, self.longest_window_s)

    def probe(self, lines: Ints, peak_v: float | None) -> Composition | None:
        """A short round of equal tones: at `peak_v`, or as loud as the last allows."""
        ramp_s, window_s = self.ramp_s(lines), self.probe_window_s(lines)
        if not len(lines := self.resolved(lines, window_s, spacing=1.5)):
            return None
        tones_hz = self.wanted.frequencies_hz[lines]
        ceiling = self.ceiling(tones_hz, ramp_s, window_s)
        if peak_v:
            allowance = replace(self.knowledge.allowance, swing_v=peak_v)
            ceiling = replace(ceiling, knowledge=replace(self.knowledge, allowance=allowance))
        amplitudes_v = filled(ceiling, np.zeros(len(lines)), np.full(len(lines), self.knowledge.allowance.swing_v))
        samples = min(self.knowledge.allowance.capacity(window_s), AMPLE_SAMPLES)
        return self._finished(ceiling, amplitudes_v, window_s, samples, lines)

    def measuring(self, lines: Ints, energies: Floats, window_s: float) -> Composition | None:
        """`energies` are for all the wanted lines. Spare signal goes to them, and to lines that test and repeat."""
        knowledge, ramp_s = self.knowledge, self.ramp_s(lines)
        room_s = self.room_s - 2 * ramp_s - knowledge.allowance.tail_s(self.room_s)
        if (window_s := min(window_s, room_s / 1.06)) <= 0:
            return None
        if not len(lines := self.resolved(lines[np.argsort(-energies[lines], kind="stable")], window_s)):
            return None
        needed_hz = self.wanted.frequencies_hz[lines]
        tones_hz = np.sort(np.append(needed_hz, self._optional_hz(needed_hz, energies[lines], ramp_s, window_s)))
        needs = np.zeros(len(tones_hz))
        needs[np.searchsorted(tones_hz, needed_hz)] = energies[lines]
        # More accuracy beside a slow mode would only lengthen the wait for it.
        is_quick = ~self._beside_slow_modes(tones_hz, window_s)
        finest = np.where(is_quick, _FINEST_AIM, 0.8) * knowledge.aim
        ceiling, useful = self.ceiling(tones_hz, ramp_s, window_s), knowledge.cost(tones_hz) / finest**2
        # More samples make up for a quieter signal, where the sampler has them to spare.
        wish = max(AMPLE_SAMPLES, 30 * len(tones_hz), 4 * ceiling.load(np.sqrt(needs)) ** 2)
        samples = int(min(knowledge.allowance.capacity(window_s), wish, self.most_samples(len(tones_hz))))
        amplitudes_v = filled(ceiling, np.sqrt(needs / samples), np.sqrt(useful / samples))
        amplitudes_v = _evened(ceiling, amplitudes_v, is_quick)
        # A line that would come out as mere noise is not worth its share.
        heard = (needs > 0) | (knowledge.cost(tones_hz) < samples * (4 * knowledge.aim * amplitudes_v) ** 2)
        return self._finished(ceiling.only(np.flatnonzero(heard)), amplitudes_v[heard], window_s, samples, lines)

    def most_samples(self, tones: int) -> int:
        if self.is_long:
            return int(_MOST_LONG_WORK / (tones + _WORK_PER_SAMPLE))
        return int(min(_MOST_SAMPLES, _MOST_WORK / tones))

    def window_for_s(self, samples: float, least_s: float) -> float:
        """The shortest from `least_s` up that holds them, as far as the devices allow."""
        capacity, window_s = self.knowledge.allowance.capacity, least_s
        while window_s < self.longest_window_s and (held := capacity(window_s)) < samples:
            window_s *= min(max(samples / max(held, 1), 1.05), 4)
        return min(window_s, self.longest_window_s)

    def _holding(self, tones: int, least_s: float) -> float:
        return self.window_for_s(
            max(_FEWEST_SAMPLES, _SAMPLES_PER_TONE * tones + _SPARE_SAMPLES),
            max(least_s, min(_SHORTEST_PROBE_S, self.longest_window_s / 8)),
        )

    def most_tones(self, window_s: float) -> int:
        allowance = self.knowledge.allowance
        return min(allowance.max_tones, (allowance.capacity(window_s) - _SPARE_SAMPLES // 2) // _SAMPLES_PER_TONE)

    def resolved(self, lines: Ints, window_s: float, spacing: float = 1.0) -> Ints:
        """Those that this window tells apart, preferring the earlier. The others wait for a later round."""
        tones_hz = self.wanted.frequencies_hz[lines]
        kept = self._apart(tones_hz, np.empty(0), window_s, spacing, self.most_tones(window_s))
        return np.sort(lines[kept])

    def _apart(self, tones_hz: Floats, taken_hz: Floats, window_s: float, spacing: float, most: int) -> list[int]:
        """On a coarse tick, tones must differ from each other's aliases too."""
        tick_s, least_hz = self.knowledge.allowance.tick_s, spacing / window_s
        taken = [*folded(taken_hz, tick_s), 0.5 / tick_s]
        kept: list[int] = []
        for k, f_hz in enumerate(folded(tones_hz, tick_s)):
            is_clear = f_hz * window_s >= 0.75 * _FEWEST_CYCLES and np.abs(f_hz - np.array(taken)).min() >= least_hz
            if is_clear and len(kept) < most:
                taken.append(f_hz)
                kept.append(k)
        return kept

    def _optional_hz(self, needed_hz: Floats, energies: Floats, ramp_s: float, window_s: float) -> Floats:
        """Earlier lines, which show whether the plant has changed, and new ones that test the model."""
        knowledge, free_tones = self.knowledge, self.most_tones(window_s) - len(needed_hz)
        earlier_hz = knowledge.measured_hz[knowledge.uncertainty(knowledge.measured_hz) <= knowledge.target]
        earlier_hz = np.random.default_rng(len(knowledge.rounds)).permutation(earlier_hz)
        unseen_hz = unseen_lines(self.band, knowledge, needed_hz, energies, 1 / window_s)
        chosen_hz: Floats = np.empty(0)
        for choices_hz, most in (
            (earlier_hz, min(_OPTIONAL_IN_LONG if self.is_long else _MOST_REPEATED, (free_tones + 1) // 2)),
            (unseen_hz, self._most_unseen),
        ):
            clear = ~self._beside_slow_modes(choices_hz, window_s)
            choices_hz = choices_hz[clear & (choices_hz * ramp_s >= 0.5) & (choices_hz * window_s >= _FEWEST_CYCLES)]
            taken_hz = np.concatenate([needed_hz, chosen_hz, knowledge.stray_tones_hz])
            kept = self._apart(choices_hz, taken_hz, window_s, 1.5, min(most, free_tones - len(chosen_hz)))
            chosen_hz = np.append(chosen_hz, choices_hz[kept])
        return chosen_hz

    @cached_property
    def _most_unseen(self) -> int:
        """Fewer once the band is densely covered, since every line slows the fit."""
        if self.is_long:
            return _OPTIONAL_IN_LONG
        return _MOST_UNSEEN if len(self.knowledge.measured_hz) < 4 * self.band.steps else _MOST_UNSEEN // 6

    def _beside_slow_modes(self, tones_hz: Floats, window_s: float) -> Bools:
        """A line there makes the round wait for the mode to settle."""
        poles_hz = self.knowledge.model.poles_hz if self.knowledge.model else np.empty(0, np.complex128)
        return (
            distances_hz(tones_hz, poles_hz.imag[math.tau * np.abs(poles_hz.real) * window_s < _SLOW_MODE])
            < 4 / window_s
        )

    def _finished(
        self, ceiling: Ceiling, amplitudes_v: Floats, window_s: float, samples: int, lines: Ints
    ) -> Composition | None:
        """With settling and phases, and scaled to the limits."""
        knowledge, tones_hz, ramp_s = self.knowledge, ceiling.tones_hz, ceiling.ramp_s
        allowance, load = knowledge.allowance, max(ceiling.load(amplitudes_v), ceiling.rise_load(amplitudes_v))
        # Where the limits bind, use all that good phases gain.
        wanted_load = 1.0 if load > 0.9 else max(load, _LEAST_LOAD)
        amplitudes_v = np.minimum(amplitudes_v * wanted_load / load, ceiling.most_each_v)
        left_over_s = self.room_s - window_s
        # A longer ramp sets off less ringing, which may save more than it costs.
        ramps_s = [ramp_s, *(ramp_s * times for times in (2, 4, 8) if ramp_s * times < left_over_s / 4)]
        waits_s = {each: settling_s(knowledge, tones_hz, amplitudes_v, each, window_s, samples) for each in ramps_s}
        ramp_s = min(ramps_s, key=lambda each: 2 * each + waits_s[each])
        settle_s = waits_s[ramp_s] + 0.2 * self.untrusted_rounds * window_s
        room_s = self.room_s - 2 * ramp_s - allowance.tail_s(settle_s + window_s) - window_s
        if (settle_s := min(settle_s, room_s)) < 0:
            return None
        end_s = window_s + allowance.tail_s(settle_s + window_s)
        seed = len(knowledge.rounds)
        phases = low_crest_phases(tones_hz, amplitudes_v, -settle_s - ramp_s, end_s + ramp_s, seed, _PHASE_EFFORT)
        waveform = self.waveform(tones_hz, amplitudes_v, phases, ramp_s, settle_s, window_s)
        scale = min(wanted_load / ceiling.exact_load(waveform), 1.3)
        least_v = self.least_amplitude_v
        # Raising the smallest tones to what the device can make takes at most these shares of the swing and the slew.
        slews = (math.tau * tones_hz + math.pi / 2 / ramp_s) / (_SLEW_FOR_TONES * allowance.slew_v_per_s)
        for _ in range(3):
            if (added_v := np.maximum(least_v - scale * amplitudes_v, 0)).any():
                share = max(float(added_v.sum()) / allowance.swing_v, float(added_v @ slews))
                scale = min(scale, max(1 - share, 0) / ceiling.exact_load(waveform))
        amplitudes_v = np.maximum(scale * amplitudes_v, least_v)
        waveform = replace(waveform, amplitudes_v=tuple(amplitudes_v.tolist()))
        overload = max(ceiling.channel_load(np.full(len(tones_hz), least_v)), least_v * slews.sum())
        return Composition(waveform, window_s, samples, lines, overload)


def _evened(ceiling: Ceiling, amplitudes_v: Floats, may_rise: Bools) -> Floats:
    """What is played beyond all need goes to the quietest lines, where noise that was misjudged would cost most."""

    def lifted(level_v: float) -> Floats:
        return np.asarray(np.maximum(amplitudes_v, np.minimum(level_v * may_rise, ceiling.most_each_v)))

    def load(each_v: Floats) -> float:
        return max(ceiling.load(each_v), ceiling.rise_load(each_v))

    if load(amplitudes_v) >= _LEAST_LOAD:
        return amplitudes_v
    return lifted(largest(lambda level_v: load(lifted(level_v)) <= _LEAST_LOAD, amplitudes_v))


def thinned(lines: Ints, most: int) -> Ints:
    """Every so many, which leaves them far apart and so allows a short window."""
    return lines[:: math.ceil(len(lines) / most)]
