from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from daq_sampler.cli.data_options import DataArguments, reads_data
from daq_sampler.cli.options import ForceOption
from daq_sampler.errors import InputError
from daq_sampler.view.terminal.messages import say_notes

if TYPE_CHECKING:
    from daq_sampler.runfile.reader import Run

SourceArgument = Annotated[
    Path, typer.Argument(metavar="FILE", help="A run, a schedule, or a config for its waveform. With --frf, data too.")
]
OutputOption = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="OUT",
        help="A run: .csv, .npz, .mat, .h5, .uff. A schedule: .h, .csv, .bin, a sketch folder. A config: .csv, .wav.",
    ),
]
FrfOption = Annotated[bool, typer.Option("--frf", help="Write the response instead of the samples.")]
FormatOption = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="csv, npz, mat, hdf5, uff, impedance, header, binary or sketch. By default from OUT."
    ),
]
TargetOption = Annotated[
    str | None, typer.Option(metavar="BOARD", help="Refuse a schedule that this board cannot keep: arduino-uno.")
]


@reads_data
def command(
    source: SourceArgument,
    *,
    output: OutputOption,
    frf: FrfOption = False,
    format: FormatOption = None,
    target: TargetOption = None,
    rate_hz: Annotated[float | None, typer.Option(metavar="RATE", help="The sample rate of a waveform.")] = None,
    round: Annotated[int | None, typer.Option(metavar="N", help="Of a measurement, only this round.")] = None,
    force: ForceOption = False,
    data_options: DataArguments,
) -> None:
    """Write samples, a response, a schedule or a waveform for another program."""
    from daq_sampler.files.atomic import check_not_an_input
    from daq_sampler.jobs.analysis.estimate import estimate
    from daq_sampler.jobs.analysis.export import export, is_for_a_response, response_format
    from daq_sampler.jobs.sources.options import ReadOptions

    check_not_an_input(output, source, data_options["config"], data_options["import_options"].schedule)
    chosen: Any = source if round is None else _round_of(source, round)
    config = data_options["config"]
    if not replace(ReadOptions.of(**data_options), config=None).is_default:
        if not (frf or is_for_a_response(output, format)):
            raise InputError("The options for reading data bear only on a response. Add --frf, or leave them out.")
        response_format(output, format and format.lower())
        chosen, config = estimate(chosen, **data_options), None
    say_notes(
        export(chosen, output, frf=frf, format=format, target=target, config=config, rate_hz=rate_hz, overwrite=force)
    )


def _round_of(path: Path, number: int) -> "Run":
    from daq_sampler.runfile.reader import open_run

    rounds = open_run(path).rounds
    if not 1 <= number <= len(rounds):
        raise InputError(f"--round: {path} has no round {number}. Use 1 to {len(rounds)}.")
    return rounds[number - 1]
