"""A frequency response from stored samples."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from daq_sampler.estimation.methods import Method
from daq_sampler.formats.imports import ImportOptions
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.sources.options import CalibrationSource, ReadOptions, Source
from daq_sampler.response.estimate import Estimate

if TYPE_CHECKING:
    from daq_sampler.config.schema import ConfigSource


def estimate(
    source: "Source | Sequence[Source]",
    *,
    config: "ConfigSource | None" = None,
    frequencies_hz: ArrayLike | None = None,
    method: Method = "auto",
    plain: bool = False,
    robust: bool = False,
    import_options: ImportOptions | None = None,
    calibration: CalibrationSource = None,
) -> Estimate:
    """Estimate the frequency response G = Y/U from stored samples.

    Args:
        source: A run file or a data file; an open `Run`; `Samples`; a DataFrame; or arrays `(t, u, y)`, with t in
            seconds, a column of u for each input and one of y for each output. Or a finished response: a file of
            lines, an `Estimate`, python-control's frequency data, or arrays `(f, G)` with f in Hz. A list of these is
            taken as repeated runs, and combined; or with several inputs, as the experiments that give the matrix.
        config: Gives the tones, the offset, [nuisance] and [estimation]. A run file has its own.
        frequencies_hz: The tones, in place of a config. With neither, they are found from the input.
        method: "tones" for least squares at any instants, or "spectral" for the DFT of evenly sampled whole periods.
            By default it is chosen from how the record was taken.
        plain: Bare least squares: the stated tones only, the clock trusted, white noise.
        robust: Leave out spikes.
        import_options: How to read a data file, where the file leaves it open.
        calibration: Any such source, by whose response this one is divided. False leaves out that of a config or run.

    Raises:
        InputError: The source cannot be read, or is a table that cannot be solved. A run that cannot be solved
            gives an estimate with no lines, and a warning that says why.
    """
    options = ReadOptions.of(config, frequencies_hz, plain, robust, import_options, method, calibration)
    return Analysis(source, options).estimate
