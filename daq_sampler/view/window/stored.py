"""Opening stored runs, data or a schedule in a window, and following a run that is still being written."""

import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from daq_sampler.errors import DaqSamplerError, InputError
from daq_sampler.files.atomic import check_writable
from daq_sampler.files.locks import is_held
from daq_sampler.formats.imports import holds_a_schedule
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.schedules.loading import load_schedule
from daq_sampler.jobs.sources.options import ReadOptions
from daq_sampler.response.table import tables_of
from daq_sampler.runfile.reader import Run, is_run_file, open_run
from daq_sampler.view.content.design import DesignScene
from daq_sampler.view.content.scene import Experiment, Frame
from daq_sampler.view.content.stored import Stored
from daq_sampler.view.terminal.messages import print_blocks, say, say_warnings
from daq_sampler.view.window.link import Screenshot, WindowLink, check_picture_name
from daq_sampler.view.window.requirements import NoWindow, check_screen, last_line

_DRAW_S = 300.0
_POLL_S = 0.5
_REST = 2.0  # times as long as an analysis took, which leaves the computer to the run


def view_files(
    paths: Sequence[Path],
    options: ReadOptions | None = None,
    *,
    screenshot: Path | None = None,
    overwrite: bool = False,
) -> None:
    """Show them until their window is closed, or only save a picture of that window."""
    if screenshot:
        check_picture_name(screenshot)
        check_writable(screenshot, overwrite=overwrite)
    shown = _shown(paths, options or ReadOptions())
    try:
        if not screenshot:
            check_screen()
        link = WindowLink(offscreen=screenshot is not None)
    except NoWindow as reason:
        if screenshot:
            raise
        say(f"{reason}\nShowing it in the terminal. For plots, see --screenshot and 'daq-sampler plot'.")
        _print(shown)
        return
    with closing(link):
        # A picture is for others to see, so it does not show the user's folders.
        if isinstance(shown, DesignScene):
            _draw(link, replace(shown, path=Path(shown.path.name)) if screenshot else shown)
        elif screenshot:
            experiment, frame = _messages(shown)
            _draw(link, replace(experiment, path=Path(experiment.path.name)), frame)
        else:
            follow(link, shown)
        if screenshot:
            _draw(link, Screenshot(screenshot.absolute()))
            return
        link.wait()
        if not link.closed_by_user:
            raise _failure(link)


def _shown(paths: Sequence[Path], options: ReadOptions) -> DesignScene | Stored:
    first = paths[0]
    if first.suffix.lower() == ".toml":
        raise InputError(
            f"{first} is a config. Give a run file, or a schedule: daq-sampler design {first} -o FILE.json"
        )
    if len(paths) == 1 and not is_run_file(first) and holds_a_schedule(first):
        return DesignScene.of(load_schedule(first), first)
    return Stored.of(Analysis(paths, options))


def follow(link: WindowLink, stored: Stored) -> None:
    """Draw it, and again as its run goes on. Returns when that or the window has ended."""
    rest_s = _POLL_S
    while True:
        experiment, frame = _messages(stored)
        _draw(link, experiment, frame)
        if frame.status.is_over or stored.run is None:
            return
        due_s = time.monotonic() + rest_s
        while not link.has_ended and (time.monotonic() < due_s or not _has_news(stored.run)):
            time.sleep(_POLL_S)
        if link.has_ended:
            return
        began_s = time.monotonic()
        stored = Stored.of(stored.analysis.refreshed())
        rest_s = _REST * (time.monotonic() - began_s)


def _has_news(run: Run) -> bool:
    with suppress(InputError):  # the writer may be holding it for a commit
        return not is_held(run.path) or open_run(run.path).count > run.count
    return False


def _messages(stored: Stored) -> tuple[Experiment, Frame]:
    run = stored.run
    # It may have ended since it was read, and is then read once more.
    if run and not run.complete and (is_held(run.path) or open_run(run.path).reason != run.reason):
        stored = replace(stored, is_growing=True)
    experiment, status = stored.experiment(), stored.status()
    return experiment, Frame(status.followed(run) if run and stored.is_growing else status, stored.findings(experiment))


def _draw(link: WindowLink, *messages: object) -> None:
    for message in messages:
        link.send(message)
    if not link.answered(_DRAW_S) and not link.closed_by_user:
        raise _failure(link)


def _failure(link: WindowLink) -> DaqSamplerError:
    reason = last_line(link.last_words()) if link.has_ended else "it stopped responding."
    return DaqSamplerError(f"The window has failed: {reason}")


def _print(shown: DesignScene | Stored) -> None:
    if isinstance(shown, DesignScene):
        print_blocks([shown.heading, shown.verdict])
    else:
        print_blocks([*shown.margins, *tables_of(shown.estimate)])
        say_warnings(shown.status().warnings)
