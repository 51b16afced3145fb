"""Printing. Results go to standard output, and everything else to standard error."""

import json
import math
import sys
from collections.abc import Iterable
from typing import Any

from daq_sampler.errors import DaqWarning


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def say_warnings(warnings: Iterable[DaqWarning]) -> None:
    for warning in warnings:
        say(f"Warning [{warning.code}]: {warning}")


def print_json(result: dict[str, Any]) -> None:
    """Print strict JSON, with null for what is not finite."""
    try:
        print(json.dumps(result, allow_nan=False))
    except ValueError:
        print(json.dumps(_finite(result)))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
