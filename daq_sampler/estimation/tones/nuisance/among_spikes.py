"""Spikes mislead the selection, so where there are any it is made again without them."""

import math
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Bools
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.noise.outliers import find_spikes, rounding_floor
from daq_sampler.estimation.tones.nuisance.selection import Selected, Selection

_MOST_ROBUST_ROUNDS = 3
_SHARE_THAT_MATTERS = 0.2  # of the residual's power


@dataclass(frozen=True, eq=False)
class AmongSpikes:
    selected: Selected
    kept: Bools
    """Which of the channel's usable rows it was selected on."""
    spike_limit: float = math.inf
    """How far from the fit a reading is a spike, where spikes are to be left out."""
    misfit_s: float | None = None
    """When a whole stretch of readings departs from the fit, if one does."""

    @property
    def spikes(self) -> int:
        return int(np.sum(~self.kept))


def select_among_spikes(selection: Selection, start: Regression, false_alarm_rate: float) -> AmongSpikes:
    """Spikes count only if they make up much of the residual, and lie apart."""
    selected, kept = selection.run(start), np.ones(len(start.values), np.bool_)
    white = start.with_terms(selected.fit.terms) or start
    spikes = find_spikes(white, false_alarm_rate, rounding_floor(start.values))[0]
    far = white.residual * spikes
    if far @ far < _SHARE_THAT_MATTERS * white.rss:
        return AmongSpikes(selected, kept)
    if far[1:] @ far[:-1] > far @ far / 2:  # they follow each other, to one side
        return AmongSpikes(selected, kept, misfit_s=float(start.basis.times_s[np.abs(far).argmax()]))
    cleaner = _without(start, spikes)
    return AmongSpikes(selection.run(cleaner), ~spikes) if cleaner else AmongSpikes(selected, kept)


def select_robustly(selection: Selection, start: Regression, false_alarm_rate: float) -> AmongSpikes:
    """Every spike counts. Large ones hide smaller ones, so it takes a few rounds."""
    kept, spike_limit, floor = np.ones(len(start.values), np.bool_), math.inf, rounding_floor(start.values)
    for rounds_left in reversed(range(_MOST_ROBUST_ROUNDS + 1)):
        selected = selection.run(start)
        spikes, limit = find_spikes(start.with_terms(selected.fit.terms) or start, false_alarm_rate, floor)
        spike_limit = limit if math.isfinite(limit) else spike_limit
        cleaner = _without(start, spikes) if rounds_left and spikes.any() else None
        if cleaner is None:
            break
        start, kept[kept] = cleaner, ~spikes
    return AmongSpikes(selected, kept, spike_limit)


def _without(fit: Regression, spikes: Bools) -> Regression | None:
    basis = LineBasis.of(fit.basis.times_s[~spikes], fit.basis.tones)
    return Regression(basis, fit.values[~spikes]).with_terms(fit.terms) if basis else None
