"""A run at the command line: the question before it, the view during it and the results after it."""

import logging
import threading
from functools import partial
from pathlib import Path

import typer

from daq_sampler.cli.log import log_error, log_warnings
from daq_sampler.cli.main import FAILED, INTERRUPTED
from daq_sampler.cli.output import ask_to_play, print_json
from daq_sampler.config.schema import Config
from daq_sampler.errors import RunError
from daq_sampler.estimation.result import Estimate
from daq_sampler.jobs.estimate import estimate
from daq_sampler.jobs.run import RunInterrupted, run
from daq_sampler.view.terminal.messages import say, say_warnings
from daq_sampler.view.terminal.results import print_estimate
from daq_sampler.view.watching import open_view

_log = logging.getLogger(__name__)


def run_and_show(
    config: Config,
    *,
    view: str,
    path: Path | None = None,
    schedule: Path | None = None,
    dry_run: bool = False,
    emulate: bool = False,
    realtime: bool = False,
    overwrite: bool = False,
    yes: bool = False,
    as_json: bool = False,
) -> None:
    is_hardware = not (dry_run or emulate or config.driver.kind == "simulator")
    stop = threading.Event()
    # A window waits to be closed, which a script that reads JSON would not expect.
    with open_view("text" if as_json and view == "auto" else view, stop=stop) as live:
        try:
            result = run(
                config,
                schedule=schedule,
                path=path,
                dry_run=dry_run,
                emulate=emulate,
                realtime=realtime or live.is_window,
                overwrite=overwrite,
                on_update=None if view == "none" else live.update,
                stop=stop,
                confirm=partial(ask_to_play, yes=yes) if is_hardware else None,
            )
            path, final, exit_code = result.path, result.estimate, _exit_code(result.estimate)
        except RunInterrupted as interruption:
            log_error(interruption)
            live.dismiss()
            say(str(interruption))
            path, final, exit_code = interruption.path, estimate(interruption.path), INTERRUPTED
        except RunError as error:
            log_error(error)
            say(f"Error: {error}")
            path, final, exit_code = error.path, estimate(error.path), FAILED
        log_warnings(final.warnings)
        _log.info("The run is saved in %s", path)
        live.finish(final)
        _show(final, path, as_json)
    raise typer.Exit(exit_code)


def _exit_code(final: Estimate) -> int:
    if not final.complete:
        return INTERRUPTED
    return 0 if len(final.frequencies_hz) else FAILED


def _show(final: Estimate, path: Path, as_json: bool) -> None:
    if as_json:
        print_json(final.to_json() | {"path": str(path)})
    else:
        print_estimate(final)
    say_warnings(final.warnings)
    say(f"The run is saved in {path}")
