"""The abort levels, checked on every block. A channel that cannot be seen counts as one that is out of bounds."""

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.config.problems import suggestion
from daq_sampler.config.safety import SafetySection
from daq_sampler.data.samples import CLIPPED, MISSED, Channel, Samples
from daq_sampler.errors import InputError

_NEAR_SHARE = 0.05  # of the span of the levels


class AbortLevels:
    """The config's abort levels, matched to the rig's channels, for one run. False if there are none.

    On a rig that `is_biased`, a channel may rest outside its levels, and has until the window to come within them.
    """

    def __init__(
        self, safety: SafetySection, channels: tuple[Channel, ...], *, input_measured: bool, is_biased: bool = False
    ) -> None:
        names = [channel.name for channel in channels]
        for name in safety.abort_outside:
            if name not in names:
                raise InputError(f"safety.abort_outside: no channel is called {name!r}. {suggestion(name, names)}")
            if name == names[0] and not input_measured:
                raise InputError(
                    f'safety.abort_outside: {name} is not measured when estimation.input is "commanded". '
                    "Remove its levels, or wire the input."
                )
        self._channels, self._max_blind_s = channels, safety.max_blind_s
        self._levels = {names.index(name): levels for name, levels in safety.abort_outside.items()}
        self._blind_since_s: dict[int, float] = {}
        self._is_biased = is_biased
        self._first_readings: dict[int, float] = {}

    def __bool__(self) -> bool:
        return bool(self._levels)

    def breach(self, block: Samples, due_s: Floats) -> str | None:
        """Why the run must end, if it must, given each block in turn with its instants in the schedule."""
        for column in self._levels:
            missed = block.flags[:, column] & MISSED != 0
            blind = missed | np.isnan(block.values[:, column])
            if reason := self._outside(block, column, missed, due_s) or self._blind_too_long(column, blind, due_s):
                return reason
        return None

    def _outside(self, block: Samples, column: int, missed: Bools, due_s: Floats) -> str | None:
        """A clipped reading counts, since its true level is unknown."""
        (low, high), channel = self._levels[column], self._channels[column]
        values, clipped = block.values[:, column], block.flags[:, column] & CLIPPED != 0
        outside = ~missed & ((values < low) | (values > high) | clipped)
        if self._is_biased and (early := ~missed & ~np.isnan(values) & (due_s < 0)).any():
            first = self._first_readings.setdefault(column, float(values[early][0]))
            outside &= ~(early & _on_its_way(values, clipped, first, low, high))
        if not outside.any():
            return None
        row = np.argmax(outside)
        when = ", before the window" if due_s[row] < 0 else ""
        return (
            f"safety.abort_outside: {channel.name} {'clipped at' if clipped[row] else 'read'} {values[row]:.5g} "
            f"{channel.unit} at {block.times_s[row, column]:.6g} s{when}, and must stay within {low:g} to {high:g}. "
            "Check the rig, then lower the amplitudes."
        )

    def _blind_too_long(self, column: int, blind: Bools, due_s: Floats) -> str | None:
        """Counted from the first reading that is missing, so that one alone never ends a sparse run."""
        carried_s = self._blind_since_s.pop(column, due_s[0])
        if not blind.any():
            return None
        follows_reading = np.append(False, ~blind[:-1])
        since_s = np.maximum.accumulate(np.where(follows_reading, due_s, carried_s))
        if blind[-1]:
            self._blind_since_s[column] = since_s[-1]
        too_long = blind & (due_s - since_s >= self._max_blind_s)
        if not too_long.any():
            return None
        row = np.argmax(too_long)
        return (
            f"safety.max_blind_s: every reading of {self._channels[column].name} from {since_s[row]:.6g} to "
            f"{due_s[row]:.6g} s was missed or not a number, and its abort levels may be blind for only "
            f"{self._max_blind_s:g} s. Check its sensor and cable."
        )


def _on_its_way(values: Floats, clipped: Bools, first: float, low: float, high: float) -> Bools:
    """Readings that are where the channel began, even if that is the end of its range, or on that side of its levels.

    The tones come on top, so there it may go further out by as much as the levels span.
    """
    span = high - low
    at_start = (first - _NEAR_SHARE * span <= values) & (values <= first + _NEAR_SHARE * span)
    below = (first < low) & (first - span <= values) & (values < low)
    above = (first > high) & (high < values) & (values <= first + span)
    return at_start | (~clipped & (below | above))
