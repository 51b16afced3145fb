"""A transfer function from a run or an estimate."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.sources.reading import Source
from daq_sampler.modelling.transfer_function import MOST_ORDER, Model
from daq_sampler.response.estimate import Estimate

if TYPE_CHECKING:
    from daq_sampler.modelling.fitting import Fitted

_CLEARLY_FINITE = 0.2  # a relative uncertainty: 1/G(0) is 5 standard errors from 0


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
    """Fit a continuous-time transfer function to a frequency response, by maximum likelihood.

    Args:
        source: An `Estimate`, or whatever `estimate` takes with no options.
        poles: The degree of the denominator. Without it, both degrees are chosen from the data.
        zeros: With `poles`, the degree of the numerator.
        integrators: How many of the poles are fixed at 0.
        delay: Fit a delay too.
        output: The name of the one output channel to fit.

    Returns:
        A `Model`. Of several outputs with no `output` named, a tuple with one for each, all with the same poles.
        Of several inputs, always a tuple, with one for each input of each output.
    """
    check_order(poles, zeros, integrators)
    result = source if isinstance(source, Estimate) else estimate(source)
    if not len(result.frequencies_hz):
        raise InputError(f"There is no response to fit. {' '.join(map(str, result.warnings))}")
    names = [channel.name for channel in result.channels[result.inputs :]]
    if output is not None and output not in names:
        raise InputError(
            f"output: there is no output {output!r}. "
            f"Choose one of {', '.join(names)} with --channel (output= in Python)."
        )
    # These bring in scipy.
    from daq_sampler.modelling.fitting import fit_responses
    from daq_sampler.modelling.lines import Lines

    rows = [row for row in range(len(result.response)) if output in (None, result.pair(row)[0].name)]
    # An input that no experiment drove has no lines.
    outputs = [row for row in rows if result.inputs == 1 or np.isfinite(result.response[row]).any()]
    responses = [Lines.of(result, k, with_dc=not integrators) for k in outputs]
    order = None if poles is None else (int(poles), int(zeros))
    fitted = fit_responses(responses, order=order, integrators=int(integrators), delay=bool(delay))
    further = _finite_static_gains(result, outputs) if integrators else ()
    models = fitted_models(result, fitted, chosen=order is None, further=further)
    return models if len(models) > 1 or result.inputs > 1 else models[0]


def fit_each(result: Estimate, **order: Any) -> tuple[Model, ...]:
    """`fit_model`, always as a tuple."""
    found: Model | tuple[Model, ...] = fit_model(result, **order)
    return found if isinstance(found, tuple) else (found,)


def fitted_models(
    result: Estimate, fitted: "Fitted", *, chosen: bool = True, further: tuple[DaqWarning, ...] = ()
) -> tuple[Model, ...]:
    """With the warnings of the estimate and of the fit."""
    from daq_sampler.modelling.conversion import as_models
    from daq_sampler.modelling.diagnosis import diagnose

    models = as_models(fitted, result)
    warnings = (*result.warnings, *diagnose(fitted, models, chosen=chosen), *further)
    return tuple(replace(model, warnings=warnings) for model in models)


def _finite_static_gains(result: Estimate, outputs: Sequence[int]) -> tuple[DaqWarning, ...]:
    """A model that integrates cannot use the line at 0 Hz, which may speak against it."""
    return tuple(
        DaqWarning(
            "unphysical-model",
            f"The model integrates, but {result.pair(k)[0].name} has a finite G(0) of "
            f"{result.response[k, 0].real:.3g}, which was left out.",
            "Unless an offset in a channel or a steady load explains that, leave out --integrators.",
        )
        for k in outputs
        if result.frequencies_hz[0] == 0 and result.relative_uncertainty[k, 0] < _CLEARLY_FINITE
    )


def check_order(poles: int | None, zeros: int, integrators: int) -> None:
    for name, order in (("poles", 0 if poles is None else poles), ("zeros", zeros), ("integrators", integrators)):
        if not isinstance(order, Integral) or not 0 <= order <= MOST_ORDER:
            raise InputError(f"{name}: {order!r} is not a whole number from 0 to {MOST_ORDER}. Use one that is.")
    if poles is None and zeros:
        raise InputError("zeros: the two degrees are stated or chosen together. Give poles too, or neither.")
    if poles is not None and integrators > poles:
        raise InputError(
            f"integrators: they count among the poles, which are {poles}. Use at least {integrators} poles."
        )
