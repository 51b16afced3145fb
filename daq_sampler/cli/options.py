"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML config.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object; all else goes to standard error.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace the output file if it exists.")]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Drive real hardware without asking first.")]
EmulateOption = Annotated[bool, typer.Option("--emulate", help="Run the real driver against an emulated device.")]
LogOption = Annotated[
    Path | None, typer.Option("--log", metavar="FILE", help="Record every exchange with the device, for a bug report.")
]
ViewOption = Annotated[
    Literal["auto", "gui", "text", "none"], typer.Option(help="auto opens a window where there is a screen and Qt.")
]
