from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.options import ForceOption


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run file.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.html", help="By default, RUN's name with .html.")
    ] = None,
    poles: Annotated[int | None, typer.Option(help="Add a fitted transfer function with this many poles.")] = None,
    zeros: Annotated[int, typer.Option(help="The number of its zeros.")] = 0,
    delay: Annotated[bool, typer.Option("--delay", help="Give it a pure delay as well.")] = False,
    force: ForceOption = False,
) -> None:
    """Write a run's plots, results and settings as one HTML file."""
    from daq_sampler.view.report import write_report
    from daq_sampler.view.terminal.messages import say

    output = output or run.parent / f"{run.stem}.html"
    write_report(run, output, poles=poles, zeros=zeros, delay=delay, overwrite=force)
    say(f"Wrote {output}")
