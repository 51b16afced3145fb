from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.data_options import DataArguments, SourcesArgument, reads_data
from daq_sampler.cli.options import FitOption, ForceOption, TitleOption
from daq_sampler.view.terminal.messages import say


@reads_data
def command(
    sources: SourcesArgument,
    *,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.html", help="Default: the first file's name with .html."),
    ] = None,
    title: TitleOption = None,
    notes: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Your own text, to stand below the heading.")
    ] = None,
    fit: FitOption = False,
    poles: Annotated[int | None, typer.Option(metavar="N", help="Add a fitted model with this many poles.")] = None,
    zeros: Annotated[int, typer.Option(metavar="M", help="With --poles, the number of its zeros.")] = 0,
    delay: Annotated[bool, typer.Option("--delay", help="Give the model a pure delay as well.")] = False,
    force: ForceOption = False,
    data_options: DataArguments,
) -> None:
    """Write plots, results and settings as one HTML file."""
    from daq_sampler.cli.progress import progress_bar
    from daq_sampler.view.report import write_report

    output = output or sources[0].parent / f"{sources[0].stem}.html"
    with progress_bar("Writing the report"):
        write_report(
            sources,
            output,
            title=title,
            notes=notes,
            fit=fit,
            poles=poles,
            zeros=zeros,
            delay=delay,
            overwrite=force,
            **data_options,
        )
    say(f"Wrote {output}")
