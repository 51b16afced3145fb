"""daq-sampler fit"""

import sys
from typing import Annotated

import typer

from daq_sampler.cli.commands.estimate import (
    ConfigOption,
    PlainOption,
    RobustOption,
    SourcesArgument,
    TonesOption,
    parse_tones,
)
from daq_sampler.cli.options import JsonOption
from daq_sampler.cli.output import print_json
from daq_sampler.view.terminal.messages import say, say_warnings


def command(
    sources: SourcesArgument,
    poles: Annotated[int, typer.Option(metavar="N", help="The degree of the denominator.")],
    zeros: Annotated[int, typer.Option(metavar="M", help="The degree of the numerator.")] = 0,
    delay: Annotated[bool, typer.Option("--delay", help="Fit a delay too.")] = False,
    channel: Annotated[str | None, typer.Option(metavar="NAME", help="The output, if there are several.")] = None,
    config: ConfigOption = None,
    frequencies_hz: TonesOption = None,
    plain: PlainOption = False,
    robust: RobustOption = False,
    as_json: JsonOption = False,
) -> None:
    """Fit a transfer function to the frequency response."""
    from daq_sampler.jobs.estimate import estimate
    from daq_sampler.jobs.fit import fit_model
    from daq_sampler.view.terminal.messages import printable

    result = estimate(sources, config=config, frequencies_hz=parse_tones(frequencies_hz), plain=plain, robust=robust)
    for note in result.notes:
        say(note)
    model = fit_model(result, poles=poles, zeros=zeros, delay=delay, output=channel)
    if as_json:
        print_json(model.to_json())
    else:
        print(printable(str(model), sys.stdout), flush=True)
    say_warnings(model.warnings)
