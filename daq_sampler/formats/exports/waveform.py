"""The waveform for a generator that plays samples, from its first ramp to its last."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.limits import FULL_SCALE
from daq_sampler.data.waveform import Waveform

_ROWS_AT_ONCE = 1 << 18
_LARGEST_CODE = 32_767


def steps_of(waveform: Waveform, rate_hz: float) -> range:
    """The numbers of its samples. Sample 0 is at the start of the window."""
    return range(math.floor(waveform.start_s * rate_hz), math.ceil(waveform.stop_s * rate_hz) + 1)


def _pieces(waveform: Waveform, rate_hz: float) -> Iterator[tuple[Floats, Floats]]:
    steps = steps_of(waveform, rate_hz)
    for first in steps[::_ROWS_AT_ONCE]:
        times_s = np.arange(first, min(first + _ROWS_AT_ONCE, steps.stop)) / rate_hz
        yield times_s, waveform.on_grid(times_s[0], 1 / rate_hz, len(times_s))


def write_csv(waveform: Waveform, unit: str, rate_hz: float, path: Path) -> str:
    """Each writer returns how to play its file."""
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write("t_s,share_of_full_scale\n" if unit == FULL_SCALE else "t_s,volts\n")
        for piece in _pieces(waveform, rate_hz):
            np.savetxt(file, np.column_stack(piece), "%.12g,%.8g")
    return "Its times count from the start of the window."


def write_wav(waveform: Waveform, unit: str, rate_hz: float, path: Path) -> str:
    """Volts fill its range. Shares of full scale stay as they are, so that it plays no louder than the config says."""
    from scipy.io import wavfile

    peak_v = max(float(np.abs(volts).max()) for _, volts in _pieces(waveform, rate_hz))
    peak_v = max(peak_v, 1.0) if unit == FULL_SCALE else peak_v
    codes = [np.rint(volts / peak_v * _LARGEST_CODE).astype(np.int16) for _, volts in _pieces(waveform, rate_hz)]
    wavfile.write(path, round(rate_hz), np.concatenate(codes))
    lead_s = -steps_of(waveform, rate_hz).start / rate_hz
    return f"Full scale is ±{peak_v:.6g} {unit}, and the window starts {lead_s:.6g} s into it."


WRITERS = {"csv": write_csv, "wav": write_wav}
