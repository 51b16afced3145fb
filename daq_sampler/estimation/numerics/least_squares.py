"""Least squares over any number of rows, in fixed memory."""

from dataclasses import dataclass

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.estimation.numerics.regressors import Regressors, TabledRegressors
from daq_sampler.triangular import triangular_inverse

WELL_CONDITIONED = 1e4
"""Up to this variance inflation, normal equations lose no digits that matter."""
_SINGULAR = 1e16


@dataclass(frozen=True, eq=False)
class Solution:
    coefficients: Floats
    """Shape (unknowns, targets)."""
    root: Floats
    """root @ root.T is the inverse of X'X."""
    residual_products: Floats
    """r'r, shape (targets, targets)."""
    rows: int


def triangular_factor(table: Floats) -> Floats:
    """R in table = QR."""
    return np.asarray(np.linalg.qr(table, mode="r"))


def inverse_root(upper: Floats, limit: float = _SINGULAR) -> Floats | None:
    """The inverse of R in X = QR, or None if some variance is `limit` times what orthogonal columns would give."""
    mean_square = np.einsum("ij,ij->", upper, upper) / len(upper)
    if np.abs(np.diag(upper)).min() ** 2 * limit <= mean_square:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        root = triangular_inverse(upper)
        return root if np.einsum("ij,ij->i", root, root).max() * mean_square < limit else None


class LeastSquares:
    """Takes regressors and targets, some rows at a time.

    QR updates are exact for close tones, and sums of products are far faster. So it uses QR until the rows so far are
    well conditioned. From then on it sums products, of the residuals from the fit at that point, so that the noise is
    not lost in the rounding of the signal. A caller who has a rough, well-conditioned fit passes it as `near`.
    """

    def __init__(self, unknowns: int, targets: int, near: Floats | None = None) -> None:
        self.rows = 0
        self._unknowns = unknowns
        self._near = near
        self._sums: Floats = np.zeros((0 if near is None else unknowns + targets, unknowns + targets))
        self._next_check = 2 * unknowns

    @property
    def needs_table(self) -> bool:
        """Whether `add` must be given regressors that are written out."""
        return self._near is None

    def add(self, regressors: Regressors, targets: Floats) -> None:
        self.rows += len(targets)
        size = self._unknowns
        if self._near is not None:
            residuals = targets - regressors.predict(self._near)
            self._sums[:size, :size] += regressors.gram()
            self._sums[:size, size:] += regressors.correlate(residuals)
            self._sums[size:, size:] += residuals.T @ residuals
            return
        assert isinstance(regressors, TabledRegressors)
        self._sums = triangular_factor(np.block([[self._sums], [regressors.table, targets]]))
        if self.rows >= self._next_check:
            self._next_check = int(1.2 * self.rows)
            self._switch_if_sound()

    def factor(self) -> Floats:
        """A few rows with the same least-squares problem as all those taken in."""
        if self._near is None:
            return self._sums
        size = self._unknowns
        factor = np.zeros_like(self._sums)
        factor[:size, :size] = upper = np.linalg.cholesky(self._sums[:size, :size]).T
        explained = triangular_inverse(upper).T @ self._sums[:size, size:]
        factor[:size, size:] = explained + upper @ self._near
        factor[size:, size:] = _square_root(self._sums[size:, size:] - explained.T @ explained)
        return factor

    def _switch_if_sound(self) -> None:
        size = self._unknowns
        root = inverse_root(self._sums[:size, :size], WELL_CONDITIONED)
        if root is not None:
            self._near = root @ self._sums[:size, size:]
            self._sums[:size, size:] = 0
            self._sums = self._sums.T @ self._sums


def rough_fit(table: Floats, targets: Floats) -> Floats | None:
    """By the normal equations, if they are well conditioned."""
    try:
        root = inverse_root(np.linalg.cholesky(table.T @ table).T, WELL_CONDITIONED)
    except np.linalg.LinAlgError:
        return None
    return None if root is None else root @ (root.T @ (table.T @ targets))


def solve(factor: Floats, unknowns: int, rows: int) -> Solution | None:
    """Solve from a factor that is triangular in the unknowns. None if they are not determined."""
    root = inverse_root(factor[:unknowns, :unknowns]) if rows >= unknowns else None
    if root is None:
        return None
    left = factor[unknowns:, unknowns:]
    return Solution(root @ factor[:unknowns, unknowns:], root, left.T @ left, rows)


def undetermined(columns: Floats) -> Bools:
    """Which of the columns are combinations of the others."""
    gram = columns.T @ columns
    gram /= np.trace(gram) / len(gram)
    variances: Floats = np.diag(np.linalg.inv(gram + 1e-12 * np.eye(len(gram))))
    return np.asarray(variances > 1e-3 * variances.max())


def column_squares(columns: Floats) -> Floats:
    sums: Floats = np.einsum("ij,ij->j", columns, columns)
    return sums


def _square_root(products: Floats) -> Floats:
    """Scaled first, since channels may differ in size by many orders."""
    sizes = np.sqrt(np.maximum(np.diag(products), 0))
    scales = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(products / scales / scales[:, None])
    root: Floats = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * sizes
    return root


def correlation_of(products: Floats, squares: Floats) -> Floats:
    """From the products of some residuals, over each one's sum of squares. One that is all zeros follows no other."""
    scales = np.outer(np.sqrt(squares), np.sqrt(squares))
    correlation = np.divide(products, scales, out=np.zeros(scales.shape), where=scales > 0)
    np.fill_diagonal(correlation, 1.0)
    return np.asarray(correlation)
