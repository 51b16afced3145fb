"""The models of a response: at a stated order or a chosen one, and a measurement's own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.modelling.transfer_function import MOST_ORDER, Model
from daq_sampler.response.delays import UNKNOWN_DELAY
from daq_sampler.response.estimate import Estimate, has_unknown_delay

if TYPE_CHECKING:
    from daq_sampler.modelling.fitting import Fitted

_CLEARLY_FINITE = 0.2  # a relative uncertainty: 1/G(0) is 5 standard errors from 0


@dataclass(frozen=True)
class ModelOptions:
    """As `fit_model` takes them."""

    poles: int | None = None
    zeros: int = 0
    integrators: int = 0
    delay: bool = False
    output: str | None = None

    def __post_init__(self) -> None:
        poles, zeros, integrators = self.poles, self.zeros, self.integrators
        for name, order in (("poles", 0 if poles is None else poles), ("zeros", zeros), ("integrators", integrators)):
            if not isinstance(order, Integral) or not 0 <= order <= MOST_ORDER:
                raise InputError(f"{name}: {order!r} is not a whole number from 0 to {MOST_ORDER}. Use one that is.")
        if poles is None and zeros:
            raise InputError("zeros: the two degrees are stated or chosen together. Give poles too, or neither.")
        if poles is not None and integrators > poles:
            raise InputError(
                f"integrators: they count among the poles, which are {poles}. Use at least {integrators} poles."
            )


def fit_estimate(result: Estimate, options: ModelOptions) -> tuple[Model, ...]:
    """One for each response, all with the same poles."""
    output, integrators = options.output, int(options.integrators)
    if not len(result.frequencies_hz):
        raise InputError(f"There is no response to fit. {' '.join(map(str, result.warnings))}")
    if has_unknown_delay(result):
        raise InputError(f"A model needs the phases. {UNKNOWN_DELAY}")
    names = [channel.name for channel in result.channels[result.inputs :]]
    if output is not None and output not in names:
        raise InputError(
            f"output: there is no output {output!r}. "
            f"Choose one of {', '.join(names)} with --channel (output= in Python)."
        )
    # These bring in scipy.
    from daq_sampler.modelling.fitting import fit_responses
    from daq_sampler.modelling.lines import Lines
    from daq_sampler.modelling.lone_lines import fit_without_lone_lines

    rows = [row for row in range(len(result.response)) if output in (None, result.pair(row)[0].name)]
    # An input that no experiment drove has no lines.
    outputs = [row for row in rows if result.inputs == 1 or np.isfinite(result.response[row]).any()]
    responses = [Lines.of(result, k, with_dc=not integrators) for k in outputs]
    if options.poles is None:
        fitted = fit_without_lone_lines(responses, integrators=integrators, delay=bool(options.delay))
    else:
        order = int(options.poles), int(options.zeros)
        fitted = fit_responses(responses, order=order, integrators=integrators, delay=bool(options.delay))
    further = _finite_static_gains(result, outputs) if integrators else ()
    return _with_warnings(result, fitted, chosen=options.poles is None, further=further)


def measured_models(result: Estimate, target: float) -> tuple[Model, ...]:
    """With a delay if the lines show one. None at all unless they explain the lines as well as the `target` asks."""
    from daq_sampler.planning.modelling import fit_working_model  # brings in scipy

    working = fit_working_model(result, target, None, is_final=True)
    return _with_warnings(result, working.fitted) if working and working.holds else ()


def _with_warnings(
    result: Estimate, fitted: "Fitted", *, chosen: bool = True, further: tuple[DaqWarning, ...] = ()
) -> tuple[Model, ...]:
    """Those of the estimate and of the fit."""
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
