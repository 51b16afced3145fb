"""One stream that records and plays. It stays open through a measurement, and is silent unless it has a take."""

import logging
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from daq_drivers.soundcard.cards import Card
from daq_sampler.data.waveform import Waveform
from daq_sampler.errors import DeviceError

_log = logging.getLogger(__name__)

_POLL_MS = 20
_STALL_S = 2.0
_FADE_AHEAD_S = 0.03  # time to work out the fade before the card asks for it
_FRAMES_AT_ONCE = 1 << 18
_STEREO = 2  # a system may spread a lone channel over both sockets, or mix both into it


class Take:
    """The frames of one run, in shares of full scale. Both arrays start together, `lead` frames before the window."""

    def __init__(
        self,
        waveform: Waveform,
        rate_hz: float,
        full_scale_v: float,
        drive: Sequence[int],
        sockets: Sequence[int],
        listen_s: float,
    ) -> None:
        self._waveform, self._rate_hz, self._full_scale_v = waveform, rate_hz, full_scale_v
        self._outputs, self._inputs = np.subtract(drive, 1), np.subtract(sockets, 1)
        self.lead = math.ceil(-waveform.start_s * rate_hz)
        self.played = self._frames(waveform, 0)
        self.heard = np.zeros((len(self.played) + math.ceil(listen_s * rate_hz), len(sockets)), np.float32)
        self.position = 0
        """How many frames have been exchanged with the card."""

    def exchange(self, from_card: np.ndarray, to_card: np.ndarray) -> None:
        """On PortAudio's thread, so it only copies, and waits for nothing."""
        block = slice(self.position, self.position + len(from_card))
        played, heard = self.played[block], self.heard[block]
        to_card[: len(played), self._outputs] = played[:, None]
        heard[:] = from_card[: len(heard), self._inputs]
        self.position = block.stop

    def fade_out(self) -> None:
        """Replace what is still to come by the ramp down."""
        ahead = math.ceil(_FADE_AHEAD_S * self._rate_hz)
        while (time_s := ((first := self.position + ahead) - self.lead) / self._rate_hz) < self._waveform.end_s:
            ended = self._waveform.ended_at(time_s)
            played = np.concatenate([self.played[:first], self._frames(ended, first)])
            if self.position <= first:
                self._waveform, self.played = ended, played
                return
            ahead *= 2

    def _frames(self, waveform: Waveform, first: int) -> np.ndarray:
        frames = np.empty(self.lead + math.ceil(waveform.stop_s * self._rate_hz) - first, np.float32)
        for start in range(0, len(frames), _FRAMES_AT_ONCE):
            part, start_s = frames[start : start + _FRAMES_AT_ONCE], (first + start - self.lead) / self._rate_hz
            part[:] = waveform.on_grid(start_s, 1 / self._rate_hz, len(part)) / self._full_scale_v
        return frames


class Duplex:
    def __init__(
        self, sounddevice: Any, cards: tuple[Card, Card], channels: tuple[int, int], rate_hz: float, buffer_s: float
    ) -> None:
        """`cards` and the highest `channels` in use are those that record, and then those that play."""
        self._sounddevice, self._rate_hz, (recording, playing) = sounddevice, rate_hz, cards
        self._take: Take | None = None
        self._flagged_blocks = 0
        try:
            self._stream = sounddevice.Stream(
                samplerate=rate_hz,
                device=(recording.index, playing.index),
                channels=(
                    min(max(channels[0], _STEREO), recording.inputs),
                    min(max(channels[1], _STEREO), playing.outputs),
                ),
                dtype="float32",
                latency=buffer_s,
                callback=self._exchange,
            )
        except sounddevice.PortAudioError as error:
            raise DeviceError(
                f"{recording.name} did not open at {rate_hz:g} Hz: {error}. Close other programs that use it, or try "
                f"the rate that it is set to: driver.sample_rate_hz = {recording.usual_rate_hz:g}."
            ) from error
        if not math.isclose(made_hz := self._stream.samplerate, rate_hz, rel_tol=1e-4):
            self.close()
            raise DeviceError(f"driver.sample_rate_hz: the card makes {made_hz:g} Hz, not {rate_hz:g}. Use that.")
        try:
            self._stream.start()  # WASAPI refuses this on a thread without COM, such as the one that plays
        except sounddevice.PortAudioError as error:
            self.close()
            raise DeviceError(f"The sound card did not start: {error}. Close other programs that use it.") from error

    def play(self, take: Take) -> None:
        self._take = take

    def wait(self) -> None:
        """Until some more frames have come."""
        if not self._stream.active:
            raise DeviceError("The sound card has stopped. Check its cable, and the sound server.")
        self._sounddevice.sleep(_POLL_MS)

    def fall_silent(self, round_trip_s: float) -> None:
        """Fade out, and return when that has come back. A card that has stopped is silent already."""
        if not (take := self._take):
            return
        take.fade_out()
        end = len(take.played) + math.ceil(round_trip_s * self._rate_hz)
        position, moved_s = take.position, time.monotonic()
        while position < end and self._stream.active and time.monotonic() < moved_s + _STALL_S:
            self._sounddevice.sleep(_POLL_MS)
            if take.position > position:
                position, moved_s = take.position, time.monotonic()
        self._take = None
        _log.debug("PortAudio has flagged %d blocks so far.", self._flagged_blocks)

    def close(self) -> None:
        self._take = None
        self._stream.close()

    def _exchange(self, from_card: np.ndarray, to_card: np.ndarray, frames: int, times: object, flags: object) -> None:
        to_card.fill(0)
        # Servers flag blocks that are sound, and cards spoil others without a flag. So only the samples are judged.
        self._flagged_blocks += bool(flags)
        if take := self._take:
            take.exchange(from_card, to_card)
