"""The result of a measurement: the lines that it needed and any others that are as good, with its warnings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Bools
from daq_sampler.config.measure import MeasureSection
from daq_sampler.data.rounds import Conclusion
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Cause, Finding, Unreliable, warnings_of
from daq_sampler.estimation.findings.rounds import (
    DistortedRound,
    DistortedSeries,
    LevelDependent,
    LevelUntested,
    NoResponse,
    RoundsScatter,
)
from daq_sampler.estimation.rounds.best_linear import best_linear, with_distortion
from daq_sampler.estimation.rounds.differences import Differences
from daq_sampler.estimation.rounds.hidden_modes import PEAK_DB, least_hidden_q
from daq_sampler.estimation.rounds.levels import distorted_rounds, is_cleared, series_of, suspect_level_v
from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.estimation.rounds.pooling import Pool
from daq_sampler.estimation.wiring import swapped_channels
from daq_sampler.phrases import listed, quantity
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.lines import nearest
from daq_sampler.tables import Aside, Caveat
from daq_sampler.thresholds import MOST_GAUSSIAN_UNCERTAINTY

_WORTH_TELLING = 0.01  # of the target, for a product or two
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
# What differs from round to round in a series, and so is in its scatter. Distortion passes for any of these.
_IN_SCATTER = ("unreliable", "coloured-noise", "plant-changed", "unmodelled-tone", "drift", "outliers", "timing")


def measurement_estimate(
    rounds: Sequence[PlayedRound], pooled: Pool, goal: MeasureSection, conclusion: Conclusion | None, *, is_loop: bool
) -> Estimate:
    every = pooled.estimate
    kept = np.all(every.scaled_uncertainty <= goal.uncertainty, axis=0)
    if len(kept):
        wanted_hz = np.array((conclusion or rounds[-1].intent).wanted_hz)
        places = nearest(every.frequencies_hz, wanted_hz)
        kept[places[np.isclose(every.frequencies_hz[places], wanted_hz, rtol=_ROUNDED_TONE, atol=0)]] = True
    silent = conclusion.silent_channels if conclusion else ()
    # Lines that are mere noise say nothing of levels or modes.
    found = [*_pool_findings(pooled), *([] if silent else _level_findings(rounds, pooled, goal))]
    if len(kept) and any(isinstance(each, LevelDependent) for each in found):
        every = with_distortion(every, pooled.rounds, rounds)
    warnings = [*warnings_of(found if is_loop else found + _swapped(pooled)), *_round_warnings(rounds, pooled)]
    if silent:
        warnings.insert(0, NoResponse(silent).warning())
    elif conclusion and not conclusion.reached:
        warnings.insert(0, DaqWarning("target-missed", conclusion.reason, conclusion.remedy))
    levels_v = sorted(each.rms_v for each in pooled.rounds)
    span = " to ".join(dict.fromkeys(f"{each:.2g}" for each in (levels_v[0], levels_v[-1])))
    asides = [f"The lines are from {_named(pooled.rounds)} of {rounds[-1].number}, at {span} {rounds[-1].unit} rms."]
    others: list[str] = []
    if pooled.is_trusted and not silent:
        asides += _agreeing_levels(pooled, goal)
        others = [*map(Caveat, _hidden_modes(every.at_lines(kept), goal)), *_nulls(every, kept)]
    return replace(
        every.at_lines(kept),
        samples=sum(each.estimate.samples for each in rounds),
        complete=conclusion is not None,
        warnings=tuple(warnings),
        notes=(*map(Aside, asides), *others) if len(kept) else (),
        _level=(pooled.rms_v, rounds[-1].unit) if pooled.rms_v else None,
    )


def _pool_findings(pooled: Pool) -> list[Finding]:
    found: list[Finding] = [*filter(None, [pooled.change, pooled.shift]), *pooled.strays]
    if len(pooled.estimate.frequencies_hz) and not pooled.is_trusted:
        found.append(Unreliable(pooled.estimate.channels[0], Cause.NO_TRUSTED_ROUND))
    return found + [RoundsScatter(pooled.scatter)] * bool(pooled.scatter)


def _level_findings(rounds: Sequence[PlayedRound], pooled: Pool, goal: MeasureSection) -> list[Finding]:
    test, unit = pooled.level_test, rounds[-1].unit
    if pooled.rms_v:
        if test and test.is_level_dependent:
            return [LevelDependent(pooled.rms_v, unit, len(pooled.rounds), _moves(rounds, pooled))]
        return [DistortedSeries(pooled.rms_v, unit)] if test and test.needs_scatter else []
    is_open = test.is_level_dependent is None if test else suspect_level_v(rounds, goal.uncertainty) is not None
    return [*[LevelUntested()] * is_open, *_distortion(rounds, goal.uncertainty)]


def _moves(rounds: Sequence[PlayedRound], pooled: Pool) -> list[tuple[float, float, float, float]]:
    series, lines, moves = series_of(rounds), pooled.estimate, []
    latest = {each.rms_v: each for each in series if each.rms_v != pooled.rms_v}
    for rms_v, last in sorted(latest.items()) if len(lines.frequencies_hz) else ():
        other = best_linear([each.raw_lines for each in series if each.repeats(last)])
        if len(other.frequencies_hz) and len(differences := Differences.between(other, lines)):
            sizes, worst = np.abs(differences.shifts), differences.certain.argmax()
            moves.append(
                (rms_v, float(np.median(sizes)), float(sizes[worst]), float(differences.frequencies_hz[worst]))
            )
    return moves


def _agreeing_levels(pooled: Pool, goal: MeasureSection) -> list[str]:
    """The widest pair of levels that is known to give the same G. Nothing is claimed beyond it."""
    test = pooled.level_test
    if pooled.shift or (test and test.is_level_dependent):  # a warning says how far G moved
        return []
    for quiet, loud in pooled.level_pairs:
        most = Differences.between(quiet.raw_lines, loud.raw_lines).most_shift(goal.uncertainty)
        if most < goal.uncertainty:
            levels = f"{quiet.rms_v:.2g} and {loud.rms_v:.2g} {loud.unit} rms"
            return [f"G as a whole is the same at {levels}, to within {100 * most:.2g}%."]
    return ["No other level was measured well enough to compare, and G may differ there."]


def _nulls(every: Estimate, kept: Bools) -> list[str]:
    """Lines that are left out as mere noise, and yet show that G dips far below the lines on either side."""
    if len(every.response) > 1 or not kept.any():
        return []
    lines_hz, highest = every.frequencies_hz, every.magnitude_interval()[1][0]
    around = np.exp(np.interp(lines_hz, lines_hz[kept], np.log(np.abs(every.response[0, kept]) + 1e-300)))
    is_null = ~kept & (every.relative_uncertainty[0] > MOST_GAUSSIAN_UNCERTAINTY) & (highest < around / 2)
    gaps = np.searchsorted(lines_hz[kept], lines_hz)
    deepest = [np.where(is_null & (gaps == gap), highest, np.inf).argmin() for gap in np.unique(gaps[is_null])]
    bounds = [f"{highest[line]:.2g} at {lines_hz[line]:.5g} Hz" for line in deepest]
    return [f"In a notch, only a bound is known: |G| is under {', and '.join(bounds)}."] if bounds else []


def _hidden_modes(lines: Estimate, goal: MeasureSection) -> list[str]:
    if (found := least_hidden_q(lines, goal.uncertainty)) is None:
        return []
    quality, at_hz = (float(f"{each:.2g}") for each in found)
    return [
        f"A resonance {PEAK_DB:g} dB high could hide between the lines if its Q is over {quality:,.0f}, most easily "
        f"near {quantity(at_hz, unit='Hz')}. Each further 20 dB takes ten times that Q."
    ]


def _swapped(pooled: Pool) -> list[Finding]:
    """By the round with the most tones, since a few may be flat by chance."""
    widest = max(pooled.rounds, key=lambda each: len(each.waveform.frequencies_hz))
    return [*swapped_channels(widest.estimate, widest.waveform)]


def _round_warnings(rounds: Sequence[PlayedRound], pooled: Pool) -> list[DaqWarning]:
    """One for each code, in the words of the last round that has it. Trouble with rig or file counts in any round."""
    found: dict[str, list[tuple[PlayedRound, DaqWarning]]] = {}
    for each in rounds:
        for code, warning in {warning.code: warning for warning in each.estimate.warnings}.items():
            is_handled = code in _HANDLED and len(pooled.estimate.frequencies_hz) > 0
            if pooled.rms_v and code in _IN_SCATTER:
                is_handled = all(warning not in one.warnings for one in each.experiments)
            if code in ("output-not-idle", "damaged") or (each in pooled.rounds and not is_handled):
                found.setdefault(code, []).append((each, warning))
    return [
        replace(cases[-1][1], message=f"In {_named([each for each, _ in cases])}: {cases[-1][1].message}")
        for code, cases in found.items()
        if code != "incomplete"
        and (code != "unmodelled-tone" or _is_confirmed(code, rounds))
        and (code != "drift" or 2 * len(cases) > len(pooled.rounds))  # a short round takes slow noise for drift
    ]


def _distortion(rounds: Sequence[PlayedRound], target: float) -> list[DistortedRound]:
    distorted = [each for each in distorted_rounds(rounds) if not is_cleared(each, rounds)]
    plainly = [each for each in distorted if each.is_plainly_distorted]
    sizeable = [each for each in distorted if each.distortion.max() > _WORTH_TELLING * target]
    distorted = plainly or (sizeable if _is_confirmed("distortion", rounds) else [])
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
