from pathlib import Path
from typing import Annotated, Literal

import typer

from daq_sampler.cli.data_options import DataArguments, reads_data
from daq_sampler.cli.options import DetailsOption, ForceOption, JsonOption
from daq_sampler.cli.output import print_json
from daq_sampler.view.terminal.messages import print_blocks, say, say_notes, say_warnings


@reads_data
def command(
    source: Annotated[Path, typer.Argument(metavar="RUN_OR_DATA_FILE", help="Taken under feedback.")],
    *,
    injection: Annotated[
        Literal["input", "set-point", "series"] | None,
        typer.Option(help="Where the drive enters; with series, y / u is -L. Default: as in [loop]."),
    ] = None,
    axis: Annotated[str | None, typer.Option(metavar="INPUT", help="Of several inputs, whose loop is meant.")] = None,
    channel: Annotated[str | None, typer.Option(metavar="NAME", help="The output that is fed back.")] = None,
    data_options: DataArguments,
    out: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FIGURE", help="Draw the loop, as .png, .svg or .pdf.")
    ] = None,
    force: ForceOption = False,
    details: DetailsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Give a feedback loop's crossover and margins."""
    from daq_sampler.cli.progress import progress_bar
    from daq_sampler.jobs.analysis.loop import analyse_loop
    from daq_sampler.jobs.analysis.margins import margin_tables

    if out:
        from daq_sampler.view.figure_files import check_figure_path

        check_figure_path(out, overwrite=force)
    with progress_bar("Estimating"):
        loop = analyse_loop(source, injection=injection, input=axis, output=channel, **data_options)
    if as_json:
        print_json(loop.to_json())
    else:
        print_blocks([*margin_tables(loop), *(loop._details() if details else ())])
    say_notes(loop.plant.notes)
    say_warnings(loop.warnings)
    if out:
        from daq_sampler.view.drawing.figure import save
        from daq_sampler.view.plot.loop import draw_loop

        save(draw_loop(loop, source.name), out, overwrite=force)
        say(f"Wrote {out}")
