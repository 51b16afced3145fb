"""A run or a measurement at the command line: the question before it, the view during it and the results after it."""

import logging
import os
import shlex
import subprocess
import threading
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import typer

from daq_sampler.cli.log import log_error, log_warnings
from daq_sampler.cli.main import FAILED, INTERRUPTED
from daq_sampler.cli.output import ask_to_play, print_json
from daq_sampler.config.schema import Config
from daq_sampler.errors import RunError, RunInterrupted
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.rig.run import RunResult
from daq_sampler.response.estimate import Estimate
from daq_sampler.response.outline import is_long, outline_of
from daq_sampler.runfile.reader import open_run
from daq_sampler.view.terminal.messages import print_blocks, say, say_notes, say_warnings
from daq_sampler.view.watching import open_view

if TYPE_CHECKING:
    from daq_sampler.jobs.rig.measure import MeasureResult

Result: TypeAlias = "RunResult | MeasureResult"

_log = logging.getLogger(__name__)


def play_and_show(
    job: Callable[..., Result],
    config: Config,
    options: Mapping[str, object],
    *,
    view: str,
    realtime: bool = False,
    yes: bool = False,
    details: bool = False,
    as_json: bool = False,
    config_path: Path | None = None,
) -> None:
    """The `job` is `run` or `measure`, and takes the `options`. With a `config_path`, it says how to resume."""
    is_hardware = not (options.get("dry_run") or options.get("emulate") or config.driver.kind == "simulator")
    stop = threading.Event()
    # A window waits to be closed, which a script that reads JSON would not expect.
    with open_view("text" if as_json and view == "auto" else view, stop=stop) as live:
        try:
            result = job(
                config,
                **options,
                realtime=realtime or live.is_window,
                on_update=None if view == "none" else live.update,
                stop=stop,
                confirm=partial(ask_to_play, yes=yes) if is_hardware else None,
            )
            exit_code = _exit_code(result.estimate)
        except RunInterrupted as interruption:
            log_error(interruption)
            live.dismiss()
            say(str(interruption))
            result, exit_code = _kept(interruption.path), INTERRUPTED
        except RunError as error:
            log_error(error)
            say(f"Error: {error}")
            result, exit_code = _kept(error.path), FAILED
        log_warnings(result.estimate.warnings)
        _log.info("The run is saved in %s", result.path)
        live.finish(result.estimate, () if isinstance(result, RunResult) else result.models)
        if isinstance(result, RunResult):
            _show_run(result, details, as_json)
        else:
            _show_measurement(result, details, as_json)
        say(f"The run is saved in {result.path}")
        if not (details or as_json):
            _point_to_details(result)
        if config_path and not isinstance(result, RunResult) and not result.reached:
            flags = [flag for flag in ("--dry-run", "--emulate") if options.get(flag[2:].replace("-", "_"))]
            say(f"To go on: {_typed('measure', config_path, '-o', result.path, '--resume', *flags)}")
        if config.is_under_feedback and (as_json or isinstance(result, RunResult) or not result._margins):
            say(f"For the loop's margins: {_typed('loop', result.path)}")
    raise typer.Exit(exit_code)


def _typed(*arguments: object) -> str:
    """A command, quoted for the user's shell."""
    words = ["daq-sampler", *map(str, arguments)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _kept(path: Path) -> Result:
    analysis = Analysis(stored := open_run(path))
    if stored.goal is None:
        return RunResult(path, analysis.estimate)
    from daq_sampler.jobs.rig.measure import result_of

    return result_of(analysis)


def _exit_code(final: Estimate) -> int:
    if not final.complete:
        return INTERRUPTED
    return 0 if len(final.frequencies_hz) else FAILED


def _show_run(result: RunResult, details: bool, as_json: bool) -> None:
    if as_json:
        print_json(result.estimate.to_json() | {"path": str(result.path)})
    else:
        print_blocks([*outline_of(result.estimate), *(result._details() if details else ())])
    say_warnings(result.estimate.warnings)


def _show_measurement(result: "MeasureResult", details: bool, as_json: bool) -> None:
    if as_json:
        print_json(result.to_json())
        say(result._verdict)
    else:
        print_blocks([*result._answer(), *(result._details() if details else ())])
    say_notes(result.estimate.notes)
    say_warnings(result._warnings)


def _point_to_details(result: Result) -> None:
    """From the file, so that nothing need be played again."""
    has_model = not isinstance(result, RunResult) and result.models
    if has_model or is_long(result.estimate):
        say(f"For every line: {_typed('estimate', result.path, '--details')}")
    if has_model:
        say(f"For the whole model: {_typed('fit', result.path, '--details')}")
