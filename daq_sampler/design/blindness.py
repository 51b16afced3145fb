"""Whether a schedule would let an unknown tone pass for a part of the lines.

Least squares splits such a tone into a part that goes into the fitted terms, as error, and a part that stays in the
residual, where it can be found. The first part's share of the tone's power is w' inverse(R / N) w, where w holds the
schedule's spectral window at the tone's distance from each term. Bunches and even steps make that window large far
from 0. Near a line it is large for any schedule, so the measure is the residual against that of jittered instants.
"""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.design.criterion import DesignModel, whitener
from daq_sampler.design.problem import Problem
from daq_sampler.errors import DaqWarning
from daq_sampler.regressors import regressors

_HIDDEN_BELOW = 0.5  # of the power that jittered instants leave in the residual: finding it takes twice the samples
_ACCEPTED_PROBABILITY = 0.05  # that a tone of random frequency is hidden
_HIGHEST_HARMONIC = 3  # of the top tone; all distortion products up to that order lie below it
_PROBES = 256  # frequencies, which give the probability to about 0.01
_ON_A_LINE = 0.01  # a residual share below which even jittered instants cannot show a tone
_FEWEST_DEGREES_OF_FREEDOM = 8  # with fewer, no schedule can show an unknown tone
_STEADY_DEGREES_OF_FREEDOM = 100  # with fewer, jittered schedules differ much, and the poorest of several counts
_REFERENCES = 4
_ENOUGH_INSTANTS = 2000  # a random subset has the same spectral window, to 1 / sqrt(this)
_MOST_TERMS = 2500  # beyond this the check would take many seconds


@dataclass(frozen=True)
class Blindness:
    probability: float
    """That an unknown tone is hidden, if its frequency is uniform from 0 to `highest_hz`."""
    highest_hz: float
    worst_hz: float

    @property
    def is_blind(self) -> bool:
        return self.probability > _ACCEPTED_PROBABILITY


def blindness(model: DesignModel, ticks: Ints) -> Blindness:
    rng, count = np.random.default_rng(0), len(ticks)
    highest_hz = min(_HIGHEST_HARMONIC * max(model.tones_hz), 0.5 / model.tick_s)
    probes_hz = (np.arange(_PROBES) + rng.random(_PROBES)) * (highest_hz / _PROBES)
    subset = rng.choice(count, min(count, max(_ENOUGH_INSTANTS, 4 * model.size)), replace=False)
    step_ticks = model.window_s / model.tick_s / count
    references = 1 if count - model.size >= _STEADY_DEGREES_OF_FREEDOM else _REFERENCES
    jittered = np.rint((subset + rng.random((references, len(subset)))) * step_ticks).astype(np.int64)
    reference = np.min([residual_shares(model, instants, probes_hz) for instants in jittered], axis=0)
    ours = residual_shares(model, ticks[subset], probes_hz)
    ratios = np.where(reference > _ON_A_LINE, ours / np.maximum(reference, _ON_A_LINE), np.inf)
    return Blindness(float(np.mean(ratios < _HIDDEN_BELOW)), highest_hz, float(probes_hz[ratios.argmin()]))


def residual_shares(model: DesignModel, ticks: Ints, frequencies_hz: Floats) -> Floats:
    """The share of the power of a tone at each frequency that the model's terms leave, on average over its phase."""
    rows = model.single_rows(ticks)
    overlaps = rows.T @ regressors(ticks * model.tick_s, frequencies_hz, np.float32)[:, 1:]
    exact_rows = rows.astype(np.float64)
    absorbed = np.square(whitener(exact_rows.T @ exact_rows).T @ overlaps).sum(axis=0)
    shares: Floats = 1 - absorbed.reshape(2, -1).mean(axis=0) / len(ticks)
    return shares


def blindness_warnings(problem: Problem, ticks: Ints, spread: float | None) -> list[DaqWarning]:
    """`spread` is what the schedule was designed with, or None if it was not made by a method that has one."""
    model = problem.model
    if problem.count - model.size < _FEWEST_DEGREES_OF_FREEDOM or model.size > _MOST_TERMS:
        return []
    found = blindness(model, ticks)
    if not found.is_blind:
        return []
    message = (
        f"This schedule would partly hide an unknown tone, such as hum or distortion, at {found.probability:.0%} of "
        f"the frequencies up to {found.highest_hz:.3g} Hz, and most near {found.worst_hz:.3g} Hz. Such a tone passes "
        "for a part of the lines, and makes them wrong."
    )
    return [DaqWarning("blind-schedule", message, _remedy(problem, spread))]


def _remedy(problem: Problem, spread: float | None) -> str:
    all_jittered = problem.with_spread(1.0, np.random.default_rng(1)).placed(np.empty(0, np.int64))
    if spread == 1 or blindness(problem.model, all_jittered).is_blind:
        if len(problem.kept):
            return (
                "The instants that are kept are the cause. Add more samples, or design anew with design.spread = 0.5."
            )
        return (
            "The limits leave the instants too little freedom. Loosen the gaps, rate limit or blackouts of [sampling], "
            "and set design.spread = 1; or list the tones that you expect under [nuisance]."
        )
    if spread is None:
        return 'Design a schedule with design.method = "exchange" and design.spread = 0.5.'
    # With half of the instants jittered, about half of the jittered residual is left wherever the others go.
    return f"Keep more of the instants spread out: set design.spread = {0.5 if spread < 0.5 else 1}."
