"""A fitted model for other programs."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from daq_sampler.errors import InputError
from daq_sampler.extras import require
from daq_sampler.modelling.transfer_function import Model

_MOST_PADE_ORDER = 20


def transfer_function(models: Sequence[Model], pade_order: int | None) -> Any:
    """A python-control `TransferFunction` with an output for each model, or the matrix of several inputs."""
    control = require("control", "control", "A TransferFunction")
    if pade_order is not None and not (isinstance(pade_order, Integral) and 0 <= int(pade_order) <= _MOST_PADE_ORDER):
        raise InputError(
            f"pade_order: {pade_order!r} is not a whole number from 0 to {_MOST_PADE_ORDER}. Use one that is."
        )
    sources = list(dict.fromkeys(model.input for model in models))
    if [model.input for model in models] != sources * (len(models) // len(sources)):
        raise InputError("source: the models do not make a whole matrix. Give all that one fit returned, in its order.")
    numerators, denominators = [], []
    for model in models:
        if model.delay_s and pade_order is None:
            raise InputError(
                f"pade_order: the model has a delay of {model.delay_s:.3g} s, which python-control cannot hold. Give "
                f"the order of a Padé approximation: pade_order=4 keeps the phase within 1° up to "
                f"{0.6 / abs(model.delay_s):.3g} Hz. pade_order=0 leaves the delay out."
            )
        above, below = control.pade(abs(model.delay_s), pade_order) if model.delay_s and pade_order else ([1], [1])
        if (model.delay_s or 0) < 0:
            above, below = below, above
        numerators.append(np.polymul(model.numerator, above))
        denominators.append(np.polymul(model.denominator, below))
    width = len(sources)
    rows = [
        [part[first : first + width] for first in range(0, len(models), width)] for part in (numerators, denominators)
    ]
    names = [model.output.replace(".", "_") for model in models[::width]]  # python-control reserves the dot
    inputs = [name.replace(".", "_") for name in sources if name] or width
    return control.TransferFunction(*rows, inputs=inputs, outputs=names if len(set(names)) == len(names) else None)
