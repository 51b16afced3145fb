"""From the frames of a take to its rows: once the tones have come back, and as far as they are sound."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from daq_drivers.soundcard.continuity import Continuity, Fault, segment_frames
from daq_drivers.soundcard.duplex import Take
from daq_drivers.soundcard.round_trip import Arrival, find_arrival
from daq_sampler.acquisition.driver import Plan
from daq_sampler.arrays import Floats, Ints
from daq_sampler.errors import DeviceError, Dropout
from daq_sampler.phrases import duration

_log = logging.getLogger(__name__)

MOST_ROUND_TRIP_S = 1.0
LISTEN_S = 2.5
"""How long a take records after its tones: enough for twice the longest round trip, and for finding it."""
_MOST_RAMP_HEARD_S, _HEARD_BEYOND_RAMP_S = 0.5, 0.05
_CLEAR, _FAINT = 0.7, 0.1  # an arrival that is taken at once; one that is taken if no better comes
_REMEDY = "If it recurs, close other programs, raise driver.buffer_s, and turn off the system's audio enhancements."


class Reception:
    def __init__(self, plan: Plan, take: Take, names: Sequence[str], last_round_trip_s: float | None) -> None:
        """`names` are those of the take's columns. The first is the one in which the tones are timed."""
        waveform, self._rate_hz = plan.waveform, 1 / plan.tick_s
        self._ticks, self._take, self._names = plan.ticks, take, names
        self._settle = math.floor(waveform.settle_s * self._rate_hz)
        end = max(math.floor(waveform.end_s * self._rate_hz), int(plan.ticks[-1]) + 1)
        self._continuity = Continuity(waveform.frequencies_hz, self._rate_hz, self._settle + end)
        self._span = segment_frames(waveform.frequencies_hz, self._rate_hz) // 4
        self._needed = round((min(waveform.ramp_s, _MOST_RAMP_HEARD_S) + _HEARD_BEYOND_RAMP_S) * self._rate_hz)
        self._most = math.ceil(MOST_ROUND_TRIP_S * self._rate_hz)
        self._arrival: int | None = None
        self._may_yet_come = False
        self._row = 0
        self._fault: Fault | None = None
        self.round_trip_s = last_round_trip_s
        """None until the tones of some take have been heard."""

    def next_rows(self) -> tuple[Ints, Floats]:
        """Ticks, and the frames at them."""
        heard = self._take.heard[: self._take.position]
        if self._may_yet_come:
            self._refuse_late_tones(heard)
        elif self._fault:
            raise Dropout(self._in_words(self._fault), _REMEDY)
        if self._arrival is None:
            self._arrival = self._find_arrival(heard)
        if self._arrival is None:
            return self._ticks[:0], heard[:0]
        heard, steady_from = heard[self._arrival :], self._take.lead - self._settle
        self._fault = self._continuity.check(heard, steady_from)
        sound = min(len(heard), steady_from + self._continuity.sound_frames)
        # The last row would end the run. The others go on to the abort levels.
        end = min(int(np.searchsorted(self._ticks, sound - self._take.lead)), len(self._ticks) - self._may_yet_come)
        ticks = self._ticks[self._row : end]
        self._row += len(ticks)
        return ticks, heard[self._take.lead + ticks]

    def _find_arrival(self, heard: Floats) -> int | None:
        """It differs from stream to stream, and after a dropout, so each take finds its own."""
        if len(heard) < self._needed:
            return None
        arrival = self._arrival_within(self._most, heard)
        is_last_try = len(heard) >= self._most + self._span + self._needed
        if not is_last_try and (arrival.clarity < _CLEAR or len(heard) < arrival.frames + self._needed):
            return None
        if arrival.clarity < _FAINT:
            _log.info("The tones were not heard in %s.", self._names[0])
            self._may_yet_come = True
            return round((self.round_trip_s or 0.0) * self._rate_hz)
        _log.info("The round trip is %d frames, with a clarity of %.2f.", arrival.frames, arrival.clarity)
        self.round_trip_s = arrival.frames / self._rate_hz
        return arrival.frames

    def _refuse_late_tones(self, heard: Floats) -> None:
        """Or a measurement would take them for too quiet, and raise the level."""
        if len(heard) < 2 * self._most + self._span + self._needed:
            return
        arrival, self._may_yet_come = self._arrival_within(2 * self._most, heard), False
        if arrival.clarity >= _CLEAR and arrival.frames > self._most:
            self.round_trip_s = arrival.frames / self._rate_hz
            raise DeviceError(
                f"driver.buffer_s: the tones came back after {duration(self.round_trip_s)}, and the limit is "
                f"{duration(MOST_ROUND_TRIP_S)}. Lower it, or use another driver.host_api or card."
            )

    def _arrival_within(self, frames: int, heard: Floats) -> Arrival:
        first = heard[: frames + self._span + self._needed, 0].astype(float)
        return find_arrival(self._take.played[: len(first)].astype(float), first, self._span, frames)

    def _in_words(self, fault: Fault) -> str:
        name, length = self._names[fault.column], duration(abs(fault.frames) / self._rate_hz)
        what = {
            "zeros": f"put {length} of zeros into {name}",
            "silence": f"had a dropout, in which {name} fell silent",
            "slip": f"slipped, and the tones in {name} seem {length} {'late' if fault.frames > 0 else 'early'}",
        }[fault.kind]
        time_s = (fault.frame - self._settle) / self._rate_hz
        return f"{abs(time_s):.2f} s {'before' if time_s < 0 else 'into'} the window, the sound card {what}."
