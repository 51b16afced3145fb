"""State-space matrices for any form of [plant]."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.config.plant import ModeSection, PlantSection, complex_roots

_Chain = tuple[Floats, Floats, Floats, float]


class System(NamedTuple):
    """x' = A x + B u, y = C x + D u."""

    a: Floats
    b: Floats
    c: Floats
    d: Floats


def state_space(section: PlantSection) -> System:
    if section.a is not None:
        b, d = np.array(section.b), np.array(section.d or np.zeros((section.outputs, section.inputs)))
        return System(
            np.array(section.a), b.reshape(-1, section.inputs), np.array(section.c), d.reshape(-1, section.inputs)
        )
    if section.modes is not None:
        return _modal(section.modes)
    if section.gain is not None:
        return _of_one_input(
            [_chain(complex_roots(section.zeros or []), complex_roots(section.poles or []), section.gain)]
        )
    return _of_one_input([_chain_of(row, section.denominator or []) for row in section.numerators])


def from_polynomials(numerator: list[float], denominator: list[float]) -> System:
    return _of_one_input([_chain_of(numerator, denominator)])


def _of_one_input(chains: list[_Chain]) -> System:
    a, b, c, d = zip(*chains, strict=True)
    return System(block_diag(*a), np.concatenate(b)[:, None], block_diag(*c), np.array(d)[:, None])


def _chain_of(numerator: list[float], denominator: list[float]) -> _Chain:
    above, below = (np.trim_zeros(np.array(row), "f") for row in (numerator, denominator))
    return _chain(np.roots(above).astype(complex), np.roots(below).astype(complex), above[0] / below[0])


def _modal(modes: list[ModeSection]) -> System:
    """Each mode's states are its displacement, and its velocity over its frequency."""
    rates = [2 * np.pi * mode.f_hz for mode in modes]
    a = block_diag(*(w * np.array([[0, 1], [-1, -2 * mode.damping]]) for w, mode in zip(rates, modes, strict=True)))
    gains = np.array([mode.gains for mode in modes]).T
    drives = np.array([np.multiply(w, mode.input_gain) for w, mode in zip(rates, modes, strict=True)])
    return System(
        a, np.kron(drives, [[0.0], [1.0]]), np.kron(gains, [1.0, 0.0]), np.zeros((len(gains), drives.shape[1]))
    )


def _chain(zeros: Complexes, poles: Complexes, gain: float) -> _Chain:
    """Stages of first and second order in series. One polynomial of high order would lose close poles to rounding."""
    if not len(poles):  # a plain gain: one state that nothing drives or sees
        return -np.ones((1, 1)), np.zeros(1), np.zeros(1), gain
    a, b, c, d = np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0
    numerators, typical = _factors(zeros), float(np.abs(np.append(zeros, poles)).max()) or 1.0  # for integrators
    for denominator in _factors(poles):
        numerator = numerators.pop(0) if numerators else np.ones(1)
        # Each stage gets a gain near 1 around its poles, so that all the states are of one size.
        corner = abs(denominator[-1]) ** (1 / (len(denominator) - 1)) or abs(denominator[1]) or typical
        size = np.polyval(np.abs(numerator), corner) / corner ** (len(denominator) - 1)
        stage_a, stage_b, stage_c, stage_d = _stage(numerator / size, denominator, corner)
        a = np.block([[a, np.zeros((len(a), len(stage_a)))], [np.outer(stage_b, c), stage_a]])
        b, c, d = np.append(b, stage_b * d), np.append(stage_d * c, stage_c), stage_d * d
        gain *= float(size)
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
