"""The two moves of the exchange search: one instant to a better tick, and a run of neighbours together."""

import math

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.design.criterion import squared_lengths, whitener
from daq_sampler.design.openings import has_room
from daq_sampler.design.problem import Problem

_LEAST_RATIO = 1e-3  # of determinants; a swap that loses more would also lose the inverse's accuracy
_LEAST_GAIN = 1e-12
_MOST_ROUGH_INFLATION = 1e4  # of a variance, over that of orthogonal terms


class Search:
    """A feasible schedule that is being improved.

    Gains and temperatures are in units of size * score, which for the D-criterion is log det R. At a temperature
    above 0, moves for the worse are taken at random, which lets the search leave a local optimum.
    """

    def __init__(self, problem: Problem, wanted: Ints, rng: np.random.Generator) -> None:
        """Start with the added instants near the sorted ticks `wanted`."""
        self._problem, self._model, self._rng = problem, problem.model, rng
        self.ticks, self._pinned = problem.placed_and_pinned(wanted)
        self.gram = self._model.gram(self.ticks)
        self._relative_weights = np.sqrt(self._model.search_weights / self._model.search_weights.max())
        self.cycle_ticks = 1 / (self._model.top_hz * self._model.tick_s)

    @property
    def score(self) -> float:
        return self._model.score(self.gram)

    def movable(self, most: int) -> Ints:
        """Up to `most` instants that are not pinned, in random order."""
        drawn = self._rng.choice(self.ticks, min(len(self.ticks), most + len(self._pinned)), replace=False)
        return (drawn[~np.isin(drawn, self._pinned)] if len(self._pinned) else drawn)[:most]

    def nearby(self, ticks: Ints, each: int) -> Ints:
        """Ticks around the given ones, at every scale up to half a cycle, and those that just keep a limit."""
        offsets = self._offsets((each, len(ticks)), self.cycle_ticks / 2)
        rules = self._problem.rules
        spans = [span for _, span in rules.spacings] + ([rules.max_gap_ticks] if rules.max_gap_ticks else [])
        region = self._problem.region
        ends = self._rng.permutation(np.concatenate([region.firsts, region.lasts]))[:32]
        near = np.concatenate([(ticks + offsets).ravel(), ends, *(ticks + s * span for span in spans for s in (1, -1))])
        return near[region.contains(near)]

    def with_room(self, candidates: Ints) -> Ints:
        """Those that could be added without moving anything."""
        return candidates[has_room(self.ticks, candidates, self._problem.rules)]

    def exchange(self, movers: Ints, candidates: Ints, temperature: float, passes: int = 1) -> None:
        """Offer each mover the best of the candidates."""
        pool = np.sort(np.concatenate([movers, candidates]))
        pool = pool[np.concatenate([[True], pool[1:] != pool[:-1]])]
        white = whitener(self.gram)
        # While moves are random anyway, single precision is as good and lets the pool be larger.
        single_precision = temperature > 0 and np.abs(white).max() ** 2 * len(self.ticks) < _MOST_ROUGH_INFLATION
        rows = self._model.single_rows(pool) if single_precision else self._model.rows(pool)
        white = white.astype(rows.dtype)
        swaps = _Swaps(
            rows @ white, white.T * self._relative_weights.astype(rows.dtype) if self._model.criterion == "A" else None
        )
        noise = np.zeros(2 * len(pool), rows.dtype)
        if temperature:  # the largest gain plus Gumbel noise is a draw from the Boltzmann distribution
            noise -= temperature * np.log(self._rng.standard_exponential(len(noise), np.float32) + 1e-20)
        places = pool.searchsorted(movers).tolist()
        for turn, start in enumerate(self._rng.integers(len(pool), size=passes * len(movers)).tolist()):
            old = places[turn % len(places)]
            gains = swaps.gains(old)
            gains[old] = _LEAST_GAIN
            gains += noise[start : start + len(pool)]
            better = np.flatnonzero(gains > gains[old])
            if not len(better):
                continue
            index = self.ticks.searchsorted(pool[old])
            others = np.concatenate([self.ticks[:index], self.ticks[index + 1 :]])
            better = better[has_room(others, pool[better], self._problem.rules)]
            if len(better) and swaps.swap(new := int(better[gains[better].argmax()])):
                index = others.searchsorted(pool[new])
                self.ticks = np.concatenate([others[:index], pool[new : new + 1], others[index:]])
                places[turn % len(places)] = new
        self.gram = self.gram + self._model.gram(pool[places]) - self._model.gram(movers)

    def shift_runs(self, tries: int, temperature: float) -> None:
        """Shove an instant along, with all the neighbours that are in its way."""
        feasible, score = self._problem.feasible, self.score
        reach = min(self.cycle_ticks / 2, 2 * self._problem.sustained_gap_ticks)
        for offset, draw in zip(self._offsets((tries,), reach).tolist(), self._rng.random(tries), strict=True):
            # Most useful is the instant at the back of a run, where there is slack behind it.
            gaps = np.diff(self.ticks, prepend=-self.ticks[-1], append=2 * self.ticks[-1])
            is_tight = gaps < self._problem.sustained_gap_ticks + abs(offset)
            behind, ahead = (is_tight[:-1], is_tight[1:]) if offset > 0 else (is_tight[1:], is_tight[:-1])
            backs = np.flatnonzero(ahead & ~behind)
            index = (
                backs[self._rng.integers(len(backs))] if len(backs) and draw < 0.7 else self._rng.integers(len(ahead))
            )
            wanted = self.ticks.copy()
            wanted[index] += offset
            ticks = feasible.push_later(wanted) if offset > 0 else feasible.push_earlier(wanted)
            if ticks is None or not self._keeps_pinned(ticks):
                continue
            changed = ticks != self.ticks
            gram = self.gram + self._model.gram(ticks[changed]) - self._model.gram(self.ticks[changed])
            new_score = self._model.score(gram)
            if (new_score - score) * self._model.size > _LEAST_GAIN - temperature * self._rng.exponential():
                self.ticks, self.gram, score = ticks, gram, new_score

    def _keeps_pinned(self, ticks: Ints) -> bool:
        return np.array_equal(ticks.take(ticks.searchsorted(self._pinned), mode="clip"), self._pinned)

    def _offsets(self, shape: tuple[int, ...], reach_ticks: float) -> Ints:
        reach_ticks = min(max(reach_ticks, 4.0), self._problem.rules.last_tick + 1)
        sizes = np.exp(self._rng.uniform(math.log(max(1.0, reach_ticks / 300)), math.log(reach_ticks), shape))
        offsets: Ints = sizes.astype(np.int64) * (2 * self._rng.integers(2, size=shape) - 1)
        return offsets


class _Swaps:
    """What swapping one row of the design for a row of the pool would gain, kept current by rank-two updates."""

    def __init__(self, whitened_rows: Floats, variance_root: Floats | None) -> None:
        self._rows = np.asfortranarray(whitened_rows)
        self._inverse = np.eye(self._rows.shape[1], dtype=self._rows.dtype)
        self._one_plus_leverage = 1 + squared_lengths(self._rows)
        self._variance_root = variance_root
        self._refresh_variances()

    def gains(self, old: int) -> Floats:
        self._direction = self._inverse @ self._rows[old]
        self._cross = self._rows @ self._direction
        self._one_minus_leverage = 1 - self._cross[old]
        ratios: Floats = self._one_minus_leverage * self._one_plus_leverage + self._cross**2
        if self._variance_root is None:
            return ratios - 1
        saved = (
            self._one_minus_leverage * self._pull
            + 2 * self._cross * (self._pulls @ self._pulls[old])
            - self._one_plus_leverage * self._pull[old]
        )
        return np.where(ratios > _LEAST_RATIO, saved * self._per_variance / np.maximum(ratios, _LEAST_RATIO), -np.inf)

    def swap(self, new: int) -> bool:
        """Make a swap that the last call of `gains` was about, unless it is numerically unsafe."""
        grown, shared = self._one_plus_leverage[new], self._cross[new]
        ratio = self._one_minus_leverage * grown + shared**2
        if not (ratio > _LEAST_RATIO and grown >= 1):
            return False
        # Adding first keeps the matrix invertible when there are no more samples than unknowns.
        added = self._inverse @ self._rows[new]
        added_cross = self._rows @ added
        removed, removed_cross = self._direction - shared / grown * added, self._cross - shared / grown * added_cross
        pair = np.array([added, removed])
        self._inverse += (pair.T * np.array([-1 / grown, grown / ratio])) @ pair
        self._one_plus_leverage += removed_cross**2 * (grown / ratio) - added_cross**2 / grown
        self._refresh_variances()
        return True

    def _refresh_variances(self) -> None:
        if self._variance_root is not None:
            pulled = self._inverse @ self._variance_root
            self._pulls = self._rows @ pulled
            self._pull = squared_lengths(self._pulls)
            self._per_variance = len(pulled) / max(float(np.vdot(self._variance_root, pulled)), 1e-30)
