"""A run as one self-contained HTML file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from daq_sampler.errors import InputError
from daq_sampler.files.atomic import check_writable, write_text

if TYPE_CHECKING:
    from daq_sampler.runfile.reader import Run


def write_report(
    run: "str | os.PathLike[str] | Run",
    path: str | os.PathLike[str],
    *,
    poles: int | None = None,
    zeros: int = 0,
    delay: bool = False,
    overwrite: bool = False,
) -> None:
    """Write a report: plots, the results with their uncertainties, warnings, and what it takes to repeat the run.

    Args:
        run: A run file, the result of `run`, or an open `Run`.
        path: The HTML file to write. It needs no other file, no network and no scripts.
        poles: Fit a transfer function with this many poles to each output, and show it.
        zeros: How many zeros that transfer function has.
        delay: Whether it also has a pure delay.
        overwrite: Replace the file at `path` if there is one.
    """
    from daq_sampler.runfile.reader import Run, open_run
    from daq_sampler.view.content.scene import final_result
    from daq_sampler.view.report.page import render

    if not isinstance(run, str | os.PathLike | Run):
        raise InputError(f"run: a report needs the samples, which this {type(run).__name__} lacks. Give the run file.")
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is an HTML file. End the name with .html; a browser prints it as PDF.")
    if poles is None and (zeros or delay):
        raise InputError("--zeros and --delay describe a model, which also needs its number of poles. Add --poles.")
    check_writable(path, overwrite=overwrite)
    stored = run if isinstance(run, Run) else open_run(run)
    final, models = final_result(stored)
    if poles is not None:
        from daq_sampler.jobs.fit import fit_model

        names = [channel.name for channel in final.channels[final.inputs :]]
        fits = (fit_model(final, poles=poles, zeros=zeros, delay=delay, output=name) for name in names)
        models = tuple(model for fit in fits for model in (fit if isinstance(fit, tuple) else (fit,)))
    write_text(path, render(stored, final, models), overwrite=overwrite)
