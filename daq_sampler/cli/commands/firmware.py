from pathlib import Path
from typing import Annotated

import typer

from daq_sampler.view.terminal.messages import say


def command(
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The sketch folder.")] = Path(
        "daq_sampler_uno"
    ),
    config: Annotated[
        Path | None, typer.Option("--config", metavar="CONFIG", help="Take the baud rate from this config's [driver].")
    ] = None,
    target: Annotated[str | None, typer.Option(metavar="BOARD", help="The board; by default arduino-uno.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the sketch if the folder holds one.")] = False,
) -> None:
    """Write the Arduino firmware as a sketch folder."""
    from daq_sampler.jobs.schedules.firmware import export_firmware

    say("\n".join(export_firmware(output, target=target, config=config, overwrite=force)))
