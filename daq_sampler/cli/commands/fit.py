from typing import Annotated

import typer

from daq_sampler.cli.data_options import DataArguments, SourcesArgument, reads_data
from daq_sampler.cli.options import DetailsOption, JsonOption
from daq_sampler.cli.output import print_json
from daq_sampler.errors import InputError
from daq_sampler.view.terminal.messages import print_blocks, say, say_notes, say_warnings


@reads_data
def command(
    sources: SourcesArgument,
    *,
    poles: Annotated[
        int | None, typer.Option(metavar="N", help="The denominator's degree. Default: chosen from the data.")
    ] = None,
    zeros: Annotated[
        int | None, typer.Option(metavar="M", help="With --poles, the numerator's degree. Default: 0.")
    ] = None,
    integrators: Annotated[int, typer.Option(metavar="K", help="How many of the poles are fixed at 0.")] = 0,
    delay: Annotated[bool, typer.Option("--delay", help="Fit a delay too.")] = False,
    channel: Annotated[
        str | None, typer.Option(metavar="NAME", help="One output. By default all, with common poles.")
    ] = None,
    data_options: DataArguments,
    details: DetailsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Fit a transfer function to the frequency response."""
    from daq_sampler.cli.progress import progress_bar
    from daq_sampler.jobs.analysis.cached import Analysis
    from daq_sampler.jobs.analysis.models import ModelOptions
    from daq_sampler.jobs.sources.options import ReadOptions
    from daq_sampler.modelling.description import fit_test, model_details, model_summary
    from daq_sampler.modelling.transfer_function import models_json
    from daq_sampler.tables import asides

    if poles is None and zeros is not None:
        raise InputError("--zeros: the two degrees are stated or chosen together. Give --poles too, or neither.")
    order = ModelOptions(poles, zeros or 0, integrators, delay, channel)
    analysis = Analysis(sources, ReadOptions.of(**data_options))
    with progress_bar("Estimating"):
        notes = analysis.estimate.notes
    say_notes(notes)
    with progress_bar("Fitting"):
        models = analysis.models(order)
    if as_json:
        print_json(models_json(models))
    else:
        more = [*model_details(models), asides(notes)] if details else []
        print_blocks([*model_summary(models), fit_test(models), *more])
    if poles is None:
        degrees = ", ".join(str(len(model.numerator) - 1) for model in models)
        say(f"Order chosen from the data: poles {len(models[0].denominator) - 1}; zeros {degrees}.")
    say_warnings(models[0].warnings)
    if not (as_json or details):
        say("For every pole and zero, the mode shapes and the coefficients, add --details.")
