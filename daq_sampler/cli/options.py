"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML config.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
DetailsOption = Annotated[bool, typer.Option("--details", help="Print the full tables too.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace an existing output file.")]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Drive real hardware without asking first.")]
EmulateOption = Annotated[bool, typer.Option("--emulate", help="Run the real driver against an emulated device.")]
LogOption = Annotated[
    Path | None, typer.Option("--log", metavar="FILE", help="Record device exchanges, for a bug report.")
]
ViewOption = Annotated[Literal["auto", "gui", "text", "none"], typer.Option(help="auto opens a window where it can.")]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Use the simulated plant, under the rig's limits.")]
RealtimeOption = Annotated[bool, typer.Option("--realtime", help="Let simulated time pass at its real pace.")]
RunFileOption = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="RUN.sqlite", help="Default: named after the time.")
]
TitleOption = Annotated[str | None, typer.Option(metavar="TEXT", help="A heading.")]
FitOption = Annotated[bool, typer.Option("--fit", help="Add a fitted model, of a chosen order.")]
CalibrationOption = Annotated[
    str | None,
    typer.Option(metavar="THROUGH", help="Divide by the response in this file. 'none' leaves out a config's or run's."),
]


def parse_calibration(text: str | None) -> Path | Literal[False] | None:
    return None if text is None else False if text.lower() == "none" else Path(text)
