"""The measured lines of one response, and the likelihood that a model has given them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, blas, cholesky, solve_triangular

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.response.estimate import Estimate, widening
from daq_sampler.thresholds import ROUNDING

_ROUNDING_OF_PEAK = 1e-13  # no line is believed to more than this share of the largest line's size
_MOST_CORRELATED_LINES = 2_001  # 2,000 tones and G(0), whose joint covariance takes 128 MB
_NEGLIGIBLE_CORRELATION = 1e-3
_NO_WEIGHT = 1e12  # times a variance
MOST_UNTHINNED = 1_000
_FINEST_ERROR = 1e-4  # relative; a fit to less would chase a rig's own rounding and drift


@dataclass(frozen=True, eq=False)
class Whitener:
    """Turns errors of G into independent ones of variance 1: e -> direct e + mirrored conj(e), then across lines."""

    direct: Complexes
    mirrored: Complexes
    decorrelator: Floats | None = None
    """Lower triangular."""

    def __call__(self, errors: Complexes) -> Floats:
        """The last axis runs over the lines, and comes back with re and im side by side."""
        mixed = np.ascontiguousarray(self.direct * errors + self.mirrored * errors.conj()).view(np.float64)
        if self.decorrelator is None:
            return mixed
        columns = mixed.reshape(-1, mixed.shape[-1]).T
        return np.reshape(blas.dtrmm(1.0, self.decorrelator, columns, lower=True, overwrite_b=True).T, mixed.shape)


@dataclass(frozen=True, eq=False)
class Lines:
    """One response at rising frequencies, which may include 0. Build it with `of`."""

    name: str
    frequencies_hz: Floats
    values: Complexes
    variances: Floats
    whitener: Whitener
    degrees_of_freedom: float
    """Behind the variances. 0 if they are unknown, and all lines are given the same relative error."""
    input_variance: Floats | None = None
    input_covariance: Complexes | None = None
    correlation: float = 0.0
    """The largest sum of squared correlations that one error has with all the others."""

    @classmethod
    def of(cls, estimate: Estimate, output: int, *, with_dc: bool = True, correlated: bool = True) -> "Lines":
        """The lines that have a value; and an error bar, unless most have none."""
        usable = np.isfinite(estimate.response[output]) & (with_dc | (estimate.frequencies_hz > 0))
        freedom = estimate.degrees_of_freedom[output]
        known = usable & np.isfinite(estimate.covariance[output]).all((1, 2)) & (freedom > 0)
        has_bars = 2 * known.sum() > usable.sum()
        kept = np.flatnonzero(known if has_bars else usable)
        name = row_name(estimate, output)
        frequencies_hz, values = estimate.frequencies_hz[kept], estimate.response[output, kept]
        floor = _rounding_variances(values)
        if not has_bars:
            return cls(name, frequencies_hz, values, 2 * floor, Whitener(floor**-0.5 + 0j, 0j * floor), 0.0)
        # The tests allow for the typical degrees of freedom, so only a line with other ones stays widened.
        typical = min(float(np.median(freedom[kept])), 1e9)
        scales = (widening(freedom[kept]) if estimate.plain else np.ones(len(kept))) / widening(np.array(typical))
        covariance = estimate.covariance[output, kept] * scales[:, None, None]
        variances = np.trace(covariance, axis1=1, axis2=2) + 2 * floor
        covariance[frequencies_hz == 0] = np.eye(2) * covariance[frequencies_hz == 0, :1, :1]
        roots = _inverse_roots(covariance + np.eye(2) * (floor + ROUNDING * variances)[:, None, None])
        (a, b), (_, d) = roots.transpose(1, 2, 0)
        lines = cls(name, frequencies_hz, values, variances, Whitener((a + d) / 2 + 0j, (a - d) / 2 + 1j * b), typical)
        if (noise := estimate.input_noise) is not None:
            variance, shared = (
                np.nan_to_num(part[output, kept]) * scales for part in (noise.variance, noise.covariance)
            )
            # A correlation cannot exceed 1.
            shared = shared / np.maximum(np.abs(shared) / np.sqrt(variance * variances + 1e-300), 1)
            lines = replace(lines, input_variance=variance, input_covariance=shared)
        if not correlated or estimate.joint is None or len(estimate.frequencies_hz) > _MOST_CORRELATED_LINES:
            return lines
        rows = (2 * kept[:, None] + np.arange(2)).ravel()
        joint = estimate.joint_covariance(output)[np.ix_(rows, rows)]
        return lines._correlated(joint, roots * np.sqrt(scales)[:, None, None])

    @cached_property
    def count(self) -> int:
        """Of real numbers. G(0) has no imaginary part."""
        return len(self.values) + int(np.count_nonzero(self.frequencies_hz))

    @property
    def least_factor(self) -> float:
        """The least multiple of the variances that keeps all above rounding, and the median above `_FINEST_ERROR`."""
        finest = np.median(np.abs(_FINEST_ERROR * self.values) ** 2 / self.variances)
        return float(max(np.max(2 * _rounding_variances(self.values) / self.variances), finest))

    def independent(self, kept: Ints | slice = slice(None)) -> "Lines":
        """Some of the lines, without the correlation between them."""
        return Lines(
            self.name,
            self.frequencies_hz[kept],
            self.values[kept],
            self.variances[kept],
            Whitener(self.whitener.direct[kept], self.whitener.mirrored[kept]),
            self.degrees_of_freedom,
            None if self.input_variance is None else self.input_variance[kept],
            None if self.input_covariance is None else self.input_covariance[kept],
        )

    def without(self, left_out_hz: Sequence[float]) -> "Lines":
        """Those lines keep their places, with no weight to speak of."""
        return self.widened(np.where(np.isin(self.frequencies_hz, left_out_hz), _NO_WEIGHT, 1.0))

    def thinned(self) -> "Lines":
        """About 600 of many lines: half spread evenly, and half crowded at the low end, as a log scale needs."""
        count = len(self.values)
        if count <= MOST_UNTHINNED:
            return self.independent()
        return self.independent(
            np.unique(np.r_[np.linspace(1, count, 350), np.geomspace(1, count, 350)].astype(int)) - 1
        )

    def widened(self, factors: Floats) -> "Lines":
        """With each line's variances multiplied by its factor."""
        whitener, shrink = self.whitener, factors**-0.5
        return replace(
            self,
            variances=self.variances * factors,
            whitener=replace(whitener, direct=whitener.direct * shrink, mirrored=whitener.mirrored * shrink),
            input_variance=None if self.input_variance is None else self.input_variance * factors,
            input_covariance=None if self.input_covariance is None else self.input_covariance * factors,
        )

    def errors(self, model: Complexes) -> Complexes:
        """Measured less model, scaled to have the lines' own variance if the model is right."""
        miss = self.values - model
        return miss if self.input_variance is None else miss * np.sqrt(self.variances / self._equation_variances(miss))

    def residual(self, model: Complexes) -> Floats:
        """Its sum of squares is the errors-in-variables cost (Pintelon and Schoukens), a chi-square."""
        return self.whitener(self.errors(model))

    def slope(self, model: Complexes) -> Whitener:
        """Turns a small change of the model into the fall of `residual`."""
        if self.input_variance is None or self.input_covariance is None:
            return self.whitener
        miss = self.values - model
        variances = self._equation_variances(miss)
        scale = np.sqrt(self.variances / variances)
        pull, gradient = miss * scale / (2 * variances), self.input_covariance + self.input_variance * miss
        direct, mirrored, then = scale - pull * gradient.conj(), -pull * gradient, self.whitener
        return Whitener(
            then.direct * direct + then.mirrored * mirrored.conj(),
            then.direct * mirrored + then.mirrored * direct.conj(),
            then.decorrelator,
        )

    def _equation_variances(self, miss: Complexes) -> Floats:
        """Of (Y - model U) / U. The input's noise enters it through the model's G, not the measured one."""
        assert self.input_variance is not None
        assert self.input_covariance is not None
        change = 2 * (miss.conj() * self.input_covariance).real + np.abs(miss) ** 2 * self.input_variance
        variances: Floats = np.maximum(self.variances + change, ROUNDING * self.variances)
        return variances

    def _correlated(self, joint: Floats, roots: Floats) -> "Lines":
        """With the `joint` covariance, whose blocks the `roots` whiten."""
        count = len(roots)
        for _ in range(2):
            joint = (roots @ joint.reshape(count, 2, -1)).reshape(2 * count, -1).T
        between = np.nan_to_num(np.ascontiguousarray(joint), copy=False)
        between.reshape(count, 2, count, 2)[np.arange(count), :, np.arange(count), :] = 0
        correlation = float(np.einsum("ij,ij->i", between, between).max())
        if correlation < _NEGLIGIBLE_CORRELATION**2:
            return self
        identity = np.eye(2 * count)
        for shrinkage in (1e-9, 1e-6, 1e-3, 0.1):  # as little as makes it positive definite
            try:
                lower = cholesky(identity + (1 - shrinkage) * between, lower=True)
            except LinAlgError:
                continue
            whitener = replace(
                self.whitener, decorrelator=np.asfortranarray(solve_triangular(lower, identity, lower=True))
            )
            return replace(self, whitener=whitener, correlation=correlation)
        return self


def row_name(estimate: Estimate, row: int) -> str:
    sink, source = estimate.pair(row)
    return sink.name if estimate.inputs == 1 else f"{sink.name}/{source.name}"


def _rounding_variances(values: Complexes) -> Floats:
    sizes = np.abs(values)
    return np.asarray((ROUNDING * sizes) ** 2 + (_ROUNDING_OF_PEAK * sizes.max(initial=0)) ** 2 + 1e-300)


def _inverse_roots(covariance: Floats) -> Floats:
    variances, axes = np.linalg.eigh(covariance)
    roots: Floats = axes / np.sqrt(variances)[:, None, :] @ axes.transpose(0, 2, 1)
    return roots
