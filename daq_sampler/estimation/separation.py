"""Solving Y = G U at each line. Arrays have the shape (lines, channels, experiments)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.estimation.findings.base import Finding
from daq_sampler.estimation.findings.response import InputsNotSeparated, WeakInput
from daq_sampler.thresholds import ROUNDING, WEAK_INPUT

_SINGLE_PRECISION = 1e-6  # of an input's largest phasor, as files often hold no more


@dataclass(frozen=True, eq=False)
class Inputs:
    phasors: Complexes
    """Zero where an experiment lacks the line."""
    is_active: Bools
    """Whether an input stands out from its noise, of shape (lines, inputs)."""
    is_separate: Bools
    """Whether it can be told from every mix of the others, likewise. An only input always can."""

    @classmethod
    def of(cls, phasors: Complexes, variances: Floats) -> Self:
        sizes, inputs = np.abs(phasors), phasors.shape[1]
        floors = (_SINGLE_PRECISION if inputs > 1 else ROUNDING) * sizes.max((0, 2), initial=1e-100)
        # In units of its noise, each input is of a size with the others, and too small to count if it is under a few.
        scaled = phasors / np.fmax(np.sqrt(np.fmax.reduce(variances, axis=2)), floors)[..., None]
        threshold = WEAK_INPUT - 1 + np.sqrt(np.maximum(sizes.any(1).sum(1, keepdims=True), 1))
        is_active = np.linalg.norm(scaled, axis=2) > threshold
        if inputs == 1:
            return cls(phasors, is_active, np.ones(is_active.shape, np.bool_))
        padded = np.concatenate([scaled * is_active[..., None], np.zeros((len(scaled), inputs, inputs))], axis=2)
        directions, singular, _ = np.linalg.svd(padded, full_matrices=False)
        # One over an input's distance from the span of the others.
        closeness = np.sqrt(np.sum(np.abs(directions) ** 2 / np.maximum(singular, 1e-3)[:, None] ** 2, axis=2))
        return cls(phasors * is_active[..., None], is_active, is_active & (closeness * threshold < 1))

    def inverse(self, weights: Floats) -> Complexes:
        """What turns an output's phasors into its row of G, of shape (lines, outputs, experiments, inputs)."""
        if self.phasors.shape[1:] == (1, 1):
            reciprocals = 1 / np.where(self.phasors == 0, np.nan, self.phasors)
            return np.asarray(np.broadcast_to(reciprocals, weights.shape)[..., None], np.complex128)
        roots = np.sqrt(weights / np.maximum(weights.max(2, keepdims=True, initial=0), 1e-300))
        weighted = self.phasors[:, None] * roots[:, :, None]
        sizes = np.linalg.norm(weighted, axis=3, keepdims=True)
        sizes[sizes == 0] = np.inf  # an input that is not there gets no gain
        return np.asarray(np.linalg.pinv(weighted / sizes, rcond=1e-10) / sizes.swapaxes(2, 3) * roots[..., None])

    def findings(self, lines_hz: Floats, names: Sequence[str]) -> list[Finding]:
        found: list[Finding] = []
        if (mixed := self.is_active & ~self.is_separate).any():
            where_hz = () if mixed.any(1).all() else lines_hz[mixed.any(1)]
            found.append(InputsNotSeparated(np.array(names)[mixed.any(0)].tolist(), where_hz))
        if len(names) > 1 and (silent := ~self.is_active.any(0)).any():
            found.append(InputsNotSeparated(np.array(names)[silent].tolist(), are_silent=True))
        if (lost := ~self.is_active.any(1)).any():
            found.append(WeakInput(lines_hz[lost]))
        return found
