"""The question before real hardware is driven, and JSON results."""

import json
import logging
import math
import sys
from typing import Any

from daq_sampler.errors import InputError
from daq_sampler.view.terminal.messages import say

_log = logging.getLogger(__name__)


def ask_to_play(briefing: str, *, yes: bool) -> bool:
    say(briefing)
    _log.info("About to play:\n%s", briefing)
    if yes:
        return True
    if sys.stdin and sys.stdin.isatty():
        print("Play this into the rig? [y/N] ", end="", file=sys.stderr, flush=True)
        # Windows takes NUL for a terminal. What tells them apart is that it ends with no answer.
        if answer := sys.stdin.readline():
            return answer.strip().lower() in ("y", "yes")
        say("")
    raise InputError("This would drive real hardware, and there is no terminal that answers. Add --yes to go ahead.")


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
