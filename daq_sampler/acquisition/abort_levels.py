"""The abort levels, checked on every block. A channel that cannot be seen counts as one that is out of bounds."""

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.config.problems import suggestion
from daq_sampler.config.safety import SafetySection
from daq_sampler.data.samples import CLIPPED, MISSED, Channel, Samples
from daq_sampler.errors import InputError


class AbortLevels:
    """The config's abort levels, matched to the rig's channels, for one run. False if there are none."""

    def __init__(self, safety: SafetySection, channels: tuple[Channel, ...], *, input_measured: bool) -> None:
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

    def __bool__(self) -> bool:
        return bool(self._levels)

    def breach(self, block: Samples, due_s: Floats) -> str | None:
        """Why the run must end, if it must, given each block in turn with its instants in the schedule."""
        for column in self._levels:
            missed = block.flags[:, column] & MISSED != 0
            blind = missed | np.isnan(block.values[:, column])
            if reason := self._outside(block, column, missed) or self._blind_too_long(column, blind, due_s):
                return reason
        return None

    def _outside(self, block: Samples, column: int, missed: Bools) -> str | None:
        """A clipped reading counts, since its true level is unknown."""
        (low, high), channel = self._levels[column], self._channels[column]
        values, clipped = block.values[:, column], block.flags[:, column] & CLIPPED != 0
        outside = ~missed & ((values < low) | (values > high) | clipped)
        if not outside.any():
            return None
        row = np.argmax(outside)
        return (
            f"safety.abort_outside: {channel.name} {'clipped at' if clipped[row] else 'read'} {values[row]:.5g} "
            f"{channel.unit} at {block.times_s[row, column]:.6g} s, and must stay within {low:g} to {high:g}. "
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
