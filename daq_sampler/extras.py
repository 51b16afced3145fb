"""Libraries that only some users need."""

import importlib
from typing import Any

from daq_sampler.errors import InputError


def require(module: str, extra: str, purpose: str, package: str = "") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the {package or module} package, which is in daq-sampler's {extra} extra. "
            f"Install it with: python -m pip install {package or module.replace('_', '-')}"
        ) from error
