"""The transient that a round's ramp sets off, and how long to wait for it."""

import math
from collections.abc import Sequence

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.planning.knowledge import Knowledge
from daq_sampler.planning.modelling import WorkingModel
from daq_sampler.response.record_fit import fading_s

_LEAK = 0.4  # of a line's standard error
_MOST_TIME_CONSTANTS = 7.0
_LEAST_SHARE, _MOST_SHARE = 0.05, 1.5  # of the window


def ringing(knowledge: Knowledge, frequencies_hz: Floats, ramp_s: float) -> Floats:
    """Each pole's amplitude at the end of the ramp for one volt of each tone, of shape (outputs, poles, tones)."""
    if (model := knowledge.model) is None:
        return np.zeros((len(knowledge.allowance.levels) - 1, 0, len(frequencies_hz)))
    apart_hz = np.abs(np.array([1j, -1j])[:, None, None] * frequencies_hz - model.poles_hz[:, None])
    # A raised cosine passes on a share of what a step would set off.
    passed = 1 / np.maximum((2 * apart_hz * ramp_s) ** 2 - 1, 1)
    per_residue = np.sum(passed / np.maximum(apart_hz, 1e-12), axis=0)
    # Poles that are unstable or far below the band are moved by feedback, or else are mere drift.
    rings = (model.poles_hz.real < 0) & (np.abs(model.poles_hz) > model.lines.frequencies_hz[0] / 20)
    return np.asarray((_residues_hz(knowledge, model) * rings)[:, :, None] * per_residue)


def _residues_hz(knowledge: Knowledge, model: WorkingModel) -> Floats:
    """Their sizes in the response from the drive, of shape (outputs, poles).

    Poles that lie close together have huge residues that cancel, and feedback cancels a plant's poles altogether. So
    none counts for more than twice what the response around it shows.
    """
    poles_hz, lines_hz = model.poles_hz, model.lines.frequencies_hz
    around_hz = np.clip(np.abs(poles_hz) + np.outer([0, -1, 1], poles_hz.real), lines_hz[0], lines_hz[-1])
    shown = [np.abs(model.response(f_hz) * (1j * f_hz - poles_hz)) * knowledge.input_gain(f_hz) for f_hz in around_hz]
    return np.asarray(np.minimum(model.residues_hz * knowledge.input_gain(around_hz[0]), 2 * np.max(shown, axis=0)))


def settling_s(
    knowledge: Knowledge, tones_hz: Floats, amplitudes_v: Floats, ramp_s: float, window_s: float, samples: int
) -> float:
    """Until what is left of the transient leaks little into any line. The estimator fits what a slower pole leaves."""
    allowance, wait_s = knowledge.allowance, _seen_settling_s(knowledge)
    if (model := knowledge.model) and len(model.poles_hz):
        driven = ringing(knowledge, np.append(0.0, tones_hz), ramp_s)
        sizes = np.linalg.norm(driven * np.append(allowance.offset_v - allowance.idle_v, amplitudes_v), axis=2)
        errors = knowledge.noise(tones_hz)[1:] / math.sqrt(samples)
        cycles_apart = window_s * np.abs(1j * tones_hz - model.poles_hz[:, None])
        leaks = np.max(sizes[:, :, None] / (math.tau * cycles_apart * errors[:, None, :]), axis=(0, 2))
        time_constants_s = 1 / (math.tau * np.maximum(np.abs(model.poles_hz.real), 1e-12))
        waits_s = time_constants_s * np.clip(np.log(leaks / _LEAK + 1e-300), 0, _MOST_TIME_CONSTANTS)
        wait_s = max(wait_s, waits_s[time_constants_s < window_s].max(initial=0.0))
    delay_s = (model and model.delay_s) or 0.0
    return float(np.clip(wait_s, _LEAST_SHARE * window_s, _MOST_SHARE * window_s)) + max(delay_s, 0.0)


def outlasting_s(rounds: Sequence[PlayedRound]) -> float:
    """A window in which the modes die away that rang throughout a round. The first survey could not know of them."""
    spans_s = [
        fading_s(term)
        for each in [each for each in rounds if not each.intent.is_probe][1:]
        for term in each.estimate.nuisance
        if term.f_hz and fading_s(term) > each.waveform.end_s
    ]
    return max(spans_s, default=0.0)


def _seen_settling_s(knowledge: Knowledge) -> float:
    """What the last round lacked, where the model cannot be relied on to tell."""
    if not knowledge.rounds or (knowledge.rounds[-1].is_trusted and knowledge.model and knowledge.model.holds):
        return 0.0
    last = knowledge.rounds[-1]
    found = [term.time_constant_s or 0.0 for term in last.estimate.nuisance if term.kind == "transient"]
    if knowledge.model and knowledge.model.holds and last.intent.is_probe:
        return 0.0
    return last.waveform.settle_s + 3 * max(found) if found else 0.0
