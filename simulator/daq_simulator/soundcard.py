"""An emulated sound card, in the place of the sounddevice package, so that it needs no PortAudio.

It has 16 bits, AC coupled inputs, filters that end at half the rate, and a round trip that it does not state.
With `plant.clock_error_ppm` it records and plays on two crystals. Time passes while the driver sleeps.
"""

import math
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

from daq_sampler.arrays import Floats
from daq_sampler.errors import DeviceError
from daq_simulator.bench import Bench

_RATES_HZ = (8000, 16_000, 22_050, 32_000, 44_100, 48_000, 88_200, 96_000, 192_000)
_BLOCK = 512
_CODES = 2**15
_COUPLING_HZ = 2.0
_STEPS = 2  # of the DAC in each frame
_HALF = 40  # frames, of each converter's filter
_FINE = np.linspace(-_HALF, _HALF, 2 * _HALF * 1024 + 1)
_KERNEL = np.sinc(_FINE) * np.kaiser(len(_FINE), 9.0)
# The ADC integrates over each step of the DAC by Gauss's rule, so that no image of the staircase aliases.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_LOOKS = ((np.arange(_STEPS)[:, None] + (_NODES + 1) / 2) / _STEPS).ravel()
_ADC_TAPS = np.interp(np.arange(-_HALF, _HALF)[:, None] + _LOOKS, _FINE, _KERNEL) * np.tile(_WEIGHTS, _STEPS)
_IN_USE = threading.Lock()


class PortAudioError(Exception):
    pass


@dataclass
class Card:
    """Has the part of sounddevice's interface that a stream with a callback needs."""

    bench: Bench
    name: str
    drives: list[int]
    """The output, from 1, that goes to each of the plant's inputs."""
    probes: dict[int, int]
    """For each input from 1 that is wired, the bench's channel."""
    dac_v: float = 1.0
    adc_v: float = 1.0
    round_trip_s: float = 0.15
    inputs: int = 8
    outputs: int = 8
    stream: "Stream | None" = None
    PortAudioError = PortAudioError

    def query_hostapis(self) -> list[dict[str, Any]]:
        return [{"name": "emulated", "default_input_device": 0, "default_output_device": 0}]

    def query_devices(self) -> list[dict[str, Any]]:
        channels = {"max_input_channels": self.inputs, "max_output_channels": self.outputs}
        return [{"name": self.name, "hostapi": 0, "default_samplerate": 48_000.0} | channels]

    def Stream(self, *, samplerate: float, channels: tuple[int, int], callback: Any, **_: object) -> "Stream":
        if self.stream and not self.stream.closed:
            raise PortAudioError("Error opening Stream: Device unavailable [PaErrorCode -9985]")
        if samplerate not in _RATES_HZ:
            raise PortAudioError("Error opening Stream: Invalid sample rate [PaErrorCode -9997]")
        if channels[0] > self.inputs or channels[1] > self.outputs:
            raise PortAudioError("Error opening Stream: Invalid number of channels [PaErrorCode -9998]")
        self.stream = Stream(self, samplerate, channels, callback)
        return self.stream

    def sleep(self, msec: int) -> None:
        self.bench.wait_until(self.bench.now_s + msec / 1000)
        if self.stream:
            self.stream.catch_up()


class Stream:
    def __init__(self, card: Card, rate_hz: float, channels: tuple[int, int], callback: Callable[..., None]) -> None:
        self._card, self._callback, (self._inputs, self._outputs) = card, callback, channels
        self.samplerate = rate_hz
        self.active = self.closed = False
        self._lock = threading.Lock()
        self._frame = self._played = 0
        # Most of the round trip is spent on the way in, which keeps the emulated plant close behind the driver.
        waiting = max(round(card.round_trip_s * rate_hz) - 3 * _BLOCK - _HALF, 0)
        self.to_dac, self.from_adc = np.zeros((2 * _BLOCK, self._outputs)), np.zeros((_BLOCK + waiting, self._inputs))
        self._looked = np.zeros((2 * _HALF - 1, len(_LOOKS), self._inputs))
        self._coupling = np.zeros((1, self._inputs))

    def start(self) -> None:
        self._origin_s, self.active = self._card.bench.now_s, True

    def close(self) -> None:
        with self._lock:
            for drive in range(len(self._card.drives) if self.active else 0):
                self._card.bench.step(np.array([self._time_s(self._frame)]), np.zeros(1), drive)
            self.active, self.closed = False, True

    def catch_up(self) -> None:
        with self._lock:
            while self.active and self._time_s(self._frame) < self._card.bench.now_s:
                to_card = np.full((_BLOCK, self._outputs), np.nan, np.float32)  # the callback has to fill it
                self.exchange(self.from_adc[:_BLOCK].astype(np.float32), to_card)
                self.to_dac = np.vstack([self.to_dac, _quantised(to_card)])
                self._play()
                self.from_adc = np.vstack([self.from_adc[_BLOCK:], self._record()])
                self._frame += _BLOCK

    def exchange(self, from_card: np.ndarray, to_card: np.ndarray) -> None:
        self._callback(from_card, to_card, _BLOCK, None, False)

    def _time_s(self, frames: Any) -> Any:
        """On the bench. A fast ADC counts too many frames."""
        return self._origin_s + frames / self.samplerate / (1 + self._card.bench.section.clock_error_ppm * 1e-6)

    def _play(self) -> None:
        """The DAC's smooth output, as steps on the ADC's clock."""
        bench, edges = self._card.bench, self._frame + np.arange(_BLOCK * _STEPS) / _STEPS
        places = (self._time_s(edges + 0.5 / _STEPS) - self._origin_s) * self.samplerate - self._played
        nearby = np.floor(places).astype(int)[:, None] + np.arange(1 - _HALF, _HALF + 1)
        # Where two crystals have drifted past the buffer, it has run dry.
        is_held = (nearby >= 0) & (nearby < len(self.to_dac))
        weights = is_held * np.interp(places[:, None] - nearby, _FINE, _KERNEL) if self.to_dac.any() else 0 * is_held
        for drive, output in enumerate(self._card.drives):
            codes = self.to_dac[nearby * is_held, output - 1] if output <= self._outputs else 0.0
            bench.step(self._time_s(edges), self._card.dac_v * np.sum(weights * codes, axis=1), drive)
        used = max(0, int(nearby[-1, 0]))
        self.to_dac, self._played = self.to_dac[used:], self._played + used

    def _record(self) -> Floats:
        bench, times_s = self._card.bench, self._time_s(self._frame + np.arange(_BLOCK)[:, None] + _LOOKS)
        volts = np.zeros((*times_s.shape, self._inputs))
        for socket, channel in self._card.probes.items():
            if socket <= self._inputs:
                volts[..., socket - 1] = bench.read(channel, times_s.ravel()).reshape(times_s.shape)
        bench.forget_before(float(times_s[0, 0]))
        looked = np.concatenate([self._looked, volts])
        self._looked = looked[_BLOCK:]
        filtered = np.einsum("flck,kl->fc", sliding_window_view(looked, 2 * _HALF, axis=0), _ADC_TAPS) / _ADC_TAPS.sum()
        kept = math.exp(-math.tau * _COUPLING_HZ / self.samplerate)
        coupled, self._coupling = lfilter([1, -1], [1, -kept], filtered, axis=0, zi=self._coupling)
        return _quantised(coupled / self._card.adc_v)


def _quantised(shares: np.ndarray) -> Floats:
    return np.asarray(np.clip(np.rint(_CODES * shares.astype(float)), -_CODES, _CODES - 1) / _CODES)


def wire_up(options: Mapping[str, Any], bench: Bench) -> Card:
    further, first = options.get("more_inputs", []), options.get("drive", 1)
    entries = [options.get("input", {}), *further, *options.get("outputs", [{}])]
    return Card(
        bench,
        " ".join(["Emulated card", options.get("device", ""), options.get("playback_device", "")]).strip(),
        [first[0] if isinstance(first, list) else first, *(entry["drive"] for entry in further)],
        {entry.get("channel", channel + 1): channel for channel, entry in enumerate(entries)},
        options.get("dac_full_scale_v", 1.0),
        options.get("adc_full_scale_v", 1.0),
    )


@contextmanager
def emulate(role: str, options: Mapping[str, Any], bench: Bench) -> Iterator[dict[str, Any]]:
    card = wire_up(options, bench)
    if not _IN_USE.acquire(blocking=False):
        raise DeviceError("An emulated sound card is already running in this program. Wait for that run to end.")
    real, sys.modules["sounddevice"] = sys.modules.get("sounddevice"), card  # type: ignore[assignment]
    try:
        yield {"host_api": None}
    finally:
        del sys.modules["sounddevice"]
        sys.modules.update({"sounddevice": real} if real else {})
        _IN_USE.release()
