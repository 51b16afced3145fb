"""What a card might deliver, worked out with scipy's filters, and put through the driver's reception."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from daq_drivers.soundcard.duplex import Take
from daq_drivers.soundcard.reception import LISTEN_S, Reception
from daq_sampler import Plan, Waveform
from daq_sampler.errors import Dropout

RATE_HZ = 48_000
TONES_HZ = {
    "whole band": np.geomspace(20, 20_000, 50),
    "bass": np.geomspace(21, 190, 12),
    "treble": np.array([7013.0, 11_871.0, 19_533.0]),
    "one tone": np.array([997.0]),
}


def wire(played, rng):
    """AC coupled, and with 16 bits."""
    coupled = signal.sosfilt(signal.butter(1, 5, "high", fs=RATE_HZ, output="sos"), played)
    return np.rint(2**15 * (coupled + 3e-5 * rng.standard_normal(len(played)))) / 2**15


def room(played, rng):
    """A loudspeaker that distorts, echoes, and a microphone that also hears a rumble."""
    cone = signal.sosfilt(signal.butter(2, [70, 9000], "band", fs=RATE_HZ, output="sos"), played)
    echoes = 0.03 * rng.standard_normal(4800) * np.exp(-np.arange(4800) / 900)
    sound = signal.fftconvolve(cone + 3 * cone**3, np.append(1, echoes))[: len(played)]
    rumble = signal.lfilter([1], [1, -0.995], 2e-5 * rng.standard_normal(len(played)))
    return sound + rumble + 1e-4 * rng.standard_normal(len(played))


def zeros(heard, at, frames):
    heard[at : at + frames] = 0
    return heard


def crackle(heard, at, frames):
    """Zeros in every block of 10 ms, from the start."""
    heard[np.arange(len(heard)) % 480 < frames] = 0
    return heard


def silence(heard, at, frames):
    heard[at : at + frames] = heard[:frames]  # from before the tones came
    return heard


def slip(heard, at, frames):
    return np.concatenate([heard[:at], heard[at - frames :], np.zeros(abs(frames))])[: len(heard)]


def cough(heard, at, frames):
    heard[at : at + frames] += heard.std() * np.hanning(frames) * np.random.default_rng(at).standard_normal(frames)
    return heard


@dataclass
class Received:
    round_trip_s: float | None
    sound_s: float
    """How much of the window was handed over."""
    dropout: str | None


def receive(tones_hz, path, *, seed=0, round_trip_s=0.1, clock_error=0.0, fault=None, at_s=0.25, frames=480):
    rng, window = np.random.default_rng(seed), RATE_HZ // 2
    amplitudes, phases = (0.04 / len(tones_hz) ** 0.5,) * len(tones_hz), tuple(rng.uniform(0, 7, len(tones_hz)))
    waveform = Waveform(tuple(tones_hz), amplitudes, phases, 0.0, 0.0, 0.05, 0.05, 0.525)
    take = Take(waveform, RATE_HZ, 1.0, [1], [1], LISTEN_S)
    delay = round(round_trip_s * RATE_HZ)
    step_s, count = (1 + clock_error) / RATE_HZ, delay + round(2.2 * RATE_HZ)
    heard = path(waveform.on_grid(-(take.lead + delay) * step_s, step_s, count), rng)
    if fault:
        heard = fault(heard, delay + take.lead + round(at_s * RATE_HZ), frames)
    reception, rows = Reception(Plan(np.arange(window), 1 / RATE_HZ, waveform), take, ["u"], None), 0
    try:
        for block in heard.reshape(-1, 1)[: count // 2048 * 2048].reshape(-1, 2048, 1):
            take.exchange(block, np.zeros((2048, 1)))
            if (rows := rows + len(reception.next_rows()[0])) == window:
                break
    except Dropout as dropout:
        return Received(reception.round_trip_s, rows / RATE_HZ, dropout.warning.message)
    return Received(reception.round_trip_s, rows / RATE_HZ, None)
