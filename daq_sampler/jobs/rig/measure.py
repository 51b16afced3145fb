"""A measurement: rounds on one rig and in one file, each planned from those before."""

import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.blas import threads_for
from daq_sampler.config.measure import MeasureSection
from daq_sampler.config.schema import Config, ConfigSource, describes_a_run
from daq_sampler.data.rounds import Conclusion
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.files.atomic import check_writable
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.analysis.margins import tables_of_loops, warnings_of_loops
from daq_sampler.jobs.analysis.readiness import ready_to_play
from daq_sampler.jobs.analysis.rounds import Rounds
from daq_sampler.jobs.devices import Rig, locked
from daq_sampler.jobs.rig.allowance import allowance_for, goal_of, round_config, typical_rigs
from daq_sampler.jobs.rig.briefing import Briefing
from daq_sampler.jobs.rig.capture import Capture, as_given, reserved, run_path
from daq_sampler.jobs.rig.drives import drive_configs
from daq_sampler.jobs.rig.rounds import RoundPlayer
from daq_sampler.jobs.rig.snapshot import Progress, Snapshot
from daq_sampler.jobs.schedules.design import schedule_to_run
from daq_sampler.modelling.conversion import as_models
from daq_sampler.modelling.description import fit_test, model_details, model_summary
from daq_sampler.modelling.transfer_function import Model, models_json
from daq_sampler.planning.allowance import Allowance
from daq_sampler.planning.composing import NextRound
from daq_sampler.planning.loudness import MOST_RISE
from daq_sampler.planning.planner import Planner
from daq_sampler.response.estimate import Estimate, has_unknown_delay, with_delay_errors
from daq_sampler.response.outline import outline_of
from daq_sampler.response.table import tables_of
from daq_sampler.runfile.reader import Measurement, open_run
from daq_sampler.runfile.writer import conclude
from daq_sampler.tables import Block, Caveat, Printable, asides, warning_block, without_asides

_LEAST_RANDOM_CREST, _USUAL_RANDOM_CREST = 3.0, 4.2


@dataclass(frozen=True, eq=False, repr=False)
class MeasureResult(Printable):
    path: Path
    """The run file, with every round."""
    estimate: Estimate
    model: Model | tuple[Model, ...] | None
    """As `fit_model` gives it. None if no rational model explains the lines."""
    reached: bool
    """Whether every line's standard error, over |G|, is within `measure.uncertainty`."""
    reason: str
    rounds: int
    rig_time_s: float
    time_needed_s: float | None = None
    """If time ran out, about how much more it would take."""
    _margins: tuple[Block, ...] = ()
    _loop_warnings: tuple[DaqWarning, ...] = ()

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def models(self) -> tuple[Model, ...]:
        return self.model if isinstance(self.model, tuple) else (self.model,) if self.model else ()

    @property
    def _warnings(self) -> tuple[DaqWarning, ...]:
        return (self.models[0] if self.models else self.estimate).warnings + self._loop_warnings

    @property
    def _verdict(self) -> str:
        rig = "rig" if self.estimate.origin == "hardware" else f"{self.estimate.origin} rig"
        took = f"{self.rounds} round{'s' * (self.rounds > 1)}, {float(f'{self.rig_time_s:.3g}'):,g} s of {rig} time"
        return f"{self.reason if self.reached else 'The target was not reached.'} It took {took}."

    def _answer(self) -> list[Block]:
        response = model_summary(self.models) if self.models else outline_of(self.estimate)
        caveats = [note for note in self.estimate.notes if isinstance(note, Caveat)]
        return [*self._margins, *response, "\n".join([self._verdict, *caveats])]

    def _blocks(self) -> list[Block]:
        notes = without_asides(self.estimate.notes)
        return [*self._answer(), notes, warning_block(self._warnings), f"The run is saved in {self.path}"]

    def _details(self) -> list[Block]:
        if not self.models:
            return self.estimate._details()
        model = [fit_test(self.models), *model_details(self.models)]
        return [
            *model,
            *tables_of(self.estimate),
            asides([n for n in self.estimate.notes if not isinstance(n, Caveat)]),
        ]

    def to_json(self) -> dict[str, Any]:
        """What `measure --json` prints."""
        own = {name: getattr(self, name) for name in ("reached", "reason", "rounds", "rig_time_s", "time_needed_s")}
        model = models_json(self.models) if self.models else None
        return self.estimate.to_json() | own | {"model": model, "path": str(self.path)}


def measure(
    config: ConfigSource,
    *,
    path: str | os.PathLike[str] | None = None,
    resume: bool = False,
    dry_run: bool = False,
    emulate: bool = False,
    realtime: bool = False,
    overwrite: bool = False,
    on_update: Callable[[Snapshot], object] | None = None,
    stop: threading.Event | None = None,
    confirm: Callable[[str], bool] | None = None,
) -> MeasureResult:
    """Measure an unknown plant over the band of [measure]. Its rounds find their own tones, levels and windows.

    Args:
        config: A config with [measure] and `safety.peak_v`, or what `load_config` takes.
        path: The run file. By default it is named after the date and time.
        resume: Go on with the measurement in the file at `path`. [measure] and [safety] may have been changed.
        dry_run: Replace the rig with the simulated [plant], under the rig's limits.
        emulate: Run the real driver against an emulated device wired to the [plant].
        realtime: Let simulated time pass no faster than real time.
        overwrite: Replace the run file if it exists.
        on_update: As for `run`. Each `Snapshot` is of the present round, and its `measurement` is of the whole.
        stop: Set this event to end the measurement early. It can be resumed.
        confirm: Given the limits that no round will exceed, once, before anything is played. False cancels.

    Raises:
        RunError: A round failed, or reached an abort level. The output has been stopped and every round is kept.
        DaqSamplerError: The measurement was cancelled. Nothing was played, and any file at `path` is as it was.
        KeyboardInterrupt: After Ctrl-C or SIGTERM, once the output has been stopped.
    """
    config = ready_to_play(config)
    rigs = typical_rigs(config, dry_run=dry_run, emulate=emulate)
    allowance = allowance_for(config, rigs)
    _check_level(goal_of(config), allowance)
    if resume and (path is None or overwrite):
        raise InputError("--resume goes on with a file. Name it with --output, and leave out --force.")
    given = run_path(path)
    path = given.absolute()  # a callback or another thread may change the working directory
    capture = Capture(path, stop or threading.Event(), dry_run, emulate, realtime, is_locked=True)

    def result_at(analysis: Analysis) -> MeasureResult:
        return replace(result_of(analysis), path=as_given(given, path))

    with reserved(path), locked(rigs[0]), threads_for(0):
        if not resume:
            check_writable(path, overwrite=overwrite)
        analysis, goal = _resumed(path, config, rigs[0]) if resume else None, goal_of(config)
        rounds = _rounds(analysis).played if analysis else []
        planner = Planner(goal, allowance)
        text = partial(_briefing, config, rigs, allowance, sum(each.rig_time_s for each in rounds))
        approve = (lambda briefing: confirm(text(briefing))) if confirm else None
        count = rounds[-1].number if rounds else 0
        player = RoundPlayer(config, capture, count, overwrite=overwrite, on_update=on_update, approve=approve)
        with player.keeping_the_rounds():
            while isinstance(plan := _next(planner, analysis), NextRound):
                analysis = _play(player, rigs, config, plan, planner, analysis)
                if not ((last := _rounds(analysis).stored.rounds[-1]).complete or last.dropout):
                    return result_at(analysis)
            if analysis is None:
                raise _no_first_round(config, plan)
            conclude(path, config, plan)
            return result_at(analysis.refreshed())
        return result_at(analysis.refreshed() if analysis else Analysis(path))


def _check_level(goal: MeasureSection, allowance: Allowance) -> None:
    unit = allowance.unit
    if goal.rms_v and goal.rms_v * _LEAST_RANDOM_CREST > allowance.swing_v:
        raise InputError(
            f"measure.rms_v: tones of {goal.rms_v:g} {unit} rms with random phases peak at about "
            f"{_USUAL_RANDOM_CREST * goal.rms_v:.3g} {unit}, but safety.peak_v and the devices leave them "
            f"{allowance.swing_v:.3g} {unit}. Use {allowance.swing_v / _USUAL_RANDOM_CREST:.2g} or less, "
            "or raise safety.peak_v."
        )


def _next(planner: Planner, analysis: Analysis | None) -> NextRound | Conclusion:
    """A waveform that met a dropout, or that not every drive played, is planned again. Its time is still spent."""
    played, whole = (_rounds(analysis).played, _rounds(analysis).whole) if analysis else ([], [])
    return planner.next(whole, sum(each.rig_time_s for each in played if each not in whole))


def _play(
    player: RoundPlayer,
    rigs: Sequence[Rig],
    config: Config,
    plan: NextRound,
    planner: Planner,
    analysis: Analysis | None,
) -> Analysis:
    """With each drive in turn, unless that is stopped."""
    pool, model = planner.pool if planner.pool and planner.pool.is_trusted else None, planner.model
    models = as_models(model.fitted, model.lines) if pool and model and model.holds else ()
    other_drives: list[Estimate] = []
    for rig, own in zip(rigs, drive_configs(config, len(rigs)), strict=True):
        number, channels, intent = player.count + 1, rig.driver.channels(), plan.intent
        own = round_config(own, plan, number)
        schedule, warnings = schedule_to_run(own, None)
        purpose = f"{intent.purpose} Driving {channels[0].name}." if len(rigs) > 1 else intent.purpose
        rig_time_s = sum(each.rig_time_s for each in _rounds(analysis).played) if analysis else 0.0
        run = player.play(
            own,
            schedule,
            tuple(warning for warning in warnings if warning.code != "blind-schedule"),
            intent,
            Progress(number, purpose, rig_time_s, with_delay_errors(pool.estimate) if pool else None, models),
            tuple(other_drives),
            may_drop_out=True,
        )
        analysis = analysis.refreshed() if analysis else Analysis(run.path)
        if not run.complete:
            break
        other_drives.append(analysis.last.over_first)
    assert analysis
    return analysis


def _briefing(config: Config, rigs: Sequence[Rig], allowance: Allowance, spent_s: float, first: Briefing) -> str:
    goal, spans, unit = goal_of(config), [], allowance.unit
    for rig in rigs:
        offset_v, idle_v = rig.config.excitation.offset, rig.config.safety.idle_v
        low_v, high_v = min(offset_v - allowance.swing_v, idle_v), max(offset_v + allowance.swing_v, idle_v)
        spans.append(f"{low_v:.4g} to {high_v:.4g} {unit}" + f" for {rig.driver.channels()[0].name}" * (len(rigs) > 1))
    slew = f"{allowance.slew_v_per_s:g} {unit}/s" if np.isfinite(allowance.slew_v_per_s) else "no slew limit"
    top = f" up to {goal.rms_v:g} {unit} rms" if goal.rms_v else ""
    return first.as_text(
        {
            "Tones": f"from {goal.band_hz[0]:g} to {goal.band_hz[1]:g} Hz, chosen anew for each round",
            "Output": f"never beyond {', '.join(spans)}; {slew}",
            "Level": f"tones of {sum(first.waveform.amplitudes_v):.2g} {unit} in all at first, rising at most "
            f"{MOST_RISE:g} times a round{top}, with no further question",
            "Idle level": ", ".join(f"{rig.config.safety.idle_v:g} {unit}" for rig in rigs),
            "Timing": f"until every line has a standard error of {100 * goal.uncertainty:g}%, for at most "
            f"{goal.max_time_s - spent_s:.4g} s of driving; idle between rounds",
        }
    )


def _rounds(analysis: Analysis) -> Rounds:
    assert analysis.rounds
    return analysis.rounds


def result_of(analysis: Analysis) -> MeasureResult:
    stored, result, models = _rounds(analysis).stored, analysis.estimate, analysis.own_models
    if stored.complete and not models and len(result.frequencies_hz) and not has_unknown_delay(result):
        result = replace(result, notes=(*result.notes, "No rational model explains the lines, so none is given."))
    conclusion = stored.conclusion or Conclusion(False, stored.reason, ())
    has_margins = stored.complete and stored.goal and stored.goal.margins
    loops = analysis.loops(each.name for each in result.channels[: result.inputs]) if has_margins else {}
    margins, loop_warnings = tables_of_loops(loops), warnings_of_loops(loops, result)
    return MeasureResult(
        path=stored.path,
        estimate=result,
        model=models if len(models) > 1 else next(iter(models), None),
        reached=conclusion.reached,
        reason=conclusion.reason,
        rounds=len(stored.rounds),
        rig_time_s=sum(each.rig_time_s for each in _rounds(analysis).played),
        time_needed_s=conclusion.time_needed_s,
        _margins=margins,
        _loop_warnings=loop_warnings,
    )


def first_round_config(config: Config, peak_share: float | None = None) -> Config:
    """For checking a rig: the config itself if it describes a run, and otherwise a measurement's first round."""
    if describes_a_run(config):
        return config
    allowance, goal = allowance_for(config, typical_rigs(config)), goal_of(config)
    goal = goal.model_copy(update={"start_v": peak_share * allowance.swing_v}) if peak_share else goal
    if not isinstance(plan := Planner(goal, allowance).next([]), NextRound):
        raise _no_first_round(config, plan)
    return round_config(config, plan, 1)


def _no_first_round(config: Config, why: Conclusion) -> InputError:
    if why.time_needed_s is None and why.remedy:
        return InputError(f"safety: not even a first round can be played. {why.reason} {why.remedy}")
    return InputError(
        f"measure.max_time_s: not even a first round fits in {goal_of(config).max_time_s:g} s, with its ramps and the "
        "samples that it needs. Allow more time, or loosen the limits under [sampling]."
    )


def _resumed(path: Path, config: Config, rig: Rig) -> Analysis:
    stored = open_run(path)
    if not (isinstance(stored, Measurement) and stored.goal):
        raise InputError(
            f"{path} was written by 'daq-sampler run', so there is no measurement to resume. Choose another name."
        )
    before = stored.config
    same = {
        "driver.kind": (before.driver.kind, config.driver.kind),
        "excitation.offset": (before.excitation.offset, config.excitation.offset),
        "estimation.input": (before.estimation.input, config.estimation.input),
        "The rig": (stored.setup.origin, rig.origin),
        "The outputs": tuple(
            [f"{c.name} in {c.unit}" for c in each[1:]] for each in (stored.setup.channels, rig.driver.channels())
        ),
    }
    for name, (old, new) in same.items():
        if old != new:
            raise InputError(f"{name}: {path} has {old}, but now it is {new}. Resume as it was, or start a new file.")
    return Analysis(stored)
