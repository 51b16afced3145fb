"""daq-sampler loop"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from daq_sampler.cli import reading
from daq_sampler.cli.options import ForceOption, JsonOption
from daq_sampler.cli.output import print_json
from daq_sampler.view.terminal.messages import printable, say, say_warnings

if TYPE_CHECKING:
    from daq_sampler.formats.imports import ImportOptions


@reading.with_import_options
def command(
    source: Annotated[Path, typer.Argument(metavar="RUN_OR_DATA_FILE", help="Taken under feedback.")],
    *,
    injection: Annotated[
        Literal["input", "set-point"] | None, typer.Option(help="Where the reference enters. Default: as in [loop].")
    ] = None,
    axis: Annotated[str | None, typer.Option(metavar="INPUT", help="Of several inputs, whose loop is meant.")] = None,
    channel: Annotated[str | None, typer.Option(metavar="NAME", help="The output that is fed back.")] = None,
    config: reading.ConfigOption = None,
    frequencies_hz: reading.TonesOption = None,
    import_options: "ImportOptions",
    out: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FIGURE", help="Draw the loop, as .png, .svg or .pdf.")
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Give a feedback loop's crossover and margins."""
    from daq_sampler.jobs.loop import analyse_loop

    if out:
        from daq_sampler.view.report.figures import check_figure_path

        check_figure_path(out, overwrite=force)
    loop = analyse_loop(
        source,
        injection=injection,
        input=axis,
        output=channel,
        config=config,
        frequencies_hz=reading.parse_tones(frequencies_hz),
        import_options=import_options,
    )
    for note in loop.plant.notes:
        say(note)
    print_json(loop.to_json()) if as_json else print(printable(str(loop), sys.stdout), flush=True)
    say_warnings(loop.warnings)
    if out:
        from daq_sampler.view.charts.loop import loop_charts
        from daq_sampler.view.report.figures import save_figure

        save_figure(loop_charts(loop), 2, out, overwrite=force)
        say(f"Wrote {out}")
