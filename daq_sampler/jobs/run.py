"""One run, from a config to a run file and its estimate."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

from daq_sampler.acquisition.driver import Plan
from daq_sampler.acquisition.interrupts import deferred_signals
from daq_sampler.acquisition.scheduler import Ending, Scheduler, rig_failure
from daq_sampler.blas import threads_for
from daq_sampler.config.schema import ConfigSource, load_config
from daq_sampler.data.samples import Samples
from daq_sampler.data.schedule import Schedule
from daq_sampler.errors import DaqSamplerError, DaqWarning, InputError, RunError, RunInterrupted as RunInterrupted
from daq_sampler.estimation.result import Estimate
from daq_sampler.files.atomic import check_writable, unused_path
from daq_sampler.files.locks import exclusive_file
from daq_sampler.jobs.briefing import Briefing, check_disk_space, rig_warnings
from daq_sampler.jobs.design import schedule_to_run
from daq_sampler.jobs.estimate import estimate
from daq_sampler.jobs.live_estimate import LiveEstimate
from daq_sampler.jobs.rig import Rig, open_rig
from daq_sampler.jobs.schedules import ScheduleSource
from daq_sampler.jobs.snapshot import Snapshot
from daq_sampler.runfile.writer import RunWriter


@dataclass(frozen=True)
class RunResult:
    path: Path
    """The run file."""
    estimate: Estimate

    def __fspath__(self) -> str:
        return str(self.path)


def run(
    config: ConfigSource,
    *,
    schedule: ScheduleSource | None = None,
    path: str | os.PathLike[str] | None = None,
    dry_run: bool = False,
    emulate: bool = False,
    realtime: bool = False,
    overwrite: bool = False,
    on_update: Callable[[Snapshot], object] | None = None,
    stop: threading.Event | None = None,
    confirm: Callable[[str], bool] | None = None,
) -> RunResult:
    """Play the excitation, capture at the scheduled instants, store the samples and estimate the response.

    Args:
        config: A config, or what `load_config` takes.
        schedule: A schedule, its file, or instants in seconds. By default one is designed.
        path: The run file. By default it is named after the date and time.
        dry_run: Replace the rig with the simulated [plant], under the rig's limits.
        emulate: Run the real driver against an emulated device wired to the [plant].
        realtime: Let simulated time pass no faster than real time.
        overwrite: Replace the run file if it exists.
        on_update: Called with a `Snapshot` up to 30 times a second, on another thread. If it raises, the run
            stops safely and the exception is raised here.
        stop: Set this event to end the run early. Set before the start, it cancels the run.
        confirm: Given a description of what will be played, before anything is. Returning False cancels the run.

    Raises:
        RunError: The run failed, or reached an abort level. The output has been stopped and the samples kept.
        DaqSamplerError: The run was cancelled. Nothing was played, and any file at `path` is as it was.
        KeyboardInterrupt: After Ctrl-C or SIGTERM, once the same has been done.
    """
    config = load_config(config)
    path = Path(path) if path is not None else unused_path(datetime.now().strftime("run-%Y%m%d-%H%M%S"), ".sqlite")
    stop = stop or threading.Event()
    with ExitStack() as stack:
        stack.enter_context(_reserved(path, overwrite))
        _check_still_wanted(stop)
        schedule, warnings = schedule_to_run(config, schedule)
        check_disk_space(path, len(schedule), config)
        rig = stack.enter_context(open_rig(config, dry_run=dry_run, emulate=emulate, realtime=realtime))
        plan = rig.plan(schedule)
        warnings += rig_warnings(rig, plan.waveform)
        device = _connect(rig, plan, schedule, warnings, stop, confirm)
        playback = stack.enter_context(rig.prepared(plan))
        setup, warnings = rig.setup(playback), warnings + playback.warnings
        scheduler, target = rig.scheduler(plan, playback), config.estimation.stop_at_uncertainty
        live = LiveEstimate(
            scheduler,
            path,
            setup,
            scheduled=len(plan.ticks),
            warnings=warnings,
            nuisance=config.nuisance,
            target=target,
            on_update=on_update,
        )
        may_read = live.has_caught_up if target and rig.origin != "hardware" and not realtime else None
        with (
            threads_for(len(setup.frequencies_hz)),
            deferred_signals(lambda name: scheduler.end(_interruption(name, path))),
        ):
            still_wanted = partial(_check_still_wanted, stop, scheduler)
            writer = RunWriter(path, config, schedule, setup, device, overwrite=overwrite, last_check=still_wanted)
            ending = _record(scheduler, live, writer, warnings, stop, may_read)
            stack.close()
    _raise_if_failed(ending, scheduler, path)
    return RunResult(path, estimate(path))


@contextmanager
def _reserved(path: Path, overwrite: bool) -> Iterator[None]:
    with exclusive_file(path, InputError(f"{path} is being written by another run. Choose another name.")):
        check_writable(path, overwrite=overwrite)
        yield


def _check_still_wanted(stop: threading.Event, scheduler: Scheduler | None = None) -> None:
    if scheduler and scheduler.ended:  # before the start, only a signal ends it; there is no run file to name
        raise KeyboardInterrupt
    if stop.is_set():
        raise DaqSamplerError("The run was stopped before it started. Nothing was played.")


def _connect(
    rig: Rig,
    plan: Plan,
    schedule: Schedule,
    warnings: tuple[DaqWarning, ...],
    stop: threading.Event,
    confirm: Callable[[str], bool] | None,
) -> dict[str, str]:
    """Open the devices and get the go-ahead. Returns their identity."""
    _check_still_wanted(stop)
    device = rig.connect()
    if confirm and not confirm(str(Briefing(rig, plan.waveform, schedule, device, warnings))):
        raise DaqSamplerError("The run was cancelled. Nothing was played.")
    _check_still_wanted(stop)
    return device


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
        live.offer(block)

    ending = scheduler.run(store, stop, may_read, after_start=live.start)
    try:
        writer.finish(
            complete=ending.complete, reason=ending.reason, warnings=[*live.warnings, *_idle_warnings(scheduler)]
        )
    except DaqSamplerError as error:
        ending = ending if ending.error else rig_failure(error)
    live.finish()
    return ending if ending.error else live.failure or ending


def _idle_warnings(scheduler: Scheduler) -> list[DaqWarning]:
    return [
        DaqWarning(
            "output-not-idle", f"The output may not be at its idle level: {problem.rstrip('.')}.", "Check the rig."
        )
        for problem in scheduler.idle_problems
    ]


def _raise_if_failed(ending: Ending, scheduler: Scheduler, path: Path) -> None:
    notes = [*map(str, _idle_warnings(scheduler)), f"{scheduler.stored:,} samples are kept in {path}."]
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
