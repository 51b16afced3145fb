"""The ratio of the generator's clock to the sampler's, from the input."""

import math
from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.spectrum import interpolated, peaks, power
from daq_sampler.estimation.spikes import find_spikes, rounding_floor
from daq_sampler.estimation.terms import Multisine
from daq_sampler.estimation.trial import Basis, Trial, bar

REACH = 0.012
"""The largest error that is looked for."""

_CHANCE = 1e-3
_MOST_POINTS = 1 << 22
_MOST_TONES = 64
_SCAN_ELEMENTS = 3e6  # of all the tables that are fitted in looking for a start
_MOST_STARTS = 400
_FEW_SPARE = 30
_CLEAR = 3.3  # standard errors
_MOST_STEPS = 15


@dataclass(frozen=True)
class Clock:
    error: float
    """How much faster the sampler's clock runs: its times are 1 + error times the generator's."""
    std: float

    def apparent_hz(self, tones_hz: Floats) -> Floats:
        return tones_hz / (1 + self.error)


def find_clock(nominal: Trial) -> Clock | None:
    """None if the input, fitted at the `nominal` frequencies, gives no reason to doubt them."""
    if nominal.exact or nominal.spare < 3:
        return None
    cycles = float(nominal.basis.duration_s * nominal.basis.tones_hz.max())
    start = min([nominal, *_starts(nominal, cycles)], key=lambda trial: trial.rss)
    tones_hz, rss, std = _converge(start, nominal.basis.tones_hz, cycles)
    ratio = float(tones_hz[-1] / nominal.basis.tones_hz[-1])
    far = abs(ratio - 1) * cycles > 0.5
    needed = bar(1, _CHANCE / (1 + 8 * REACH * cycles) if far else _CHANCE)
    # Far from the nominal ratio, a true match explains the input; a chance one explains a little of it.
    if nominal.evidence(nominal.rss - rss, 1) < needed or (far and rss > 0.98 * nominal.rss):
        return None
    return Clock(1 / ratio - 1, std) if abs(ratio - 1) > _CLEAR * std else None


def find_clock_among_spikes(nominal: Trial) -> Clock | None:
    """Spikes hide a clock error, and a clock error hides the smaller spikes. So each is looked for in turn."""
    clock, floor = None, rounding_floor(nominal.values)
    for _ in range(2):
        corrected = _at(nominal, clock.apparent_hz(nominal.basis.tones_hz)) if clock else None
        kept = ~find_spikes(corrected or nominal, _CHANCE, floor)[0]
        basis = Basis.of(nominal.basis.times_s[kept], nominal.basis.tones_hz)
        if not (clock := find_clock(Trial(basis, nominal.values[kept]) if basis else nominal)):
            break
    return clock


def _starts(nominal: Trial, cycles: float) -> list[Trial]:
    """The fit at the best of the ratios where the tones, taken one by one, have the most power."""
    times_s, tones_hz, centred = nominal.basis.times_s, nominal.basis.tones_hz, nominal.values - nominal.values.mean()
    step = max(1 / (6 * cycles), 2 * REACH / _MOST_POINTS)
    half = int(REACH / step) + 1
    if half < 3:
        return []
    # The smaller each tone's share of the samples, the more of them it takes to stand out.
    most = int(np.clip(min(_MOST_POINTS / half, 12 + 1000 * len(tones_hz) / len(times_s)), 4, _MOST_TONES))
    some_hz = tones_hz[np.unique(np.linspace(0, len(tones_hz) - 1, most).round().astype(np.intp))]
    total = np.zeros(2 * half + 1)
    for f_hz in some_hz:
        total += power(times_s, centred / np.linalg.norm(centred), f_hz * (1 - half * step), f_hz * step, len(total))
    affordable = int(np.clip(_SCAN_ELEMENTS / nominal.basis.table.size, 2, _MOST_STARTS))
    found = peaks(total, affordable)
    offsets = (interpolated(total, found[total[found] >= 0.6 * total.max()]) - half) * step
    if nominal.spare < _FEW_SPARE:  # the tones leak into each other's power, so the right ratio need not be a peak
        offsets = (np.argsort(-total[::2])[:affordable] * 2 - half) * step
    best: list[Trial] = []
    for offset in offsets[np.abs(offsets) * cycles > 0.1]:
        if trial := _at(nominal, tones_hz * (1 + offset)):
            best = [min([*best, trial], key=lambda each: each.rss - _step(each)[1])]
    return best


def _converge(trial: Trial, nominal_hz: Floats, cycles: float) -> tuple[Floats, float, float]:
    """The tones by Gauss-Newton steps, the rss that they leave, and the standard error of their ratio."""
    energy = float(trial.values @ trial.values)
    for _ in range(_MOST_STEPS):
        step, gain, std = _step(trial)
        tones_hz = trial.basis.tones_hz * (1 + np.clip(step, -0.25 / cycles, 0.25 / cycles))
        if abs(tones_hz[-1] / nominal_hz[-1] - 1) > 2 * REACH:
            break
        # A step this small is linear, so its outcome is known without another fit.
        if gain < trial.variance or (2 * math.pi * step * cycles) ** 4 < 1e-4 * (trial.rss - gain) / energy:
            return tones_hz, trial.rss - gain, std
        moved = _at(trial, tones_hz)
        if moved is None or moved.rss >= trial.rss:
            break
        trial = moved
    return trial.basis.tones_hz, trial.rss, std


def _step(trial: Trial) -> tuple[float, float, float]:
    """The relative change of the frequencies that lowers rss most, by how much, and its standard error."""
    times_s, tones_hz = trial.basis.times_s, trial.basis.tones_hz
    size = 2 * np.pi * np.linalg.norm(trial.phasors * tones_hz) / math.sqrt(2)
    slope = Multisine(tones_hz, trial.phasors).derivatives(times_s, [1]) * (size * (times_s - times_s.mean()))[:, None]
    left = trial.leftover(slope)[:, 0]
    if not (length := float(left @ left)):
        return 0.0, 0.0, math.inf
    step = float(left @ trial.residual) / length
    # Jitter makes the most noise just where the signal is steep, so the variance is taken from those rows.
    where_steep = float(np.sum((left * (trial.residual - step * left)) ** 2)) / length
    after = max(trial.rss - step**2 * length, 0) / max(trial.spare - 1, 1)
    return step, step**2 * length, math.sqrt(max(after, where_steep) / length)


def _at(trial: Trial, tones_hz: Floats) -> Trial | None:
    basis = Basis.of(trial.basis.times_s, tones_hz)
    return Trial(basis, trial.values) if basis else None
