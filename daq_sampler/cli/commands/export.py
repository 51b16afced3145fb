"""daq-sampler export"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from daq_sampler.cli.options import ForceOption
from daq_sampler.errors import InputError
from daq_sampler.view.terminal.messages import say

if TYPE_CHECKING:
    from daq_sampler.runfile.reader import Run

SourceArgument = Annotated[Path, typer.Argument(metavar="SCHEDULE_OR_RUN", help="With --frf, a data file will do too.")]
OutputOption = Annotated[
    Path,
    typer.Option(
        "--output",
        "-o",
        metavar="OUT",
        help="For a run: .csv, .npz, .mat, .h5 or .uff. For a schedule: .h, .csv, .bin, or a folder for a sketch.",
    ),
]
FrfOption = Annotated[
    bool, typer.Option("--frf", help="Write the frequency response and its uncertainty, not the samples.")
]
FormatOption = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="csv, npz, mat, hdf5, uff, header, binary or sketch. By default from OUT."),
]
TargetOption = Annotated[
    str | None, typer.Option(metavar="BOARD", help="Refuse a schedule that this board cannot keep: arduino-uno.")
]
ConfigOption = Annotated[
    Path | None, typer.Option(help="Gives a board's baud rate or, with --frf, the tones and [nuisance].")
]


def command(
    source: SourceArgument,
    output: OutputOption,
    frf: FrfOption = False,
    format: FormatOption = None,
    target: TargetOption = None,
    config: ConfigOption = None,
    round: Annotated[int | None, typer.Option(metavar="N", help="Of a measurement, only this round.")] = None,
    force: ForceOption = False,
) -> None:
    """Write samples, a response or a schedule for another program."""
    from daq_sampler.jobs.export import export

    chosen = source if round is None else _round_of(source, round)
    for note in export(chosen, output, frf=frf, format=format, target=target, config=config, overwrite=force):
        say(note)


def _round_of(path: Path, number: int) -> "Run":
    from daq_sampler.runfile.reader import open_run

    rounds = open_run(path).rounds
    if not 1 <= number <= len(rounds):
        raise InputError(f"--round: {path} has no round {number}. Use 1 to {len(rounds)}.")
    return rounds[number - 1]
