from typing import Annotated

import typer

from daq_sampler.cli.data_options import DataArguments, SourcesArgument, reads_data
from daq_sampler.cli.options import JsonOption
from daq_sampler.cli.output import print_json
from daq_sampler.errors import InputError
from daq_sampler.view.terminal.messages import print_blocks, say, say_warnings


@reads_data
def command(
    sources: SourcesArgument,
    *,
    poles: Annotated[
        int | None, typer.Option(metavar="N", help="The degree of the denominator. Without it, the order is chosen.")
    ] = None,
    zeros: Annotated[
        int | None, typer.Option(metavar="M", help="With --poles, the degree of the numerator; by default 0.")
    ] = None,
    integrators: Annotated[int, typer.Option(metavar="K", help="How many of the poles are fixed at 0.")] = 0,
    delay: Annotated[bool, typer.Option("--delay", help="Fit a delay too.")] = False,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="One output. By default all, with common poles.")
    ] = None,
    data_options: DataArguments,
    as_json: JsonOption = False,
) -> None:
    """Fit a transfer function to the frequency response."""
    from daq_sampler.cli.progress import progress_bar
    from daq_sampler.jobs.analysis.cached import Analysis
    from daq_sampler.jobs.analysis.models import ModelOptions
    from daq_sampler.jobs.sources.options import ReadOptions
    from daq_sampler.modelling.transfer_function import model_tables, models_json

    if poles is None and zeros is not None:
        raise InputError("--zeros: the two degrees are stated or chosen together. Give --poles too, or neither.")
    order = ModelOptions(poles, zeros or 0, integrators, delay, channel)
    analysis = Analysis(sources, ReadOptions.of(**data_options))
    with progress_bar("Estimating"):
        notes = analysis.estimate.notes
    for note in notes:
        say(note)
    with progress_bar("Fitting"):
        models = analysis.models(order)
    if poles is None:
        degrees = ", ".join(str(len(model.numerator) - 1) for model in models)
        say(f"Order chosen from the data: poles {len(models[0].denominator) - 1}; zeros {degrees}.")
    if as_json:
        print_json(models_json(models))
    else:
        print_blocks(model_tables(models))
    say_warnings(models[0].warnings)
