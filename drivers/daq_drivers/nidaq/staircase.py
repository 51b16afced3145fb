"""Choosing the DAC's update rate, so that the instants see every part of its steps."""

from collections.abc import Callable

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.errors import DaqWarning

FEWEST_UPDATES_PER_CYCLE = 5
_USUAL_UPDATES_PER_CYCLE = 500
_USUAL_RATES_HZ = (5e3, 250e3)
# Down to 10% below the wanted rate, in steps that are in no simple ratio to anything.
_RATE_FACTORS = 1 - 0.1 * np.sqrt(np.arange(12) / 11.3) ** 3
_MOST_INSTANTS = 2000
_MOST_TONES = 16
_HARMONICS = 4
_LOCKED = 0.7


def usual_update_rate_hz(top_tone_hz: float) -> float:
    """Fine steps, but no more data than USB carries with ease unless the tones call for it."""
    return max(20 * top_tone_hz, float(np.clip(_USUAL_UPDATES_PER_CYCLE * top_tone_hz, *_USUAL_RATES_HZ)))


def some_of(ticks: Ints) -> Ints:
    """Enough instants to judge a rate by. Taking every n-th could make a pattern that is not there."""
    if len(ticks) <= _MOST_INSTANTS:
        return ticks
    chosen: Ints = ticks[np.random.default_rng(0).integers(len(ticks), size=_MOST_INSTANTS)]
    return chosen


def locking(times_s: Floats, rate_hz: float, tones_hz: tuple[float, ...]) -> float:
    """How much one of the staircase's images looks like a tone at these times: 0 not at all, 1 entirely."""
    top_hz = np.array(tones_hz[-_MOST_TONES:])
    lines = np.exp(2j * np.pi * np.outer(times_s, np.concatenate([[0.0], top_hz, -top_hz])))
    images = np.exp(2j * np.pi * np.outer(np.arange(1, _HARMONICS + 1), times_s * rate_hz % 1))
    return max(float(np.abs((lines.conj().T * image) @ lines).max()) for image in images) / len(times_s)


def choose_update_rate(
    highest_hz: float, coerce: Callable[[float], float], times_s: Floats, tones_hz: tuple[float, ...]
) -> tuple[float, tuple[DaqWarning, ...]]:
    """The least locked of the rates that the device makes at or a little below `highest_hz`."""
    made_hz = sorted({coerce(highest_hz * factor) for factor in _RATE_FACTORS}, reverse=True)
    allowed_hz = [rate_hz for rate_hz in made_hz if rate_hz <= highest_hz * (1 + 1e-9)] or made_hz[-1:]
    scores = [locking(times_s, rate_hz, tones_hz) for rate_hz in allowed_hz]
    rate_hz = allowed_hz[int(np.argmin(scores))]
    # Few instants look locked by chance alone.
    if min(scores) < max(_LOCKED, 4 / np.sqrt(len(times_s))):
        return rate_hz, ()
    message = f"The instants keep step with the output's {rate_hz:g} updates a second, which can bias the result."
    return rate_hz, (DaqWarning("staircase", message, "Set another driver.update_rate_hz or sampling.tick_s."),)
