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
    output: RunFileOption = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the measurement in the output file.")] = False,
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
    """Measure an unknown plant over a band, and fit its model."""
    from daq_sampler.cli.log import logged
    from daq_sampler.cli.running import play_and_show
    from daq_sampler.files.atomic import check_not_an_input
    from daq_sampler.jobs.analysis.readiness import ready_to_play
    from daq_sampler.jobs.rig.measure import measure

    with logged(log, config, output):
        through = parse_calibration(calibration)
        check_not_an_input(output, config, through or None)
        ready = ready_to_play(config, through, output if resume and not force else None)
        options = {"path": output, "resume": resume, "dry_run": dry_run, "emulate": emulate, "overwrite": force}
        play_and_show(
            measure,
            ready,
            options,
            view=view,
            realtime=realtime,
            yes=yes,
            details=details,
            as_json=as_json,
            config_path=config,
        )
