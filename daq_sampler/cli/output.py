"""The question before real hardware is driven, and JSON results."""

import json
import math
import sys
from typing import Any

from daq_sampler.errors import InputError
from daq_sampler.view.terminal.messages import say


def ask_to_play(briefing: str, *, yes: bool) -> bool:
    say(briefing)
    if yes:
        return True
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError("This would drive real hardware, and there is no terminal to ask at. Add --yes to go ahead.")
    print("Play this into the rig? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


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
