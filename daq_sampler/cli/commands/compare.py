from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.options import ConfigArgument, ForceOption, JsonOption
from daq_sampler.cli.output import print_json
from daq_sampler.errors import InputError
from daq_sampler.view.terminal.messages import say


def command(
    config: ConfigArgument,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The figures, as .png, .svg or .pdf. Default: comparison.png."
        ),
    ] = None,
    runs: Annotated[int, typer.Option(help="Monte Carlo runs for each method and size.")] = 500,
    samples: Annotated[str | None, typer.Option(metavar="9,20,50", help="The sizes to try.")] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Compare uniform, random, greedy and exchange schedules."""
    from daq_sampler.cli.comparison_table import comparison_summary
    from daq_sampler.cli.progress import progress_bar
    from daq_sampler.files.atomic import unused_path
    from daq_sampler.jobs.schedules.compare import compare_designs
    from daq_sampler.view.comparison import draw_comparison
    from daq_sampler.view.figure_files import check_figure_path

    output = output or (Path("comparison.png") if force else unused_path("comparison", ".png"))
    check_figure_path(output, overwrite=force)
    try:
        sizes = [int(size) for size in samples.split(",")] if samples else None
    except ValueError:
        raise InputError(f"--samples: {samples!r} is not a list of whole numbers. Write it like 9,20,50.") from None
    with progress_bar("Comparing") as report:
        comparison = compare_designs(config, samples=sizes, runs=runs, on_progress=report)
    draw_comparison(comparison, output, overwrite=force)
    if as_json:
        print_json(comparison.to_json())
    else:
        print(comparison_summary(comparison))
    say(f"The figures are saved in {output}")
