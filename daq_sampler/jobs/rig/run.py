"""One run, from a config to a run file and its estimate."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from daq_sampler.config.schema import ConfigSource, load_run_config
from daq_sampler.errors import RunInterrupted as RunInterrupted
from daq_sampler.files.atomic import check_writable
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.analysis.readiness import ready_to_play
from daq_sampler.jobs.rig.capture import Capture, as_given, reserved, run_path
from daq_sampler.jobs.rig.drives import drive_configs, drive_count
from daq_sampler.jobs.rig.snapshot import Snapshot
from daq_sampler.jobs.schedules.design import schedule_to_run
from daq_sampler.jobs.schedules.loading import ScheduleSource
from daq_sampler.response.estimate import Estimate
from daq_sampler.runfile.writer import RunWriter
from daq_sampler.tables import Block, Printable


@dataclass(frozen=True, repr=False)
class RunResult(Printable):
    path: Path
    """The run file."""
    estimate: Estimate
    round_trip_s: float | None = None
    """From the output back to the input, on a device that measures it."""

    def __fspath__(self) -> str:
        return str(self.path)

    def _blocks(self) -> list[Block]:
        return [*self.estimate._blocks(), f"The run is saved in {self.path}"]

    def _details(self) -> list[Block]:
        return self.estimate._details()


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
    """Play the excitation once, and estimate the response. The samples at the scheduled instants are stored.

    Several drives play in turn, as rounds of one file.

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
    config = ready_to_play(load_run_config(config))
    given = run_path(path)
    capture = Capture(given.absolute(), stop or threading.Event(), dry_run, emulate, realtime)
    round_trip_s = None
    with reserved(given):
        check_writable(given, overwrite=overwrite)
        capture.check_still_wanted()
        if len(rounds := drive_configs(config, drive_count(config))) > 1:
            from daq_sampler.jobs.rig.run_in_turn import run_in_turn  # brings in scipy

            run_in_turn(config, rounds, schedule, capture, overwrite=overwrite, on_update=on_update, confirm=confirm)
        else:
            round_trip_s = capture.play(
                rounds[0],
                *schedule_to_run(rounds[0], schedule),
                open_writer=lambda header, check: RunWriter.create(
                    capture.path, header, overwrite=overwrite, last_check=check
                ),
                approve=(lambda briefing: confirm(str(briefing))) if confirm else None,
                on_update=on_update,
            ).round_trip_s
    path = as_given(given, capture.path)
    return RunResult(path, estimate(path), round_trip_s)
