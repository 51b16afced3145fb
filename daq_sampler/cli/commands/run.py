from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.options import (
    CalibrationOption,
    ConfigArgument,
    DetailsOption,
    DryRunOption,
    EmulateOption,
    ForceOption,
    JsonOption,
    LogOption,
    RealtimeOption,
    RunFileOption,
    ViewOption,
    YesOption,
    parse_calibration,
)


def command(
    config: ConfigArgument,
    schedule: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A schedule or a list of instants. Default: design one.")
    ] = None,
    output: RunFileOption = None,
    calibration: CalibrationOption = None,
    view: ViewOption = "auto",
    dry_run: DryRunOption = False,
    emulate: EmulateOption = False,
    realtime: RealtimeOption = False,
    yes: YesOption = False,
    force: ForceOption = False,
    details: DetailsOption = False,
    as_json: JsonOption = False,
    log: LogOption = None,
) -> None:
    """Play the multisine, capture and estimate the response."""
    from daq_sampler.cli.log import logged
    from daq_sampler.cli.running import play_and_show
    from daq_sampler.files.atomic import check_not_an_input
    from daq_sampler.jobs.analysis.readiness import ready_to_play
    from daq_sampler.jobs.rig.run import run

    with logged(log, config, schedule, output):
        through = parse_calibration(calibration)
        check_not_an_input(output, config, schedule, through or None)
        ready = ready_to_play(config, through)
        options = {"path": output, "schedule": schedule, "dry_run": dry_run, "emulate": emulate, "overwrite": force}
        play_and_show(run, ready, options, view=view, realtime=realtime, yes=yes, details=details, as_json=as_json)
