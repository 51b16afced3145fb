"""A feedback loop's responses and margins, from one run."""

from dataclasses import replace
from typing import TYPE_CHECKING, get_args

from numpy.typing import ArrayLike

from daq_sampler.config.loop import Injection
from daq_sampler.errors import InputError
from daq_sampler.estimation.methods import Method
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.analysis.margins import Loop
from daq_sampler.jobs.sources.options import CalibrationSource, ReadOptions, Source, each_source, opened
from daq_sampler.runfile.reader import Measurement

if TYPE_CHECKING:
    from daq_sampler.config.schema import ConfigSource


def analyse_loop(
    source: Source,
    *,
    injection: Injection | None = None,
    input: str | None = None,
    output: str | None = None,
    config: "ConfigSource | None" = None,
    frequencies_hz: ArrayLike | None = None,
    method: Method = "auto",
    plain: bool = False,
    robust: bool = False,
    import_options: ImportOptions | None = None,
    calibration: CalibrationSource = None,
) -> Loop:
    """The plant, sensitivity, open loop, controller and margins of a rig that ran under feedback.

    Args:
        source: A run file or an open `Run`, whose drive is the reference; or a data file with a reference column.
            With series injection, whatever `estimate` takes.
        injection: "input" if the reference is added to the controller's output; "set-point"; or "series" if u and y
            are the two sides of an injection, so that y / u = -L. By default that of [loop], or else "input".
        input: Of several, the name of the input whose loop is meant. The other loops stay closed.
        output: The name of the output that is fed back. By default the one in the same place as the input.
        config: As for `estimate`. Its [loop] holds in place of a run's own.
        frequencies_hz: As for `estimate`.
        method: As for `estimate`.
        plain: As for `estimate`.
        robust: As for `estimate`.
        import_options: As for `estimate`, with the `reference_column`.
        calibration: As for `estimate`. It is of y / u, so only with series injection does it change the margins.
    """
    options = ReadOptions.of(config, frequencies_hz, plain, robust, import_options, method, calibration)
    if injection not in (None, *get_args(Injection)):
        raise InputError(f'injection: {injection!r} is not a place in the loop. Use "input", "set-point" or "series".')
    if len(sources := each_source(source)) > 1:
        raise InputError("source: a loop is read from one run or file. With series injection, give their estimate.")
    stored, section = opened(sources[0]), options.config.loop if options.config else None
    if isinstance(stored, Measurement) and options.frequencies_hz is None:
        options = replace(options, config=None)  # it was given for its [loop]
    return Analysis([stored], options).loop(section, injection, input, output)
