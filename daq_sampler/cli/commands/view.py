from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.options import ForceOption


def command(
    source: Annotated[Path, typer.Argument(metavar="RUN_OR_SCHEDULE", help="A run file or a schedule file.")],
    screenshot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Save a picture of the window instead. Needs no screen.")
    ] = None,
    force: ForceOption = False,
) -> None:
    """Open a stored run, or a schedule, in a window."""
    from daq_sampler.view.terminal.messages import say
    from daq_sampler.view.window.stored import view_file

    view_file(source, screenshot=screenshot, overwrite=force)
    if screenshot:
        say(f"Wrote {screenshot}")
