from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.options import (
    ConfigArgument,
    EmulateOption,
    ForceOption,
    JsonOption,
    LogOption,
    ViewOption,
    YesOption,
)


def command(
    config: ConfigArgument,
    schedule: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A schedule or a list of instants. Default: design one.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="RUN.sqlite", help="Default: named after the time.")
    ] = None,
    view: ViewOption = "auto",
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Use the simulated plant, under the rig's limits.")
    ] = False,
    emulate: EmulateOption = False,
    realtime: Annotated[bool, typer.Option("--realtime", help="Let simulated time pass at its real pace.")] = False,
    yes: YesOption = False,
    force: ForceOption = False,
    as_json: JsonOption = False,
    log: LogOption = None,
) -> None:
    """Play the multisine, capture and estimate the response."""
    from daq_sampler.cli.log import logged
    from daq_sampler.cli.running import run_and_show
    from daq_sampler.config.schema import load_config
    from daq_sampler.files.atomic import check_not_an_input

    with logged(log, config, schedule, output):
        check_not_an_input(output, config, schedule)
        run_and_show(
            load_config(config),
            view=view,
            path=output,
            schedule=schedule,
            dry_run=dry_run,
            emulate=emulate,
            realtime=realtime,
            overwrite=force,
            yes=yes,
            as_json=as_json,
        )
