"""A transfer function from a run or an estimate."""

from collections.abc import Sequence
from numbers import Integral

from daq_sampler.errors import InputError
from daq_sampler.estimation.result import Estimate
from daq_sampler.jobs.estimate import Source, estimate
from daq_sampler.modelling.transfer_function import Model

_MOST_ORDER = 20  # beyond this, polynomial coefficients no longer hold the roots


def fit_model(
    source: Estimate | Source | Sequence[Source],
    *,
    poles: int,
    zeros: int = 0,
    delay: bool = False,
    output: str | None = None,
) -> Model:
    """Fit a continuous-time transfer function to a frequency response, weighted by its full covariance.

    Args:
        source: An `Estimate`, or whatever `estimate` takes with no options.
        poles: The degree of the denominator.
        zeros: The degree of the numerator.
        delay: Fit a delay too.
        output: The name of the output channel. Needed only if there are several.
    """
    for name, order in (("poles", poles), ("zeros", zeros)):
        if not isinstance(order, Integral) or not 0 <= order <= _MOST_ORDER:
            raise InputError(f"{name}: {order!r} is not a whole number from 0 to {_MOST_ORDER}. Use one that is.")
    result = source if isinstance(source, Estimate) else estimate(source)
    if not len(result.frequencies_hz):
        raise InputError(f"There is no response to fit. {' '.join(map(str, result.warnings))}")
    names = [channel.name for channel in result.channels[1:]]
    if output not in names and (output is not None or len(names) > 1):
        problem = "there are several" if output is None else f"there is no output {output!r}"
        raise InputError(f"output: {problem}. Choose one of {', '.join(names)} with --channel (output= in Python).")
    from daq_sampler.modelling.fitting import fit_rational  # brings in scipy

    return fit_rational(result, names.index(output) if output else 0, int(poles), int(zeros), delay=bool(delay))
