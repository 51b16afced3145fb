"""Whether a column that was left unused is the reference of a loop around the plant."""

from collections.abc import Mapping

import numpy as np
from scipy.signal import csd

from daq_sampler.arrays import Floats
from daq_sampler.data.samples import has_reference
from daq_sampler.data.setup import Recording
from daq_sampler.estimation.findings.broadband import UnusedReference

_MOST_ROWS, _SEGMENTS = 1 << 18, 24
_DRIVES, _TELLS, _CAUSAL = 0.2, 0.93, 0.5


def unused_references(recording: Recording, signals: Mapping[str, Floats]) -> list[UnusedReference]:
    if has_reference(recording.setup.channels) or recording.count < 16 * _SEGMENTS:
        return []
    values = np.concatenate([block.values[:, :2] for block in recording.blocks()])[:_MOST_ROWS].T
    names = [name for name, own in signals.items() if _is_reference(own[:_MOST_ROWS], *values)]
    return [UnusedReference(names, recording.setup.channels[0].name)] if names else []


def _is_reference(candidate: Floats, source: Floats, sink: Floats) -> bool:
    """A reference moves the input before the input moves it; and as u = r - C y, it tells of y what u does not."""
    signals = np.nan_to_num([candidate, source, sink])
    if not np.ptp(signals, axis=1).all():
        return False
    cross = csd(signals[:, None], signals[None], nperseg=len(source) // _SEGMENTS)[1]
    (rr, ru, ry), (_, uu, uy), (_, _, yy) = cross
    rr, uu, yy = rr.real + 1e-300, uu.real + 1e-300, yy.real + 1e-300
    rr_left, yy_left, ry_left = rr - np.abs(ru) ** 2 / uu, yy - np.abs(uy) ** 2 / uu, ry - ru * uy / uu
    partial = np.abs(ry_left) ** 2 / np.maximum(rr_left * yy_left, 1e-12 * rr * yy + 1e-300)
    coherence = np.abs(ru) ** 2 / rr / uu
    energy = np.fft.irfft(ru / (rr + 1e-4 * rr.max())) ** 2
    is_causal = energy[: len(energy) // 2].sum() > _CAUSAL * energy.sum()
    is_played = rr > 1e-2 * rr.max()
    return bool(is_causal and coherence[is_played].mean() > _DRIVES and np.median(partial[is_played]) > _TELLS)
