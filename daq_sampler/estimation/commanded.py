"""The commanded waveform in place of a measured input."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Hold, Recording
from daq_sampler.errors import InputError


def fundamental_gains(tones_hz: Floats, hold: Hold) -> Complexes:
    """A staircase's fundamental over the sine that its steps are samples of."""
    gains: Complexes = np.sinc(tones_hz * hold.period_s) * np.exp(-1j * np.pi * tones_hz * hold.period_s)
    return gains


def with_commanded_input(recording: Recording) -> Recording:
    """The same samples, with the commanded signal in place of the measured input."""
    setup = recording.setup
    if setup.waveform is None or not setup.shared_clock:
        raise InputError(
            "estimation.input: the commanded phases are known only in a run file, and only if one clock timed both "
            'generator and sampler. Use input = "measured".'
        )
    waveform = setup.waveform
    phasors = waveform.phasors_v * (
        fundamental_gains(np.array(waveform.frequencies_hz), setup.hold) if setup.hold else 1
    )
    waveform = replace(waveform, amplitudes_v=tuple(np.abs(phasors)), phases_rad=tuple(np.angle(phasors)))

    def blocks() -> Iterator[Samples]:
        for block in recording.blocks():
            values, flags = block.values.copy(), block.flags.copy()
            values[:, 0], flags[:, 0] = waveform.at(block.times_s[:, 0]), 0
            yield Samples(block.times_s, values, flags)

    return replace(recording, blocks=blocks)
