"""Independent answers for the design tests."""

import itertools

import numpy as np

from daq_sampler import load_config

PAPER_HZ = np.array([3 * 2**0.5, 3 * np.pi, 12, 12.3]) / (2 * np.pi)


def config_for(tones_hz, window_s, samples, tick_s, design=None, **sampling):
    return load_config(
        {
            "excitation": {"frequencies_hz": tones_hz, "offset": 1.0},
            "sampling": {"window_s": window_s, "samples": samples, "tick_s": tick_s} | sampling,
            "design": design or {},
            "driver": {"kind": "simulator"},
        }
    )


def psi(times_s, tones_hz):
    """The paper's complex regressors."""
    return np.exp(2j * np.pi * np.multiply.outer(times_s, np.concatenate([[0], tones_hz, np.negative(tones_hz)])))


def gram(times_s, tones_hz):
    rows = psi(times_s, tones_hz)
    return np.swapaxes(rows, -1, -2).conj() @ rows


def information(times_s, tones_hz):
    moments = gram(times_s, tones_hz) / np.shape(times_s)[-1]
    return np.abs(np.linalg.det(moments)) ** (1 / moments.shape[-1])


def variances(times_s, tones_hz, amplitudes=1.0):
    """The diagonal of the paper's covariance of theta, for an offset of 1 and unit noise."""
    halves = np.broadcast_to(amplitudes, len(tones_hz)) / 2
    inverse = np.linalg.inv(gram(times_s, tones_hz) + 1e-11 * np.eye(2 * len(tones_hz) + 1))
    return np.abs(np.diagonal(inverse, axis1=-2, axis2=-1)) / np.concatenate([[1], halves, halves]) ** 2


def keeps(ticks, min_gap=1, max_gap=None, blackouts=(), rate=None):
    gaps = [later - earlier for earlier, later in itertools.pairwise(ticks)]
    return (
        all(min_gap <= gap <= (max_gap or gap) for gap in gaps)
        and not any(first <= tick <= last for tick in ticks for first, last in blackouts)
        and not (rate and any(sum(start <= tick < start + rate[1] for tick in ticks) > rate[0] for start in ticks))
    )


def all_schedules(last_tick, count, **limits):
    return np.array([ticks for ticks in itertools.combinations(range(last_tick + 1), count) if keeps(ticks, **limits)])


def sampling_keys(tick_s, min_gap=1, max_gap=None, blackouts=(), rate=None):
    keys = {"min_gap_s": min_gap * tick_s, "blackouts_s": [[a * tick_s, (b + 0.5) * tick_s] for a, b in blackouts]}
    keys |= {"max_gap_s": max_gap * tick_s} if max_gap else {}
    return keys | ({"rate_limit": {"samples": rate[0], "span_s": rate[1] * tick_s}} if rate else {})
