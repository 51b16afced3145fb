"""The daq-sampler command: its list of commands and its exit codes."""

import importlib
import io
import sys
from typing import Annotated

import typer

from daq_sampler.cli.output import say
from daq_sampler.errors import DaqSamplerError, InputError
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
    "run",
    "estimate",
    "fit",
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


def main() -> None:
    # A legacy Windows code page has no µ or Ω, and a result must not be lost to that.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        build_app()(prog_name="daq-sampler")
    except DaqSamplerError as error:
        say("\n".join([f"Error: {error}", *getattr(error, "__notes__", ())]))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        say("Error: this needs more memory than there is. Use fewer samples or tones, or close other programs.")
        sys.exit(1)
