"""The arguments and options of every command that reads data."""

import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from daq_sampler.cli.options import CalibrationOption, parse_calibration
from daq_sampler.errors import InputError

DataArguments = dict[str, Any]
SourcesArgument = Annotated[
    list[Path], typer.Argument(metavar="RUN_OR_DATA_FILE...", help="Several files are combined as repeated runs.")
]

_ESTIMATE_OPTIONS = {
    "config": Annotated[Path | None, typer.Option(metavar="FILE", help="Gives the tones, the offset and [nuisance].")],
    "frequencies_hz": Annotated[
        str | None,
        typer.Option(metavar="1,2.5,...", help="The tones. Default: the run's, or those found."),
    ],
    "method": Annotated[
        Literal["auto", "tones", "spectral"],
        typer.Option(help="Least squares at any instants, or the DFT of even samples."),
    ],
    "plain": Annotated[
        bool, typer.Option("--plain", help="Bare least squares: stated tones only, clock trusted, white noise.")
    ],
    "robust": Annotated[bool, typer.Option("--robust", help="Leave out spikes.")],
    "calibration": CalibrationOption,
}
# By the field of `ImportOptions` that each sets.
_IMPORT_OPTIONS = {
    "time_column": Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The time column: a name, or a number from 1.")
    ],
    "input_column": Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="An input's column or channel. Repeatable."),
    ],
    "output_columns": Annotated[
        list[str] | None,
        typer.Option("--output-column", metavar="COLUMN", help="An output's column or channel. Repeatable."),
    ],
    "reference_column": Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of a loop's reference.")],
    "time_unit": Annotated[
        str | None, typer.Option(metavar="UNIT", help="ns, us, ms, s, min, h, d, or seconds a count.")
    ],
    "sample_rate_hz": Annotated[
        float | None, typer.Option(help="The rate of evenly spaced rows, in place of any times.")
    ],
    "separator": Annotated[str | None, typer.Option(help="One character, or tab, space, comma or semicolon.")],
    "decimal": Annotated[str | None, typer.Option(help="The decimal mark: point or comma.")],
    "encoding": Annotated[str | None, typer.Option(help="The text encoding, such as cp1252.")],
    "date_order": Annotated[str | None, typer.Option(help="How dates are written: dmy, mdy or ymd.")],
    "sheet": Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")],
    "input_scale": Annotated[
        str | None,
        typer.Option(metavar="SCALE", help="What one count of the input is: volts, as in 5/1024, or '0.1 A'."),
    ],
    "output_scale": Annotated[str | None, typer.Option(metavar="SCALE", help="The same for the outputs.")],
    "schedule": Annotated[
        Path | None, typer.Option(metavar="FILE", help="Times the rows of a log from your own firmware.")
    ],
}


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Puts all these flags in the place of the command's keyword-only argument `data_options`.

    That gets the arguments which every public function that reads data takes.
    """

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        from daq_sampler.files.atomic import check_not_an_input
        from daq_sampler.formats.imports import ImportOptions

        data_options = {name: arguments.pop(name) for name in _ESTIMATE_OPTIONS}
        data_options["frequencies_hz"] = parse_tones(data_options["frequencies_hz"])
        data_options["calibration"] = parse_calibration(data_options["calibration"])
        check_not_an_input(arguments.get("output") or arguments.get("out"), data_options["calibration"] or None)
        data_options["import_options"] = ImportOptions(**{name: arguments.pop(name) for name in _IMPORT_OPTIONS})
        command(data_options=data_options, **arguments)

    flags = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default={"method": "auto", "plain": False, "robust": False}.get(name),
            annotation=annotation,
        )
        for name, annotation in (_ESTIMATE_OPTIONS | _IMPORT_OPTIONS).items()
    ]
    own = inspect.signature(command).parameters
    parameters = [*(parameter for name, parameter in own.items() if name != "data_options"), *flags]
    # Typer reads both.
    with_flags.__dict__["__signature__"] = inspect.Signature(parameters)
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_flags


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
