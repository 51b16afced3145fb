"""One estimate from repeated runs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daq_sampler.errors import InputError
from daq_sampler.estimation.findings.rounds import RunsDisagree
from daq_sampler.response.combining import Repeats
from daq_sampler.response.estimate import Estimate
from daq_sampler.tables import prefixed


def combine(estimates: Sequence[Estimate]) -> Estimate:
    """Their weighted mean, with wider error bars where they disagree."""
    _check_alike(estimates)
    repeats, numbered = Repeats(estimates), list(enumerate(estimates, 1))
    excess = repeats.excess_variance()
    warnings = [replace(w, message=f"Run {number}: {w.message}") for number, each in numbered for w in each.warnings]
    warnings += [each.warning() for each in RunsDisagree.of(repeats.lines_hz, excess)]
    notes = [prefixed(f"Run {number}", note) for number, each in numbered for note in each.notes]
    alone, lines = int(np.sum(repeats.present.any(1).sum(0) == 1)), len(repeats.lines_hz)
    if alone == lines > 0:
        notes.append("The runs have no line in common, so their lines are listed together and nothing is averaged.")
    elif alone:
        notes.append(f"{alone:,} of the {lines:,} lines are in one run only, and so are not averaged.")
    return replace(repeats.mean(excess), warnings=tuple(warnings), notes=tuple(notes))


def _check_alike(estimates: Sequence[Estimate]) -> None:
    first = estimates[0]
    for number, each in enumerate(estimates, 1):
        for earlier, other in enumerate(estimates[: number - 1], 1):
            if each.response.size and np.array_equal(each.response, other.response, equal_nan=True):
                raise InputError(
                    f"Run {number} gives exactly the result of run {earlier}, so it is a copy and would only make "
                    "the error bars too small. List each run once; in a simulation, change plant.seed."
                )
        units, first_units = ([channel.unit for channel in e.channels] for e in (each, first))
        if (units, each.inputs) != (first_units, first.inputs):
            raise InputError(
                f"Run {number} has channels in {units}, but run 1 in {first_units}. Combine runs of one rig."
            )
        if len({each.origin, first.origin}) > 1 and {each.origin, first.origin} != {"hardware", "imported"}:
            raise InputError(f"Run {number} is {each.origin}, but run 1 is {first.origin}. Combine runs of one kind.")
