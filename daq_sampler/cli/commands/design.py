from pathlib import Path
from typing import Annotated, Literal

import typer

from daq_sampler.cli.options import ConfigArgument, ForceOption, JsonOption
from daq_sampler.cli.output import print_json
from daq_sampler.view.terminal.messages import print_blocks, say, say_warnings


def command(
    config: ConfigArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="SCHEDULE.json", help="Save the schedule.")
    ] = None,
    method: Annotated[
        Literal["exchange", "greedy", "density", "density-draw", "uniform", "random"] | None,
        typer.Option(metavar="NAME", help="exchange, greedy, density, density-draw, uniform or random."),
    ] = None,
    extend: Annotated[Path | None, typer.Option(metavar="FILE", help="Keep this schedule, and add to it.")] = None,
    instants: Annotated[Path | None, typer.Option(metavar="FILE", help="Judge instants made elsewhere.")] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Choose the instants, and say how good they are."""
    from daq_sampler.cli.progress import progress_bar
    from daq_sampler.config.schema import load_config
    from daq_sampler.files.atomic import check_not_an_input, check_writable
    from daq_sampler.jobs.schedules.design import design_schedule, design_tables

    loaded = load_config(config).updated(design={"method": method}) if method else load_config(config)
    if output:
        check_not_an_input(output, config, extend, instants)
        check_writable(output, overwrite=force)
    with progress_bar("Designing") as report:
        design = design_schedule(loaded, extend=extend, instants=instants, on_progress=report)
    if output:
        design.schedule.save(output, overwrite=force)
    if as_json:
        print_json(design.to_json())
    else:
        print_blocks(design_tables(design))
    say_warnings(design.warnings)
    say(f"The schedule is saved in {output}" if output else "Add -o schedule.json to save the schedule.")
