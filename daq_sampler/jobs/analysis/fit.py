"""A transfer function from a run or an estimate."""

from collections.abc import Sequence
from typing import overload

from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.jobs.analysis.models import ModelOptions, fit_estimate
from daq_sampler.jobs.sources.options import Source
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate


@overload
def fit_model(
    source: "Estimate | Source | Sequence[Source]",
    *,
    poles: int | None = None,
    zeros: int = 0,
    integrators: int = 0,
    delay: bool = False,
    output: str,
) -> Model: ...


@overload
def fit_model(
    source: "Estimate | Source | Sequence[Source]",
    *,
    poles: int | None = None,
    zeros: int = 0,
    integrators: int = 0,
    delay: bool = False,
    output: None = None,
) -> Model | tuple[Model, ...]: ...


def fit_model(
    source: "Estimate | Source | Sequence[Source]",
    *,
    poles: int | None = None,
    zeros: int = 0,
    integrators: int = 0,
    delay: bool = False,
    output: str | None = None,
) -> Model | tuple[Model, ...]:
    """Fit a continuous-time transfer function, by maximum likelihood.

    Args:
        source: An `Estimate`, or whatever `estimate` takes with no options. With no other argument, a file from
            `measure` gives the model that `measure` gave, which may have a delay.
        poles: The degree of the denominator. Without it, both degrees are chosen from the data.
        zeros: With `poles`, the degree of the numerator.
        integrators: How many of the poles are fixed at 0.
        delay: Fit a delay too.
        output: The name of the one output channel to fit.

    Returns:
        A `Model`. Of several outputs with no `output` named, a tuple with one for each, all with the same poles.
        Of several inputs, always a tuple, with one for each input of each output.
    """
    options = ModelOptions(poles, zeros, integrators, delay, output)
    models = fit_estimate(source, options) if isinstance(source, Estimate) else Analysis(source).models(options)
    return models if len(models) > 1 or models[0].input else models[0]
