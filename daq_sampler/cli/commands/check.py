import logging
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.options import ConfigArgument, EmulateOption, ForceOption, JsonOption, LogOption, YesOption
from daq_sampler.cli.output import ask_to_play, print_json
from daq_sampler.errors import InputError
from daq_sampler.view.terminal.messages import say

_log = logging.getLogger(__name__)


def command(
    config: ConfigArgument,
    schedule: Annotated[Path | None, typer.Option(metavar="FILE", help="Check this schedule too.")] = None,
    loopback: Annotated[
        bool, typer.Option("--loopback", help="Play into the inputs, with the plant unplugged.")
    ] = False,
    filtered: Annotated[bool, typer.Option("--filtered", help="The loopback passes through a filter.")] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="RUN.sqlite", help="Where the loopback run is saved.")
    ] = None,
    emulate: EmulateOption = False,
    yes: YesOption = False,
    force: ForceOption = False,
    as_json: JsonOption = False,
    log: LogOption = None,
) -> None:
    """Check the device against a config, without driving the plant."""
    from daq_sampler.cli.log import log_warnings, logged
    from daq_sampler.config.schema import load_config
    from daq_sampler.files.atomic import check_not_an_input
    from daq_sampler.jobs.rig.check import check_rig
    from daq_sampler.jobs.rig.loopback import check_loopback
    from daq_sampler.runfile.reader import open_run

    with logged(log, config, schedule, output):
        if (loopback and schedule) or (not loopback and (filtered or output)):
            raise InputError(
                "--filtered and --output go with --loopback, and --schedule goes without it. Leave one out."
            )
        check_not_an_input(output, config)
        loaded = load_config(config)
        if not loopback:
            briefing = check_rig(loaded, schedule=schedule, emulate=emulate)
            _log.info("The rig accepts:\n%s", briefing)
            print_json(briefing.to_json()) if as_json else print(briefing)
            say("The rig accepts this config. Nothing was played.")
            return
        confirm = None
        if not emulate and loaded.driver.kind != "simulator":
            say("Unplug the plant, and wire the output to every input that the config names.")
            confirm = partial(ask_to_play, yes=yes)
        report = check_loopback(
            loaded, path=output, filtered=filtered, emulate=emulate, overwrite=force, confirm=confirm
        )
        log_warnings(open_run(report.path).recording.warnings)
        _log.info("%s", report)
        print_json(report.to_json()) if as_json else print(report)
        say(f"The run is saved in {report.path}")
        raise typer.Exit(0 if report.passed else 1)
