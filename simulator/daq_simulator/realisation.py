"""State-space matrices for any form of [plant]."""

import numpy as np
from scipy.linalg import block_diag

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.config.plant import ModeSection, PlantSection, complex_roots

_Chain = tuple[Floats, Floats, Floats, float]


def state_space(section: PlantSection) -> tuple[Floats, Floats, Floats, Floats]:
    """A, B, C and D, with a row of C for each output."""
    if section.a is not None:
        direct = section.d or [0.0] * section.outputs
        return np.array(section.a), np.array(section.b), np.array(section.c), np.array(direct)
    if section.modes is not None:
        return _modal(section.modes)
    if section.gain is not None:
        chains = [_chain(complex_roots(section.zeros or []), complex_roots(section.poles or []), section.gain)]
    else:
        denominator = np.trim_zeros(np.array(section.denominator), "f")
        numerators = [np.trim_zeros(np.array(row), "f") for row in section.numerators]
        poles = np.roots(denominator).astype(complex)
        chains = [_chain(np.roots(row).astype(complex), poles, row[0] / denominator[0]) for row in numerators]
    a, b, c, d = zip(*chains, strict=True)
    return block_diag(*a), np.concatenate(b), block_diag(*c), np.array(d)


def _modal(modes: list[ModeSection]) -> tuple[Floats, Floats, Floats, Floats]:
    """Each mode's states are its displacement, and its velocity over its frequency."""
    rates = [2 * np.pi * mode.f_hz for mode in modes]
    a = block_diag(*(w * np.array([[0, 1], [-1, -2 * mode.damping]]) for w, mode in zip(rates, modes, strict=True)))
    gains = np.array([mode.gains for mode in modes]).T
    return a, np.kron(rates, [0.0, 1.0]), np.kron(gains, [1.0, 0.0]), np.zeros(len(gains))


def _chain(zeros: Complexes, poles: Complexes, gain: float) -> _Chain:
    """Stages of first and second order in series. One polynomial of high order would lose close poles to rounding."""
    if not len(poles):  # a plain gain: one state that nothing drives or sees
        return -np.ones((1, 1)), np.zeros(1), np.zeros(1), gain
    a, b, c, d = np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0
    numerators = _factors(zeros)
    for denominator in _factors(poles):
        numerator = numerators.pop(0) if numerators else np.ones(1)
        # Each stage gets a gain near 1 around its poles, so that all the states are of one size.
        corner = denominator[-1] ** (1 / (len(denominator) - 1))
        size = np.polyval(np.abs(numerator), corner) / denominator[-1]
        stage_a, stage_b, stage_c, stage_d = _stage(numerator / size, denominator, corner)
        a = np.block([[a, np.zeros((len(a), len(stage_a)))], [np.outer(stage_b, c), stage_a]])
        b, c, d = np.append(b, stage_b * d), np.append(stage_d * c, stage_c), stage_d * d
        gain *= size
    return a, b, gain * c, gain * d


def _factors(roots: Complexes) -> list[Floats]:
    """Real quadratics from slow to fast, then a linear factor if one root is left."""
    real = np.sort(roots[roots.imag == 0].real)
    pairs = [[root, root.conjugate()] for root in roots[roots.imag > 0]] + list(real[len(real) % 2 :].reshape(-1, 2))
    quadratics = sorted((np.poly(pair).real for pair in pairs), key=lambda factor: abs(factor[-1]))
    return quadratics + [np.array([1.0, -root]) for root in real[: len(real) % 2]]


def _stage(numerator: Floats, denominator: Floats, corner: float) -> _Chain:
    """The companion form, in time scaled by the corner frequency."""
    order = len(denominator) - 1
    powers = corner ** np.arange(order + 1)
    top, bottom = np.pad(numerator, (order + 1 - len(numerator), 0)) / powers, denominator / powers
    a = np.eye(order, k=-1)
    a[0] = -bottom[1:]
    return corner * a, corner * np.eye(order)[0], top[1:] + top[0] * a[0], float(top[0])
