"""A measurement: rounds on one rig and in one file, each planned from those before."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from daq_sampler.blas import threads_for
from daq_sampler.config.schema import Config, ConfigSource, describes_a_run, load_config
from daq_sampler.data.rounds import Conclusion
from daq_sampler.errors import DaqSamplerError, InputError, RunError, RunInterrupted
from daq_sampler.estimation.pooling import PlayedRound
from daq_sampler.estimation.result import Estimate
from daq_sampler.files.atomic import check_writable, unused_path
from daq_sampler.jobs.allowance import allowance_for, goal_of, round_config, typical_rig
from daq_sampler.jobs.briefing import Briefing
from daq_sampler.jobs.capture import Cancelled, Capture, reserved
from daq_sampler.jobs.design import schedule_to_run
from daq_sampler.jobs.estimate import estimate_measurement, played_round
from daq_sampler.jobs.fit import fitted_models
from daq_sampler.jobs.rig import Rig, locked
from daq_sampler.jobs.snapshot import Progress, Snapshot
from daq_sampler.modelling.conversion import as_models
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.planning.allowance import Allowance
from daq_sampler.planning.loudness import MOST_RISE
from daq_sampler.planning.modelling import WorkingModel, fit_working_model
from daq_sampler.planning.planner import NextRound, Planner
from daq_sampler.runfile.reader import Measurement, newest_round, open_run
from daq_sampler.runfile.writer import RunHeader, RunWriter, conclude

_MOST_SHOWN_UNCERTAINTY = 0.3


@dataclass(frozen=True, eq=False)
class MeasureResult:
    path: Path
    """The run file, with every round."""
    estimate: Estimate
    model: Model | tuple[Model, ...] | None
    """As `fit_model` gives it. None if no rational model explains the lines."""
    reached: bool
    """Whether every line is within `measure.uncertainty`."""
    reason: str
    rounds: int
    rig_time_s: float
    time_needed_s: float | None = None
    """If time ran out, about how much more it would take."""

    def __fspath__(self) -> str:
        return str(self.path)

    @property
    def models(self) -> tuple[Model, ...]:
        return self.model if isinstance(self.model, tuple) else (self.model,) if self.model else ()

    def to_json(self) -> dict[str, Any]:
        """What `measure --json` prints."""
        models = [model.to_json() for model in self.models]
        own = {name: getattr(self, name) for name in ("reached", "reason", "rounds", "rig_time_s", "time_needed_s")}
        model = {"models": models} if len(models) > 1 else next(iter(models), None)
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
    """Measure an unknown plant over the band of [measure], in rounds that find their own tones, levels and windows.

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
    config = load_config(config)
    rig = typical_rig(config, dry_run=dry_run, emulate=emulate)
    allowance = allowance_for(config, rig)
    if resume and (path is None or overwrite):
        raise InputError("--resume goes on with a file. Name it with --output, and leave out --force.")
    path = Path(path) if path is not None else unused_path(datetime.now().strftime("run-%Y%m%d-%H%M%S"), ".sqlite")
    capture = Capture(path, stop or threading.Event(), dry_run, emulate, realtime, is_locked=True)
    with reserved(path), locked(rig), threads_for(0):
        if not resume:
            check_writable(path, overwrite=overwrite)
        sitting = _Sitting(config, allowance, capture, _earlier_rounds(path, config, rig) if resume else [])
        sitting.play_to_the_end(overwrite, on_update, confirm)
        return stored_result(path, sitting.rounds, sitting.planner.model)


class _Sitting:
    """The rounds of one call of `measure`."""

    def __init__(self, config: Config, allowance: Allowance, capture: Capture, earlier: list[PlayedRound]) -> None:
        self._config, self._allowance, self._capture = config, allowance, capture
        self.rounds, self.planner = earlier, Planner(goal_of(config), allowance)
        self._has_played = False

    def play_to_the_end(
        self, overwrite: bool, on_update: Callable[[Snapshot], object] | None, confirm: Callable[[str], bool] | None
    ) -> None:
        path = self._capture.path
        try:
            while isinstance(plan := self.planner.next(self.rounds), NextRound):
                self._play(plan, overwrite, on_update, None if self._has_played else confirm)
                self.rounds.append(played_round(last := newest_round(path), len(self.rounds) + 1))
                if not last.complete:
                    return
            if not self.rounds:
                raise _no_room(self._config)
            conclude(path, self._config, plan)
        except Cancelled:
            if not self._has_played:
                raise
        except (RunError, RunInterrupted):
            raise
        except KeyboardInterrupt:
            if not self._has_played:
                raise
            raise RunInterrupted(
                f"The measurement was interrupted between rounds. They are kept in {path}.", path
            ) from None
        except DaqSamplerError as error:
            if not self._has_played:
                raise
            raise RunError(f"{error}\nThe rounds so far are kept in {path}.", path) from error

    def _play(
        self,
        plan: NextRound,
        overwrite: bool,
        on_update: Callable[[Snapshot], object] | None,
        confirm: Callable[[str], bool] | None,
    ) -> None:
        self._capture.check_still_wanted()
        config = round_config(self._config, plan, len(self.rounds) + 1)
        schedule, warnings = schedule_to_run(config, None)
        self._capture.play(
            config,
            schedule,
            tuple(warning for warning in warnings if warning.code != "blind-schedule"),
            open_writer=partial(self._open_writer, plan, overwrite),
            approve=(lambda briefing: confirm(self._briefing(briefing))) if confirm else None,
            on_update=_Reporter(self._progress(plan), on_update) if on_update else None,
        )

    def _open_writer(self, plan: NextRound, overwrite: bool, header: RunHeader, check: Callable[[], None]) -> RunWriter:
        path, config = self._capture.path, self._config
        if self.rounds:
            check()
            writer = RunWriter.next_round(path, config, header, plan.intent)
        else:
            writer = RunWriter.first_round(path, config, header, plan.intent, overwrite=overwrite, last_check=check)
        self._has_played = True
        return writer

    def _progress(self, plan: NextRound) -> Progress:
        pool, model = self.planner.pool, self.planner.model
        return Progress(
            round=len(self.rounds) + 1,
            purpose=plan.intent.purpose,
            rig_time_s=sum(each.rig_time_s for each in self.rounds),
            estimate=_for_show(pool.estimate) if pool and pool.is_trusted else None,
            models=as_models(model.fitted) if model and model.holds and pool and pool.is_trusted else (),
        )

    def _briefing(self, first: Briefing) -> str:
        goal, allowance = goal_of(self._config), self._allowance
        low_v = min(allowance.offset_v - allowance.swing_v, allowance.idle_v)
        high_v = max(allowance.offset_v + allowance.swing_v, allowance.idle_v)
        slew = f"{allowance.slew_v_per_s:g} V/s" if np.isfinite(allowance.slew_v_per_s) else "no slew limit"
        time_left_s = goal.max_time_s - sum(each.rig_time_s for each in self.rounds)
        return first.as_text(
            {
                "Tones": f"from {goal.band_hz[0]:g} to {goal.band_hz[1]:g} Hz, chosen anew for each round",
                "Output": f"never beyond {low_v:.4g} to {high_v:.4g} V; {slew}",
                "Level": f"tones of {sum(first.waveform.amplitudes_v):.2g} V in all at first, rising at most "
                f"{MOST_RISE:g} times a round, with no further question",
                "Timing": f"until every line is within {100 * goal.uncertainty:g}%, for at most {time_left_s:.4g} s of "
                "driving; idle between rounds",
            }
        )


class _Reporter:
    """Adds the state of the whole measurement to each snapshot of a round."""

    def __init__(self, progress: Progress, on_update: Callable[[Snapshot], object]) -> None:
        self._before = self._now = progress
        self._on_update = on_update
        self._live: Estimate | None = None

    def __call__(self, snapshot: Snapshot) -> None:
        from daq_sampler.estimation.combining import weighted_mean

        if snapshot.estimate is not self._live:
            self._live, earlier = snapshot.estimate, self._before.estimate
            parts = [part for part in (earlier, _for_show(self._live)) if part and len(part.frequencies_hz)]
            self._now = replace(self._before, estimate=_for_show(weighted_mean(parts)) if parts else None)
        self._on_update(replace(snapshot, measurement=self._now))


def _for_show(estimate: Estimate) -> Estimate:
    """Small enough to send to a window, and without lines that are still mere noise."""
    is_clear = np.any(estimate.relative_uncertainty < _MOST_SHOWN_UNCERTAINTY, axis=0) & (estimate.frequencies_hz > 0)
    return replace(estimate.at_lines(is_clear), joint=None, warnings=(), nuisance=(), notes=())


def stored_result(
    path: Path, rounds: list[PlayedRound] | None = None, start: WorkingModel | None = None
) -> MeasureResult:
    """From the file, whose `rounds` may have been analysed already."""
    stored = _open_measurement(path)
    rounds = rounds or [played_round(each, number) for number, each in enumerate(stored.rounds, 1)]
    result = estimate_measurement(stored, rounds)
    working = fit_working_model(result, goal_of(stored.config).uncertainty, start) if stored.complete else None
    models = fitted_models(result, working.fitted) if working and working.holds else ()
    if stored.complete and not models and len(result.frequencies_hz):
        result = replace(result, notes=(*result.notes, "No rational model explains the lines, so none is given."))
    conclusion = stored.conclusion or Conclusion(False, stored.reason, ())
    return MeasureResult(
        path=path,
        estimate=result,
        model=models if len(models) > 1 else next(iter(models), None),
        reached=conclusion.reached,
        reason=conclusion.reason,
        rounds=len(rounds),
        rig_time_s=sum(each.rig_time_s for each in rounds),
        time_needed_s=conclusion.time_needed_s,
    )


def first_round_config(config: Config, peak_share: float | None = None) -> Config:
    """For checking a rig: the config itself if it describes a run, and otherwise a measurement's first round."""
    if describes_a_run(config):
        return config
    allowance, goal = allowance_for(config, typical_rig(config)), goal_of(config)
    goal = goal.model_copy(update={"start_v": peak_share * allowance.swing_v}) if peak_share else goal
    if not isinstance(plan := Planner(goal, allowance).next([]), NextRound):
        raise _no_room(config)
    return round_config(config, plan, 1)


def _no_room(config: Config) -> InputError:
    return InputError(
        f"measure.max_time_s: not even a first round fits in {goal_of(config).max_time_s:g} s, with its ramps and the "
        "samples that it needs. Allow more time, or loosen the limits under [sampling]."
    )


def _open_measurement(path: Path) -> Measurement:
    stored = open_run(path)
    if not isinstance(stored, Measurement):
        raise InputError(
            f"{path} was written by 'daq-sampler run', so there is no measurement to resume. Choose another name."
        )
    return stored


def _earlier_rounds(path: Path, config: Config, rig: Rig) -> list[PlayedRound]:
    stored = _open_measurement(path)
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
    return [played_round(each, number) for number, each in enumerate(stored.rounds, 1)]
