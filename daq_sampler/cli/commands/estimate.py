"""daq-sampler estimate"""

import re
from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.cli.options import ForceOption, JsonOption
from daq_sampler.cli.output import print_json
from daq_sampler.errors import InputError
from daq_sampler.view.terminal.messages import say, say_warnings

SourcesArgument = Annotated[
    list[Path], typer.Argument(metavar="RUN_OR_DATA_FILE...", help="Several files are combined as repeated runs.")
]
ConfigOption = Annotated[Path | None, typer.Option(help="A config that gives the tones, the offset and [nuisance].")]
TonesOption = Annotated[
    str | None,
    typer.Option(metavar="1,2.5,...", help="The tones. By default a run's own, or those found in the input."),
]
PlainOption = Annotated[
    bool, typer.Option("--plain", help="Bare least squares: stated tones only, clock trusted, white noise.")
]
RobustOption = Annotated[bool, typer.Option("--robust", help="Leave out spikes.")]
OutOption = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Save the response; the suffix gives the format.")
]
TimeColumn = Annotated[str | None, typer.Option(metavar="COLUMN", help="The time column: a name, or a number from 1.")]
InputColumn = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of the plant's input.")]
OutputColumns = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN", help="The column of an output. Repeat it for several.")
]
TimeUnit = Annotated[str | None, typer.Option(metavar="UNIT", help="The unit of the time column, such as ms.")]
SampleRate = Annotated[float | None, typer.Option(help="The sample rate of a file with no time column.")]
Separator = Annotated[str | None, typer.Option(help="What separates the columns.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark: . or ,")]
Encoding = Annotated[str | None, typer.Option(help="The text encoding, such as cp1252.")]
DateOrder = Annotated[str | None, typer.Option(help="The order of day, month and year in date stamps, such as dmy.")]


def command(
    sources: SourcesArgument,
    config: ConfigOption = None,
    frequencies_hz: TonesOption = None,
    plain: PlainOption = False,
    robust: RobustOption = False,
    time_column: TimeColumn = None,
    input_column: InputColumn = None,
    output_column: OutputColumns = None,
    time_unit: TimeUnit = None,
    sample_rate_hz: SampleRate = None,
    separator: Separator = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    out: OutOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Estimate the frequency response from a run file or a data file."""
    from daq_sampler.files.atomic import check_not_an_input, check_writable
    from daq_sampler.formats.imports import ImportOptions
    from daq_sampler.jobs.estimate import estimate

    options = ImportOptions(
        time_column=time_column,
        input_column=input_column,
        output_columns=output_column or None,
        time_unit=time_unit,
        sample_rate_hz=sample_rate_hz,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        date_order=date_order,
    )
    tones_hz = parse_tones(frequencies_hz)
    if out:
        check_not_an_input(out, config, *sources)
        check_writable(out, overwrite=force)
    result = estimate(
        sources, config=config, frequencies_hz=tones_hz, plain=plain, robust=robust, import_options=options
    )
    for note in result.notes:
        say(note)
    if as_json:
        print_json(result.to_json())
    else:
        from daq_sampler.view.terminal.results import print_estimate

        print_estimate(result)
    say_warnings(result.warnings)
    if out:
        from daq_sampler.jobs.export import export

        export(result, out, overwrite=force)
        say(f"Wrote the response to {out}.")


def parse_tones(text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        if ";" in text and "," in text:
            raise ValueError
        return [float(word) for word in re.split(r"[,;\s]+", text.strip("[] \r\n")) if word]
    except ValueError:
        raise InputError(
            f"--frequencies-hz: {text[:60]!r} is not a list of numbers. Write them with decimal points, as in 1,2.5,40."
        ) from None
