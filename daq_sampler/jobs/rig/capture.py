"""One run or round: connect, prepare, play into a run file and stop."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

from daq_sampler.acquisition.interrupts import deferred_signals
from daq_sampler.acquisition.scheduler import Ending, Scheduler, rig_failure
from daq_sampler.blas import threads_for
from daq_sampler.config.schema import Config
from daq_sampler.data.samples import Samples
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import DaqSamplerError, DaqWarning, Dropout, InputError, RunError, RunInterrupted
from daq_sampler.files.atomic import unused_path
from daq_sampler.files.locks import exclusive_file
from daq_sampler.jobs.open_rig import OpenRig
from daq_sampler.jobs.rig.briefing import Briefing, check_disk_space, rig_warnings
from daq_sampler.jobs.rig.live_estimate import LiveEstimate
from daq_sampler.jobs.rig.snapshot import Snapshot
from daq_sampler.runfile.writer import RunHeader, RunWriter


class Cancelled(DaqSamplerError):
    """Called off before anything was played."""


class Outcome(NamedTuple):
    dropped_out: bool
    round_trip_s: float | None


@dataclass(frozen=True)
class Capture:
    """Where a run goes, what stops it, and what stands in for the rig."""

    path: Path
    stop: threading.Event
    dry_run: bool
    emulate: bool
    realtime: bool
    is_locked: bool = False
    """Whether the caller holds the devices' locks, to keep them from one round to the next."""
    rig: OpenRig | None = None

    @contextmanager
    def kept_open(self) -> Iterator[Self]:
        """The same, with one open rig for all that is played within the block."""
        rig = OpenRig(dry_run=self.dry_run, emulate=self.emulate, realtime=self.realtime, is_locked=self.is_locked)
        with closing(rig):
            yield replace(self, rig=rig)

    def check_still_wanted(self, scheduler: Scheduler | None = None) -> None:
        if scheduler and scheduler.ended:  # before the start, only a signal ends it; there is no run file to name
            raise KeyboardInterrupt
        if self.stop.is_set():
            raise Cancelled("The run was stopped before it started. Nothing was played.")

    def play(
        self,
        config: Config,
        schedule: Schedule,
        warnings: tuple[DaqWarning, ...],
        *,
        open_writer: Callable[[RunHeader, Callable[[], None]], RunWriter],
        approve: Callable[[Briefing], bool] | None,
        on_update: Callable[[Snapshot], object] | None,
        may_drop_out: bool = False,
    ) -> Outcome:
        """Raises unless the run ends by itself, on request, or by a dropout that it may have.

        `open_writer` is also given a last check to call.
        """
        check_disk_space(self.path, len(schedule), config)
        with ExitStack() as stack:
            opened = self.rig or stack.enter_context(self.kept_open()).rig
            assert opened
            rig = stack.enter_context(opened.round(config))
            plan = rig.plan(schedule)
            warnings += rig_warnings(rig, plan.waveform)
            self.check_still_wanted()
            device = rig.connect()
            if approve and not approve(Briefing(rig, plan.waveform, schedule, device, warnings)):
                raise DaqSamplerError("The run was cancelled. Nothing was played.")
            self.check_still_wanted()
            playback = stack.enter_context(rig.prepared(plan))
            setup, warnings = rig.setup(playback), warnings + playback.warnings
            scheduler, target = rig.scheduler(plan, playback), config.estimation.stop_at_uncertainty
            live = LiveEstimate(
                scheduler,
                self.path,
                setup,
                scheduled=len(schedule),
                warnings=warnings,
                nuisance=config.nuisance,
                target=target,
                on_update=on_update,
            )
            may_read = live.has_caught_up if target and rig.origin != "hardware" and not self.realtime else None
            interruptions: list[Ending] = []

            def interrupt(signal_name: str) -> None:
                interruptions.append(_interruption(signal_name, self.path))
                scheduler.end(interruptions[-1])

            with threads_for(len(setup.frequencies_hz)), deferred_signals(interrupt):
                header = RunHeader(config, schedule, setup, device)
                writer = open_writer(header, partial(self.check_still_wanted, scheduler))
                ending = _record(scheduler, live, writer, warnings, self.stop, may_read)
                stack.close()
        if isinstance(ending.error, Dropout):  # which must not hide a wish to stop
            ending = next(iter(interruptions), live.failure or ending)
        if not (may_drop_out and isinstance(ending.error, Dropout)) or scheduler.idle_problems:
            _raise_if_failed(ending, scheduler, self.path, is_round=self.rig is not None)
        return Outcome(isinstance(ending.error, Dropout), rig.driver.round_trip_s)


def run_path(path: str | os.PathLike[str] | None) -> Path:
    """By default, a new file that is named after the date and time."""
    return Path(path) if path is not None else unused_path(datetime.now().strftime("run-%Y%m%d-%H%M%S"), ".sqlite")


def as_given(given: Path, absolute: Path) -> Path:
    """The user's own spelling of a path, unless the working directory has changed since it was made `absolute`."""
    return given if given.absolute() == absolute else absolute


@contextmanager
def reserved(path: Path) -> Iterator[None]:
    with exclusive_file(path, InputError(f"{path} is being written by another run. Choose another name.")):
        yield


def _record(
    scheduler: Scheduler,
    live: LiveEstimate,
    writer: RunWriter,
    warnings: tuple[DaqWarning, ...],
    stop: threading.Event,
    may_read: Callable[[], bool] | None,
) -> Ending:
    try:
        for warning in warnings:
            writer.add_event(warning)
    except DaqSamplerError as error:
        scheduler.end(rig_failure(error))

    def store(block: Samples) -> None:
        writer.add_block(block)
        live.add(block)

    ending = scheduler.run(store, stop, may_read, after_start=live.start)
    events, reason = [*live.warnings, *_idle_warnings(scheduler)], ending.reason
    if isinstance(ending.error, Dropout):
        events, reason = [*events, ending.error.warning], "A dropout ended the run."
    try:
        writer.finish(complete=ending.complete, reason=reason, warnings=events)
    except DaqSamplerError as error:
        ending = ending if ending.error and not isinstance(ending.error, Dropout) else rig_failure(error)
    live.finish()
    return ending if ending.error else live.failure or ending


def _idle_warnings(scheduler: Scheduler) -> list[DaqWarning]:
    return [
        DaqWarning(
            "output-not-idle", f"The output may not be at its idle level: {problem.rstrip('.')}.", "Check the rig."
        )
        for problem in scheduler.idle_problems
    ]


def _raise_if_failed(ending: Ending, scheduler: Scheduler, path: Path, *, is_round: bool) -> None:
    kept = f"{scheduler.stored:,} samples are kept in {path}{', beside any earlier rounds' * is_round}."
    notes = [*map(str, _idle_warnings(scheduler)), kept]
    if ending.error is None and not scheduler.idle_problems:
        return
    if isinstance(ending.error, RunInterrupted):
        raise RunInterrupted("\n".join([ending.reason, *notes]), path)
    if ending.error is not None and not ending.from_rig:
        ending.error.add_note("\n".join(notes))
        raise ending.error
    raise RunError("\n".join([ending.reason, *notes]), path) from ending.error


def _interruption(signal_name: str, path: Path) -> Ending:
    reason = f"The run was interrupted by {'Ctrl-C' if signal_name == 'SIGINT' else signal_name}."
    return Ending(False, reason, RunInterrupted(reason, path))
