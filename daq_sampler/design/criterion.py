"""What a design is judged by: the terms to be told apart, and the criterion."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from daq_sampler.arrays import Floats, Ints
from daq_sampler.regressors import drift_regressors, regressors
from daq_sampler.triangular import triangular_inverse

SINGULAR = 1e-12
"""A moment matrix whose smallest eigenvalue is below this share of its mean one counts as singular."""
_CHUNK_ELEMENTS = 1 << 19


@dataclass(frozen=True, eq=False)
class DesignModel:
    """The regressors on a tick grid: a constant, the tones, nuisance tones and drift."""

    tones_hz: tuple[float, ...]
    tick_s: float
    window_s: float
    amplitudes_v: tuple[float, ...] | None = None
    offset_v: float = 1.0
    nuisance_hz: tuple[float, ...] = ()
    drift_order: int = 0
    criterion: Literal["D", "A"] = "D"
    single_precision: bool = False
    """Whether `gram` takes its sines in single precision, which is enough to search with but not to judge."""

    @cached_property
    def frequencies_hz(self) -> Floats:
        return np.array([*self.tones_hz, *self.nuisance_hz])

    @property
    def top_hz(self) -> float:
        return max(self.tones_hz + self.nuisance_hz)

    @property
    def size(self) -> int:
        return 1 + 2 * len(self.frequencies_hz) + self.drift_order

    @cached_property
    def weights(self) -> Floats:
        """With these on its diagonal, the inverse Gram matrix sums to the variance of G(0) and every G(±jw)."""
        tones = np.pad(4 / np.square(self.amplitudes_v or np.ones(len(self.tones_hz))), (0, len(self.nuisance_hz)))
        return np.concatenate([[self.offset_v**-2 if self.offset_v else 0.0], tones, tones, np.zeros(self.drift_order)])

    @cached_property
    def search_weights(self) -> Floats:
        """Terms of no interest count a little, or a schedule that cannot determine them might win."""
        return np.maximum(self.weights, 1e-4 * float(self.weights[self.weights > 0].min()))

    def rows(self, ticks: Ints) -> Floats:
        times_s = ticks * self.tick_s
        rows = regressors(times_s, self.frequencies_hz)
        if self.drift_order:
            return np.hstack([rows, drift_regressors(times_s, self.drift_order, (0.0, self.window_s))])
        return rows

    def single_rows(self, ticks: Ints) -> Floats:
        """`rows` in single precision, ten times faster: good enough to shortlist candidates."""
        if self.drift_order:
            return self.rows(ticks).astype(np.float32)
        return regressors(ticks * self.tick_s, self.frequencies_hz, np.float32)

    def chunks(self, ticks: Ints) -> list[Ints]:
        step = max(self.size, _CHUNK_ELEMENTS // self.size)
        return [ticks[first : first + step] for first in range(0, len(ticks), step)]

    def gram(self, ticks: Ints) -> Floats:
        total = np.zeros((self.size, self.size))
        for chunk in self.chunks(ticks):
            rows = self.single_rows(chunk).astype(np.float64) if self.single_precision else self.rows(chunk)
            total += rows.T @ rows
        return total

    def score(self, gram: Floats) -> float:
        """The logarithm of det^(1/size), or of 1 / total variance. Either grows by log 2 when the samples double."""
        if self.criterion == "D":
            return 2 * float(np.log(np.diag(_cholesky(gram))).mean())
        return -math.log(self.search_weights @ np.square(whitener(gram)).sum(axis=1))

    def sensitivity_root(self, gram: Floats) -> Floats:
        """B such that |row @ B|^2 is the rate at which weight on that row raises the score."""
        white = whitener(gram)
        if self.criterion == "D":
            return white / math.sqrt(self.size)
        weighted = white.T * np.sqrt(self.search_weights)
        root: Floats = white @ weighted / np.linalg.norm(weighted)
        return root

    def sensitivity(self, ticks: Ints, root: Floats) -> Floats:
        return np.concatenate([squared_lengths(self.rows(chunk) @ root) for chunk in self.chunks(ticks)])

    def variances(self, gram: Floats) -> tuple[Floats, float]:
        """E|error of G|^2 at each tone, and the total, for unit noise on the output. Infinite if singular."""
        tones, terms = len(self.tones_hz), len(self.frequencies_hz)
        if is_singular(gram):
            return np.full(tones, np.inf), math.inf
        shares = self.weights * np.square(whitener(gram)).sum(axis=1)
        return (shares[1 : 1 + tones] + shares[1 + terms : 1 + terms + tones]) / 2, float(shares.sum())

    def confused_terms(self, gram: Floats) -> str:
        """The terms in the direction that `gram` determines worst."""
        weakest = np.square(np.linalg.eigh(gram)[1][:, 0])
        tones = [f"{tone:.9g} Hz" for tone in self.tones_hz] + [
            f"{tone:.9g} Hz (nuisance)" for tone in self.nuisance_hz
        ]
        names = np.array(["the offset", *tones, *tones, *["the drift"] * self.drift_order])
        order = np.argsort(-weakest)
        return " and ".join(list(dict.fromkeys(names[order[weakest[order] > 0.05 * weakest.max()]]))[:4])


def squared_lengths(rows: Floats) -> Floats:
    lengths: Floats = np.einsum("ij,ij->i", rows, rows)
    return lengths


def _cholesky(gram: Floats) -> Floats:
    """A ridge far below anything of interest lets a search pass through singular designs."""
    ridge = 1e-14 * max(float(np.trace(gram)) / len(gram), 1e-300)
    while True:
        try:
            return np.linalg.cholesky(gram + ridge * np.eye(len(gram)))
        except np.linalg.LinAlgError:
            ridge *= 100


def whitener(gram: Floats) -> Floats:
    """W with W W' = inverse(gram)."""
    return triangular_inverse(_cholesky(gram).T)


def is_singular(gram: Floats) -> bool:
    return bool(np.linalg.eigvalsh(gram)[0] < SINGULAR * np.trace(gram) / len(gram))


def information(gram: Floats, samples: int) -> float:
    """det(R / N)^(1 / size): 1 when the terms are orthogonal, 0 when they cannot be told apart."""
    return 0.0 if is_singular(gram) else math.exp(np.linalg.slogdet(gram / samples)[1] / len(gram))
