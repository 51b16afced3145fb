"""Opening a stored run or a schedule in a window."""

import sys
from contextlib import closing
from pathlib import Path

from daq_sampler.errors import DaqSamplerError, InputError
from daq_sampler.files.atomic import check_writable
from daq_sampler.jobs.schedules import load_schedule
from daq_sampler.runfile.reader import is_run_file, open_run
from daq_sampler.view.content.design import DesignScene
from daq_sampler.view.content.scene import Experiment, Findings, Frame, History, Status, final_result
from daq_sampler.view.terminal.messages import printable, say, say_warnings
from daq_sampler.view.terminal.results import print_estimate
from daq_sampler.view.window.link import Screenshot, WindowLink, check_picture_name
from daq_sampler.view.window.requirements import NoWindow, check_screen, last_line

_DRAW_S = 300.0


def view_file(path: Path, *, screenshot: Path | None = None, overwrite: bool = False) -> None:
    """Show the file until its window is closed, or only save a picture of that window."""
    if screenshot:
        check_picture_name(screenshot)
        check_writable(screenshot, overwrite=overwrite)
    scene = _scene(path)
    try:
        if not screenshot:
            check_screen()
        link = WindowLink(offscreen=screenshot is not None)
    except NoWindow as reason:
        if screenshot:
            raise
        say(f"{reason}\nShowing it in the terminal. For plots without a screen, see --screenshot and 'report'.")
        _print(scene)
        return
    with closing(link):
        _draw(link, *(scene if isinstance(scene, tuple) else (scene,)))
        if screenshot:
            _draw(link, Screenshot(screenshot.absolute()))
            return
        link.wait()
        if not link.closed_by_user:
            raise _failure(link)


def _scene(path: Path) -> DesignScene | tuple[Experiment, Frame]:
    if path.suffix.lower() == ".toml":
        raise InputError(f"{path} is a config. Give a run file, or a schedule: daq-sampler design {path} -o FILE.json")
    if not is_run_file(path):
        return DesignScene.of(load_schedule(path), path)
    run = open_run(path)
    experiment, (final, models) = Experiment.of(run), final_result(run)
    findings = Findings.final(run, final, History.replayed(run, experiment.outline), models)
    return experiment, Frame(Status.final(run, final), findings)


def _draw(link: WindowLink, *messages: object) -> None:
    for message in messages:
        link.send(message)
    if not link.answered(_DRAW_S) and not link.closed_by_user:
        raise _failure(link)


def _failure(link: WindowLink) -> DaqSamplerError:
    reason = last_line(link.last_words()) if link.has_ended else "it stopped responding."
    return DaqSamplerError(f"The window has failed: {reason}")


def _print(scene: DesignScene | tuple[Experiment, Frame]) -> None:
    if isinstance(scene, DesignScene):
        print(printable(f"{scene.heading}\n{scene.verdict}".strip(), sys.stdout))
    elif findings := scene[1].findings:
        print_estimate(findings.response)
        say_warnings(scene[1].status.warnings)
