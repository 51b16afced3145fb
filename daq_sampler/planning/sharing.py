"""Sharing out the signal: which of the needed lines play together, and at what amplitudes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.planning.loudness import Ceiling

_FOR_OTHERS = 1.04
_ALONE = (0, 1, 2, 3, 4, 6, 9, 14, 20, 30, 50, 100)


@dataclass(frozen=True, eq=False)
class Split:
    """One tone has the lowest crest factor, so a costly line is quicker alone even with a round's overhead."""

    first: Ints
    """The lines of the first round."""
    time_s: float
    """Of all the rounds."""


@dataclass(frozen=True, eq=False)
class Budget:
    ceiling: Ceiling
    samples_per_s: float
    overhead_s: float
    """What a further round costs beside its samples."""

    def sampling_s(self, energies: Floats) -> float:
        """For these lines together."""
        return self.ceiling.load(np.sqrt(energies)) ** 2 / self.samples_per_s

    def quickest(self, energies: Floats, may_split: bool) -> Split:
        """The costliest so many lines each get a round, after one for all the rest."""
        order = np.argsort(-energies)[: np.count_nonzero(energies)]
        own = np.eye(len(energies)) * energies
        splits, alone_s, counted = [], 0.0, 0
        for alone in (count for count in (_ALONE if may_split else (0,)) if count < max(len(order), 1)):
            alone_s += sum(self.sampling_s(own[line]) + self.overhead_s for line in order[counted:alone])
            rest, counted = order[alone:], alone
            splits.append(Split(np.sort(rest), alone_s + self.sampling_s(own[rest].sum(0)) + self.overhead_s))
        return min(splits, key=lambda split: split.time_s)

    def batch(self, energies: Floats, most_samples: Callable[[int], float]) -> tuple[Ints, float]:
        """As many of the cheapest lines as one round can finish, and the samples that they need."""
        order, ceiling = np.argsort(energies)[np.count_nonzero(energies == 0) :], self.ceiling.for_a_long_round()
        for count in range(len(order), 0, -1):
            needs = np.where(np.isin(np.arange(len(energies)), order[:count]), energies, 0)
            if (samples := (_FOR_OTHERS * ceiling.load(np.sqrt(needs))) ** 2) <= most_samples(count):
                break
        return np.sort(order[:count]), min(samples, most_samples(count))

    def within(self, energies: Floats, may_split: bool, time_s: float) -> Floats:
        """Where time is short, the cheap lines get all that they need and the others the same each."""
        if self.quickest(energies, may_split).time_s <= time_s:
            return energies
        most = largest(lambda level: self.quickest(np.minimum(energies, level), may_split).time_s <= time_s, energies)
        return np.minimum(energies, most)


def filled(ceiling: Ceiling, needed_v: Floats, useful_v: Floats) -> Floats:
    """The `needed_v`, and then what the limits leave, poured evenly on lines up to what is `useful_v` for each.

    If not all that is needed fits, the cheap lines get theirs, so that later rounds need not wait for them.
    """

    def load(amplitudes_v: Floats) -> float:
        return max(ceiling.load(amplitudes_v), ceiling.rise_load(amplitudes_v))

    needed_v, useful_v = np.minimum(needed_v, ceiling.most_each_v), np.minimum(useful_v, ceiling.most_each_v)
    if load(needed_v) > 1:
        needed_v = np.minimum(needed_v, largest(lambda level_v: load(np.minimum(needed_v, level_v)) <= 1, needed_v))
    # Lines that are not needed get a small share even where the needed ones could use it all.
    allowed = max(1.0, _FOR_OTHERS * load(needed_v))
    level_v = largest(
        lambda level_v: load(np.clip(level_v, needed_v, np.maximum(needed_v, useful_v))) <= allowed, useful_v
    )
    return np.asarray(np.clip(level_v, needed_v, np.maximum(needed_v, useful_v)))


def largest(fits: Callable[[float], bool], scale: Floats) -> float:
    """By bisection, up to the largest of `scale`."""
    low, high = math.log(scale.max() * 1e-12), math.log(scale.max() * 1.01)
    for _ in range(11):
        middle = (low + high) / 2
        low, high = (middle, high) if fits(math.exp(middle)) else (low, middle)
    return math.exp(low)
