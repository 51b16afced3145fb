"""Runs or data as one self-contained HTML file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from daq_sampler.errors import InputError
from daq_sampler.files.atomic import check_writable, write_text

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from daq_sampler.config.schema import ConfigSource
    from daq_sampler.estimation.methods import Method
    from daq_sampler.formats.imports import ImportOptions
    from daq_sampler.jobs.sources.options import CalibrationSource, Source


def write_report(
    run: "Source | Sequence[Source]",
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    notes: str | None = None,
    fit: bool = False,
    poles: int | None = None,
    zeros: int = 0,
    delay: bool = False,
    config: "ConfigSource | None" = None,
    frequencies_hz: "ArrayLike | None" = None,
    method: "Method" = "auto",
    plain: bool = False,
    robust: bool = False,
    import_options: "ImportOptions | None" = None,
    calibration: "CalibrationSource" = None,
    overwrite: bool = False,
) -> None:
    """Write a report: plots, the results with their uncertainties, warnings, and what it takes to repeat a run.

    Args:
        run: Whatever `estimate` takes.
        path: The HTML file to write. It needs no other file, no network and no scripts.
        title: The heading. By default it names the files.
        notes: Your own text, to stand below the heading.
        fit: Fit a transfer function whose order is chosen from the data, and show it. A measurement has one anyway.
        poles: Fit one with this many poles, which the outputs share.
        zeros: With `poles`, how many zeros it has.
        delay: Whether it also has a pure delay.
        config: As for `estimate`.
        frequencies_hz: As for `estimate`.
        method: As for `estimate`.
        plain: As for `estimate`.
        robust: As for `estimate`.
        import_options: As for `estimate`.
        calibration: As for `estimate`.
        overwrite: Replace the file at `path` if there is one.
    """
    from daq_sampler.jobs.analysis.cached import Analysis
    from daq_sampler.jobs.analysis.models import ModelOptions
    from daq_sampler.jobs.sources.options import ReadOptions
    from daq_sampler.view.content.stored import Stored
    from daq_sampler.view.report.page import render

    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is an HTML file. End the name with .html; a browser prints it as PDF.")
    if poles is None and (zeros or (delay and not fit)):
        raise InputError("--zeros and --delay describe a model, which also needs its number of poles. Add --poles.")
    check_writable(path, overwrite=overwrite)
    order = ModelOptions(poles, zeros, delay=delay)
    analysis = Analysis(run, ReadOptions.of(config, frequencies_hz, plain, robust, import_options, method, calibration))
    stored = Stored(analysis, analysis.models(order) if fit or poles is not None else analysis.own_models)
    write_text(path, render(stored, title, notes), overwrite=overwrite)
