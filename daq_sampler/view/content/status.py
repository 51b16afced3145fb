"""How far a run has got, in words and numbers."""

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.errors import DaqWarning
from daq_sampler.jobs.rig.snapshot import Progress, Snapshot
from daq_sampler.response.estimate import Estimate

_PASSING = ("too-few-samples", "ill-conditioned", "unknown-uncertainty")


def activity(snapshot: Snapshot) -> str:
    if snapshot.state == "settling":
        return f"Settling: {duration(snapshot.elapsed_s)}" + (
            f" of {duration(lead_s)}" if (lead_s := _lead_in_s(snapshot)) >= snapshot.elapsed_s else ""
        )
    verb = (
        "Analysing" if snapshot.state == "ended" else "Sampling" if snapshot.stored < snapshot.scheduled else "Ending"
    )
    return f"{verb}: {snapshot.stored:,} of {snapshot.scheduled:,} samples, {duration(snapshot.elapsed_s)}"


def purpose(snapshot: Snapshot) -> str:
    if (whole := snapshot.measurement) is None:
        return ""
    return f"Round {whole.round} is done. Planning the next." if snapshot.state == "ended" else round_heading(whole)


def round_heading(whole: Progress) -> str:
    return f"Round {whole.round}: {whole.purpose}"


def shown_estimate(snapshot: Snapshot) -> Estimate | None:
    return snapshot.measurement.estimate if snapshot.measurement else snapshot.estimate


def fraction_done(snapshot: Snapshot) -> float:
    """Of the settling time while it lasts, and then of the samples."""
    if snapshot.state == "settling" and (lead_s := _lead_in_s(snapshot)):
        return min(1.0, snapshot.elapsed_s / lead_s)
    return snapshot.stored / snapshot.scheduled


def settled_warnings(snapshot: Snapshot) -> tuple[DaqWarning, ...]:
    """Without those that every run has at first, which only say that more samples are to come."""
    codes = set(_PASSING)
    if snapshot.measurement:  # it plays some lines too quietly on purpose
        codes.add("weak-input")
    if 2 * snapshot.stored < snapshot.scheduled and any(w.code in codes for w in snapshot.estimate.warnings):
        codes.add("weak-input")  # so it seems while the tones cannot yet be told apart
    passing = [warning for warning in snapshot.estimate.warnings if warning.code in codes]
    return tuple(warning for warning in snapshot.warnings if warning not in passing)


def worst_uncertainty(estimate: Estimate) -> Floats:
    """The largest relative uncertainty of each output; NaN while it is unknown."""
    if not len(estimate.frequencies_hz):
        return np.full(len(estimate.response), np.nan)
    worst: Floats = estimate.scaled_uncertainty.max(axis=1)
    return worst


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60:02} min"
    return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"


def _lead_in_s(snapshot: Snapshot) -> float:
    waveform = snapshot.setup.waveform
    return -waveform.start_s if waveform else 0.0
