"""The result of a measurement: the lines that it needed and any others that are as good, with its warnings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.config.measure import MeasureSection
from daq_sampler.data.rounds import Conclusion
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Cause, Finding, Unreliable, warnings_of
from daq_sampler.estimation.findings.rounds import DistortedRound, RoundsScatter
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.estimation.rounds.pooling import Pool
from daq_sampler.phrases import listed
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.lines import nearest

_ROUNDED_TONE = 1e-3  # how far a device may move a tone
# What the planner deals with, what is told of the whole, or what only concerns lines that are left out.
_HANDLED = (
    "transient",
    "inputs-not-separated",
    "weak-input",
    "ill-conditioned",
    "unresolved-peak",
    "tone-on-mains",
    "distortion",
)


def measurement_estimate(
    rounds: Sequence[PlayedRound], pooled: Pool, goal: MeasureSection, conclusion: Conclusion | None
) -> Estimate:
    every = pooled.estimate
    kept = np.all(every.scaled_uncertainty <= goal.uncertainty, axis=0)
    if len(kept):
        wanted_hz = np.array((conclusion or rounds[-1].intent).wanted_hz)
        places = nearest(every.frequencies_hz, wanted_hz)
        kept[places[np.isclose(every.frequencies_hz[places], wanted_hz, rtol=_ROUNDED_TONE, atol=0)]] = True
    warnings = [*warnings_of([*_pool_findings(pooled), *_distortion(rounds)]), *_round_warnings(rounds, pooled)]
    if conclusion and not conclusion.reached:
        warnings.insert(0, DaqWarning("target-missed", conclusion.reason, conclusion.remedy))
    notes = [f"The lines are from {_named(pooled.rounds)} of {rounds[-1].number}."] if len(kept) else []
    if not kept.all():
        notes.append(f"Lines that served only to plan the rounds are left out: {np.sum(~kept)}.")
    return replace(
        every.at_lines(kept),
        samples=sum(each.estimate.samples for each in rounds),
        complete=conclusion is not None,
        warnings=tuple(warnings),
        notes=(" ".join(notes),) if notes else (),
    )


def _pool_findings(pooled: Pool) -> list[Finding]:
    found: list[Finding] = [pooled.change] if pooled.change else []
    if len(pooled.estimate.frequencies_hz) and not pooled.is_trusted:
        found.append(Unreliable(pooled.estimate.channels[0], Cause.NO_TRUSTED_ROUND))
    return found + [RoundsScatter(pooled.scatter)] * bool(pooled.scatter)


def _round_warnings(rounds: Sequence[PlayedRound], pooled: Pool) -> list[DaqWarning]:
    """One for each code, in the words of the last round that has it. Trouble with rig or file counts in any round."""
    found: dict[str, list[tuple[PlayedRound, DaqWarning]]] = {}
    for each in rounds:
        for code, warning in {warning.code: warning for warning in each.estimate.warnings}.items():
            is_handled = code in _HANDLED and len(pooled.estimate.frequencies_hz) > 0
            if code in ("output-not-idle", "damaged") or (each in pooled.rounds and not is_handled):
                found.setdefault(code, []).append((each, warning))
    return [
        replace(cases[-1][1], message=f"In {_named([each for each, _ in cases])}: {cases[-1][1].message}")
        for code, cases in found.items()
        if code != "incomplete"
        and (code != "unmodelled-tone" or _is_confirmed(code, rounds))
        and (code != "drift" or 2 * len(cases) > len(pooled.rounds))  # a short round takes slow noise for drift
    ]


def _distortion(rounds: Sequence[PlayedRound]) -> list[DistortedRound]:
    distorted = [each for each in rounds if each.is_plainly_distorted and each.distortion.any()]
    if not distorted and _is_confirmed("distortion", rounds):
        distorted = [each for each in rounds if not each.intent.is_probe and each.distortion.any()]
    if not distorted:
        return []
    worst = max(distorted, key=lambda each: each.distortion.max())
    return [DistortedRound(worst.number, worst.distortion.max())]


def _is_confirmed(code: str, rounds: Sequence[PlayedRound]) -> bool:
    """One round alone may take a mode that still rings for a tone or a product."""
    seen = [each for each in rounds if not each.intent.is_probe and each.estimate.warns_of(code)]
    return len(seen) >= min(2, max(1, sum(each.is_trusted for each in rounds)))


def _named(rounds: Sequence[PlayedRound]) -> str:
    numbers = [number for each in rounds for number in each.numbers]
    return f"round{'s' * (len(numbers) > 1)} {listed(numbers)}"
