from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.data_options import DataArguments, reads_data
from daq_sampler.cli.options import ForceOption
from daq_sampler.view.terminal.messages import say


@reads_data
def command(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Run files or data files, which are combined; or a schedule."),
    ],
    *,
    screenshot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Save a picture of the window instead. Needs no screen.")
    ] = None,
    force: ForceOption = False,
    data_options: DataArguments,
) -> None:
    """Open runs, data or a schedule in a window, or follow a run that is going on."""
    from daq_sampler.jobs.sources.options import ReadOptions
    from daq_sampler.view.window.stored import view_files

    view_files(sources, ReadOptions.of(**data_options), screenshot=screenshot, overwrite=force)
    if screenshot:
        say(f"Wrote {screenshot}")
