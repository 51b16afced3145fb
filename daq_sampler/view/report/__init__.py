"""Runs or data as one self-contained HTML file."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from daq_sampler.errors import InputError
from daq_sampler.files.atomic import check_writable, write_text

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from daq_sampler.config.schema import ConfigSource
    from daq_sampler.formats.imports import ImportOptions
    from daq_sampler.jobs.sources.reading import Source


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
    plain: bool = False,
    robust: bool = False,
    import_options: "ImportOptions | None" = None,
    overwrite: bool = False,
) -> None:
    """Write a report: plots, the results with their uncertainties, warnings, and what it takes to repeat a run.

    Args:
        run: Whatever `estimate` takes.
        path: The HTML file to write. It needs no other file, no network and no scripts.
        title: The heading. By default it names the files.
        notes: Your own text, to stand below the heading.
        fit: Fit a transfer function whose order is chosen from the data, and show it. A measurement has one anyway.
        poles: Fit one with this many poles to each output.
        zeros: With `poles`, how many zeros it has.
        delay: Whether it also has a pure delay.
        config: As for `estimate`.
        frequencies_hz: As for `estimate`.
        plain: As for `estimate`.
        robust: As for `estimate`.
        import_options: As for `estimate`.
        overwrite: Replace the file at `path` if there is one.
    """
    from daq_sampler.jobs.analysis.fit import fit_each
    from daq_sampler.jobs.sources.reading import Reading
    from daq_sampler.response.estimate import Estimate
    from daq_sampler.view.content.stored import Stored
    from daq_sampler.view.report.page import render

    if isinstance(run, Estimate):
        raise InputError("run: a report needs the samples, which this Estimate lacks. Give the file, or use plot().")
    path = Path(path)
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report is an HTML file. End the name with .html; a browser prints it as PDF.")
    if poles is None and (zeros or (delay and not fit)):
        raise InputError("--zeros and --delay describe a model, which also needs its number of poles. Add --poles.")
    check_writable(path, overwrite=overwrite)
    stored = Stored.of(run, Reading.of(config, frequencies_hz, plain, robust, import_options))
    if poles is not None:
        names = [channel.name for channel in stored.estimate.channels[stored.estimate.inputs :]]
        fits = (fit_each(stored.estimate, poles=poles, zeros=zeros, delay=delay, output=name) for name in names)
        stored = replace(stored, models=tuple(model for models in fits for model in models))
    elif fit and (delay or not stored.models):
        stored = replace(stored, models=fit_each(stored.estimate, delay=delay))
    write_text(path, render(stored, title, notes), overwrite=overwrite)
