"""Figures for a paper: any mix of runs, data, estimates and models."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from daq_sampler.errors import InputError
from daq_sampler.view.figure_files import check_figure_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from daq_sampler.config.schema import ConfigSource
    from daq_sampler.estimation.methods import Method
    from daq_sampler.formats.imports import ImportOptions
    from daq_sampler.jobs.sources.options import CalibrationSource

Kind = Literal["bode", "nyquist", "impedance"]


def plot(
    *sources: Any,
    kind: Kind = "bode",
    labels: Sequence[str] | None = None,
    title: str | None = None,
    fit: bool = False,
    path: str | os.PathLike[str] | None = None,
    config: "ConfigSource | None" = None,
    frequencies_hz: "ArrayLike | None" = None,
    method: "Method" = "auto",
    plain: bool = False,
    robust: bool = False,
    import_options: "ImportOptions | None" = None,
    calibration: "CalibrationSource" = None,
    overwrite: bool = False,
) -> "Figure":
    """Draw responses with their 95% intervals, and return the matplotlib figure.

    Under a Bode plot stands the coherence of a broadband input, or the noise and distortion of a nonlinear plant.

    Args:
        sources: Each gets a curve of its own: a run file, a data file or other data; an `Estimate`, a `Model` or the
            result of `measure`; or a file with such a result. For repeated runs as one curve, give their `estimate`.
        kind: "bode", "nyquist", or "impedance", which has -Im Z over Re Z.
        labels: For the legend, one for each source. By default files go by their names.
        title: A heading.
        fit: Add a fitted model, of an order chosen from the data, to each response that has none.
        path: Save the figure there too, as .png, .svg or .pdf.
        config: As for `estimate`.
        frequencies_hz: As for `estimate`. Models by themselves are drawn over this band.
        method: As for `estimate`.
        plain: As for `estimate`.
        robust: As for `estimate`.
        import_options: As for `estimate`.
        calibration: As for `estimate`.
        overwrite: Replace the file at `path` if there is one.
    """
    from daq_sampler.jobs.sources.options import ReadOptions
    from daq_sampler.view.drawing.figure import save
    from daq_sampler.view.plot.layout import draw
    from daq_sampler.view.plot.traces import traces_of

    if kind not in ("bode", "nyquist", "impedance"):
        raise InputError(f'kind: {kind!r} is not a kind of figure. Use "bode", "nyquist" or "impedance".')
    if path is not None:
        check_figure_path(Path(path), overwrite=overwrite)
    traces = traces_of(
        sources,
        ReadOptions.of(config, frequencies_hz, plain, robust, import_options, method, calibration),
        labels,
        fit=fit,
    )
    figure = draw(traces, kind, title, frequencies_hz)
    if path is not None:
        save(figure, Path(path), overwrite=overwrite)
    return figure
