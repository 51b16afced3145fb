"""What is shown of a run or of data, live or stored. All of it is small, and can be sent to the window's process."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal, Self

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.config.measure import MeasureSection
from daq_sampler.config.schema import Config
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Recording, Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.tones.plain import StreamingEstimator
from daq_sampler.jobs.rig.snapshot import Snapshot
from daq_sampler.modelling.description import model_summary
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.layout import INCOMPLETE
from daq_sampler.runfile.reader import Measurement, Run
from daq_sampler.tables import Block
from daq_sampler.view.charts.curve import Curve
from daq_sampler.view.content.outline import Outline, Prediction
from daq_sampler.view.content.status import activity, fraction_done, purpose, settled_warnings

_SHOWN_ROWS = 2_000
_LINES_OF_A_MEASUREMENT = 100
_MOST_HISTORY = 200
_REPLAY_WORK = 2e9  # in cubed unknowns: about a second of solving
_URGENT = ("output-not-idle", INCOMPLETE)


@dataclass(frozen=True, eq=False)
class Experiment:
    """What stays the same throughout a run. Data from elsewhere have no config, device or outline."""

    path: Path
    config: Config | None
    setup: Setup
    device: dict[str, str]
    outline: Outline | None
    goal: MeasureSection | None = None
    """Of the measurement that it is a round of."""
    is_round: bool = False
    name: str = ""
    """Of data from elsewhere."""
    is_as_played: bool = True
    """If not, channels were chosen or scaled, and the simulated plant's response is not theirs."""
    has_samples: bool = True
    """A finished response has none."""
    is_broadband: bool = False

    @classmethod
    def of(cls, run: Run) -> Self:
        """Of a measurement, the last round."""
        run = run.rounds[-1]
        outline = Outline.of(run.schedule, len(run.setup.frequencies_hz))
        return cls(run.path.absolute(), run.config, run.setup, run.device, outline, run.goal, run.intent is not None)

    @property
    def target(self) -> float | None:
        if self.goal or self.config is None:
            return self.goal.uncertainty if self.goal else None
        return self.config.estimation.stop_at_uncertainty

    @property
    def window_s(self) -> float:
        return self.outline.window_s if self.outline else math.inf

    @property
    def planned_hz(self) -> Floats:
        """What the frequency axis is laid out for."""
        if self.goal is None:
            return self.tones_hz
        return np.geomspace(self.goal.band_hz[0], self.goal.band_hz[1], _LINES_OF_A_MEASUREMENT)

    @property
    def tones_hz(self) -> Floats:
        return np.array(self.setup.frequencies_hz)

    @property
    def rig(self) -> str:
        if self.config is None:
            return self.name
        kind = self.config.driver.kind
        if self.setup.origin == "simulated":
            return "Simulated plant" if kind == "simulator" else f"Dry run of the {kind} rig on a simulated plant"
        models = [value for key, value in self.device.items() if key.split()[-1:] == ["model"]]
        named = ", ".join(dict.fromkeys(models or list(self.device.values())[:1]))
        rig = f"{kind}: {named}" if named else kind
        return f"Emulated {rig}" if self.setup.origin == "emulated" else rig

    def prediction(self) -> Prediction | None:
        return Prediction.of(self.outline, self.tones_hz) if self.outline else None

    def true_curves(self, output: int) -> tuple[Curve, ...]:
        """The simulated plant's curve; nothing for a real rig, whatever its [plant] says."""
        from daq_sampler.jobs.devices import true_response

        if self.setup.origin not in ("simulated", "emulated") or not (config := self.config) or not self.is_as_played:
            return ()
        # One drive of several, played by itself, has its rows in another order than the simulated plant's.
        # A calibration takes out a part of that plant.
        if (config.excitation.drive is not None and not self.is_round) or config.estimation.calibration:
            return ()
        is_linear = not (config.plant and config.plant.nonlinear_keys)
        return (Curve.of_truth(lambda f_hz: true_response(config, f_hz)[output], self.planned_hz, is_linear=is_linear),)


@dataclass(frozen=True)
class Status:
    state: Literal["running", "analysing", "following", "complete", "incomplete"]
    text: str
    fraction: float
    stored: int
    warnings: tuple[DaqWarning, ...]
    purpose: str = ""
    """Of a measurement: what the round is for, or how it all ended."""

    @classmethod
    def live(cls, snapshot: Snapshot) -> Self:
        # Between rounds a measurement can still be stopped.
        state: Literal["running", "analysing"] = (
            "analysing" if snapshot.state == "ended" and not snapshot.measurement else "running"
        )
        return cls(
            state,
            activity(snapshot),
            fraction_done(snapshot),
            snapshot.stored,
            settled_warnings(snapshot),
            purpose(snapshot),
        )

    @classmethod
    def final(cls, run: Run | None, estimate: Estimate, models: tuple[Model, ...] = ()) -> Self:
        every = dict.fromkeys([*estimate.warnings, *(warning for model in models for warning in model.warnings)])
        warnings = tuple(sorted(every, key=lambda warning: warning.code not in _URGENT))
        if run is None:
            text = f"{len(estimate.frequencies_hz):,} lines" + f" from {estimate.samples:,} samples" * bool(
                estimate.samples
            )
            return cls(
                "complete" if estimate.complete else "incomplete", text, 1.0, 0, warnings, " ".join(estimate.notes)
            )
        calibrated = f"Calibrated by {estimate.calibration}." if estimate.calibration else ""
        if isinstance(run, Measurement):
            reached = run.conclusion is not None and run.conclusion.reached
            ending = "Target reached" if reached else "Target missed" if run.complete else "Unfinished"
            ending = ending if run.goal else "Complete" if run.complete else "Incomplete"
            rounds = f"{len(run.rounds)} round{'s' * (len(run.rounds) > 1)}"
            text = f"{ending}: {len(estimate.frequencies_hz)} lines from {rounds}"
            reason = f"{run.reason} {calibrated}".strip()
            return cls("complete" if reached else "incomplete", text, 1.0, run.rounds[-1].count, warnings, reason)
        planned = len(run.schedule)
        share = f"{run.count:,} samples" if run.count == planned else f"{run.count:,} of {planned:,} samples"
        if run.complete:
            return cls("complete", f"Complete: {share}", 1.0, run.count, warnings, calibrated)
        return cls("incomplete", f"Incomplete: {share}", run.count / planned, run.count, warnings, calibrated)

    def followed(self, run: Run) -> Self:
        """Of a run that another process is still writing."""
        last = run.rounds[-1]
        text = f"Following: {last.count:,} of {len(last.schedule):,} samples"
        warnings = tuple(warning for warning in self.warnings if warning.code != INCOMPLETE)
        aim = f"Round {len(run.rounds)}: {last.intent.purpose}" if last.intent else ""
        return type(self)("following", text, last.count / len(last.schedule), last.count, warnings, aim)

    @property
    def is_over(self) -> bool:
        return self.state in ("complete", "incomplete")


@dataclass
class History:
    """The RMS error of G as samples came in. It is thinned as it grows, so its size is bounded."""

    counts: list[int] = field(default_factory=list)
    errors: list[Floats] = field(default_factory=list)
    """Each of shape (outputs, lines)."""
    _growth: float = 0.01

    def add(self, estimate: Estimate) -> None:
        if not len(estimate.frequencies_hz) or (
            self.counts and estimate.samples < self.counts[-1] * (1 + self._growth)
        ):
            return
        self.counts.append(estimate.samples)
        self.errors.append((estimate.relative_uncertainty * np.abs(estimate.response)).astype(np.float32))
        if len(self.counts) > _MOST_HISTORY:
            self.counts, self.errors, self._growth = self.counts[::2], self.errors[::2], 2 * self._growth

    @classmethod
    def replayed(cls, recording: Recording, outline: Outline) -> Self:
        """What the live estimate showed, or would have shown."""
        history, estimator, added = cls(), StreamingEstimator(recording.setup), 0
        affordable = max(4, int(_REPLAY_WORK / (2 * len(recording.setup.frequencies_hz) + 1) ** 3))
        ends = outline.stage_ends[:: -(-len(outline.stage_ends) // affordable)]
        for block in recording.blocks():
            done = 0
            for cut in ends[(ends > added) & (ends <= added + len(block))] - added:
                estimator.add(block[done:cut])
                history.add(estimator.estimate())
                done = cut
            estimator.add(block[done:])
            added += len(block)
        return history


@dataclass(frozen=True, eq=False)
class Findings:
    """An estimate with samples to set it against."""

    estimate: Estimate
    recent: Samples
    overview: Samples | None = None
    """Once a run is over: one in `stride` of all its samples."""
    stride: int = 1
    history: History | None = None
    """For a window that did not see the run happen."""
    overall: Estimate | None = None
    """Of several rounds or files: the lines of them all. The rest is of the last one."""
    models: tuple[Model, ...] = ()
    margins: tuple[Block, ...] = ()

    @property
    def answers(self) -> list[Block]:
        """The margins and modes, as the terminal has them."""
        return [*self.margins, *(model_summary(self.models) if self.models else ())]

    @property
    def response(self) -> Estimate:
        return self.overall or self.estimate

    @classmethod
    def live(cls, snapshot: Snapshot) -> Self:
        if (whole := snapshot.measurement) is None:
            return cls(snapshot.estimate, snapshot.recent)
        return cls(snapshot.estimate, snapshot.recent, overall=whole.estimate, models=whole.models)

    @classmethod
    def final(cls, recording: Recording, own: Estimate, estimate: Estimate, models: tuple[Model, ...] = ()) -> Self:
        """With the last `recording` that went into the `estimate`, and that one's `own`."""
        is_of_several = (estimate.calibration or not estimate.channel_lines) and len(estimate.frequencies_hz) > 0
        own, overall = (replace(own, joint=None), replace(estimate, joint=None)) if is_of_several else (estimate, None)
        channels, stride = len(recording.setup.channels), max(1, -(-recording.count // _SHOWN_ROWS))
        recent, parts, seen = Samples.join([], channels), [], 0
        for block in recording.blocks():
            is_shown = np.arange(seen, seen + len(block)) % stride == 0
            parts.append(block[_extremes(block, stride) if recording.is_broadband else is_shown])
            recent = Samples.join([recent, block[-_SHOWN_ROWS:]], channels)[-_SHOWN_ROWS:]
            seen += len(block)
        return cls(own, recent, Samples.join(parts, channels), stride, None, overall, models)


def _extremes(block: Samples, stride: int) -> Bools:
    """The rows with each channel's lowest and highest reading in every stretch, so that no pulse is passed over."""
    length, is_extreme = 2 * stride, np.zeros(len(block), np.bool_)
    values = np.pad(np.nan_to_num(block.values), ((0, -len(block) % length), (0, 0)), "edge")
    stretches = values.reshape(-1, length, values.shape[1])
    for rows in (stretches.argmin(1), stretches.argmax(1)):
        is_extreme[rows + length * np.arange(len(rows))[:, None]] = True
    return is_extreme


@dataclass(frozen=True, eq=False)
class Frame:
    status: Status
    findings: Findings | None
    """None if they are those of the frame before."""
