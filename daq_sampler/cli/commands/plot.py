from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from daq_sampler.cli.data_options import DataArguments, reads_data
from daq_sampler.cli.options import FitOption, ForceOption, TitleOption
from daq_sampler.view.terminal.messages import say, say_warnings


@reads_data
def command(
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="Runs, data, or results saved from estimate, measure or fit. A curve each."
        ),
    ],
    *,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FIGURE", help="As .png, .svg or .pdf. Default: the first file's name with .png."
        ),
    ] = None,
    kind: Annotated[
        Literal["bode", "nyquist", "impedance"], typer.Option(help="The last has -Im Z over Re Z, on equal axes.")
    ] = "bode",
    label: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="For the legend. Repeat it for each file.")
    ] = None,
    title: TitleOption = None,
    fit: FitOption = False,
    combine: Annotated[
        bool, typer.Option("--combine", help="Make one curve of all the files, as estimate does.")
    ] = False,
    force: ForceOption = False,
    data_options: DataArguments,
) -> None:
    """Draw a Bode, Nyquist or impedance figure."""
    from daq_sampler.cli.progress import progress_bar
    from daq_sampler.jobs.analysis.estimate import estimate
    from daq_sampler.jobs.sources.options import ReadOptions
    from daq_sampler.view.drawing.figure import save
    from daq_sampler.view.figure_files import check_figure_path
    from daq_sampler.view.plot.layout import draw
    from daq_sampler.view.plot.traces import traces_of

    output = output or sources[0].parent / f"{sources[0].stem}.png"
    check_figure_path(output, overwrite=force)
    with progress_bar("Estimating"):
        curves: list[Any] = [estimate(sources, **data_options)] if combine else sources
        traces = traces_of(curves, ReadOptions() if combine else ReadOptions.of(**data_options), label, fit=fit)
    for trace in traces:
        lead = f"{trace.label}: " * (len(traces) > 1)
        for note in trace.estimate.notes if trace.estimate else ():
            say(lead + note)
        say_warnings(replace(warning, message=lead + warning.message) for warning in trace.warnings)
    save(draw(traces, kind, title, data_options["frequencies_hz"]), output, overwrite=force)
    say(f"Wrote {output}")
