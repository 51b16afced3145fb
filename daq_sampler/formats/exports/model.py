"""A fitted model for other programs."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from daq_sampler.errors import InputError
from daq_sampler.formats.extras import require
from daq_sampler.modelling.transfer_function import Model

_MOST_PADE_ORDER = 20


def transfer_function(models: Sequence[Model], pade_order: int | None) -> Any:
    """A python-control `TransferFunction` with an output for each model."""
    control = require("control", "control", "A TransferFunction")
    if pade_order is not None and not (isinstance(pade_order, Integral) and 0 <= int(pade_order) <= _MOST_PADE_ORDER):
        raise InputError(
            f"pade_order: {pade_order!r} is not a whole number from 0 to {_MOST_PADE_ORDER}. Use one that is."
        )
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
        numerators.append([np.polymul(model.numerator, above)])
        denominators.append([np.polymul(model.denominator, below)])
    names = [model.output.replace(".", "_") for model in models]  # python-control reserves the dot
    return control.TransferFunction(numerators, denominators, outputs=names if len(set(names)) == len(names) else None)
