"""The daq-sampler command: its list of commands."""

import importlib
from typing import Annotated

import typer

from daq_sampler.version import __version__

# In the order of a first experiment.
COMMANDS = (
    "demo",
    "init",
    "design",
    "compare",
    "devices",
    "firmware",
    "check",
    "measure",
    "run",
    "estimate",
    "fit",
    "loop",
    "plot",
    "view",
    "report",
    "export",
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"daq-sampler {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Measure a frequency response with a multisine and D-optimal, irregular sampling."""


def build_app() -> typer.Typer:
    app = typer.Typer(no_args_is_help=True, add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in COMMANDS:
        app.command(name)(importlib.import_module(f"daq_sampler.cli.commands.{name}").command)
    return app
