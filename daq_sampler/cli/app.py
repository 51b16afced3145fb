"""The daq-sampler command: its list of commands and its exit codes."""

import importlib
import pkgutil
import sys

import typer

from daq_sampler.cli import commands
from daq_sampler.errors import DaqSamplerError, InputError


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Measure a frequency response with a multisine and D-optimal, irregular sampling.",
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for module in pkgutil.iter_modules(commands.__path__):
        app.command(module.name)(importlib.import_module(f"{commands.__name__}.{module.name}").command)
    return app


def main() -> None:
    try:
        build_app()()
    except DaqSamplerError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
