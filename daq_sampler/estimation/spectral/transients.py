"""The transient, whose spectrum is a rational function of frequency that shares the plant's poles."""

from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import Bins, count_between, power, signal_of
from daq_sampler.estimation.spectral.levels import window_sums
from daq_sampler.estimation.spectral.local_model import LocalModel, Prediction, fewest_points, fit_local_model
from daq_sampler.estimation.spectral.scatter import scatter_about_model, without_delay

_MARGIN_BINS = 8
_LEAST_SHARE = 0.1
_SHARPEST = 20.0  # power on a line over that on the two bins beside it: a time constant of the whole record
_LINGERING = 0.25  # late energy over that 0.3 of the record earlier: a time constant of 0.43 of the record
_LATE_SHARE = 0.05  # of the energy; cutting a spectrum off at the ends of a band leaves less
_LATE_ENERGY = 30.0  # in bins of noise; estimating a transient leaves a few


@dataclass(frozen=True, eq=False)
class Transient:
    """What a local model found beside the periodic response. It follows drift and hum too, which linger."""

    at_lines: Prediction
    """At bin 0 and then at each line."""
    spectrum: Complexes
    """At every bin."""
    lingers: bool


@dataclass(frozen=True, eq=False)
class FreeBins:
    """A channel's near bins, without the transient."""

    residual: Complexes
    shares: Floats
    """What part of the noise's variance each keeps."""
    transient: Transient | None
    empty_variance: Floats | float = 0.0
    """Of the transient's error at each empty harmonic."""
    cost: float = np.inf
    """Of the transient's model."""

    @classmethod
    def as_noise(cls, residual: Complexes) -> "FreeBins":
        return cls(residual, np.ones(len(residual)), None)


@dataclass(frozen=True, eq=False)
class CrowdedLines:
    """An output's crowded lines, fitted as Y = G U + T."""

    powers: Floats
    shares: Floats
    outliers: Floats
    """These three are as in `Scatter`, for each crowded line."""
    kept_noise: Floats
    """The part of a line's noise that is left beside the transient's error, as the fit has seen the line itself."""
    transient: Transient | None


def fit_free_bins(bins: Bins, spectrum: Complexes) -> FreeBins:
    """The transient is interpolated from the free bins. It is left in unless they show it, as that adds noise."""
    values, count = spectrum[bins.near], len(bins.near)
    if count < fewest_points(1):
        return FreeBins.as_noise(values)
    noise_alone = fit_local_model(bins.near, values, _ones(count, 0), np.ones(count), may_vanish=True)
    model = smooth_model(bins, values)
    if not model.beats(noise_alone):
        return FreeBins.as_noise(values)
    fitted = model.predict(bins.near, _ones(count))
    at_lines = _interpolated(bins, model, values, np.append(0, bins.lines))
    at_empties = _interpolated(bins, model, values, bins.empty[bins.empty_is_near])
    # Far from the lines of a long record there is no model, and the bins stand for themselves.
    known = spectrum.copy()
    known[bins.near], known[bins.lines], known[0] = fitted.values, at_lines.values[1:], at_lines.values[0]
    known[bins.empty[bins.empty_is_near]] = at_empties.values
    at = np.unique(np.concatenate([[0], bins.free, bins.lines, bins.empty[bins.empty_is_near]]))
    everywhere = np.interp(np.arange(len(spectrum)), at, known[at])
    span = np.arange(bins.near[0], bins.near[-1] + 1)
    stds = np.interp(span, bins.near, fitted.residual_std)
    modelled = np.isin(span, bins.free, invert=True) | np.isin(span, bins.near)
    modelled &= count_between(bins.near, span - 2, span + 2) > 0
    lingers = _lingers(bins, span[modelled], (everywhere[span] / stds)[modelled])
    shares = np.clip(1 - fitted.variance / fitted.residual_std**2, 0, 1)
    empty_variance = np.zeros(len(bins.empty))
    empty_variance[bins.empty_is_near] = at_empties.variance
    return FreeBins(
        values - fitted.values, shares, Transient(at_lines, everywhere, lingers), empty_variance, model.cost
    )


def smooth_model(bins: Bins, values: Complexes) -> LocalModel:
    """Of the `values` at the near bins."""
    return fit_local_model(bins.near, values, _ones(len(values)), np.ones(len(values)), may_vanish=True)


def fit_crowded_lines(
    bins: Bins, sources: Complexes, output: Complexes, variances: Floats, elsewhere: Transient | None
) -> CrowdedLines | None:
    """Random phases in U tell G U from the smooth T. None if there are too few bins to fit.

    `sources` has a spectrum for each input. `variances` are those expected of Y - G U at the crowded lines, up to a
    factor. `elsewhere` is the transient that the free bins show.
    """
    lines = bins.lines[bins.crowded]
    around = np.unique(lines[:, None] + np.arange(-_MARGIN_BINS, _MARGIN_BINS + 1))
    x = around[(around > 0) & (2 * around < bins.length)]
    if len(x) < fewest_points(len(sources) + 1):
        return None
    rows, weights = np.searchsorted(x, lines), np.interp(x, lines, variances) ** -0.5
    inputs = sources[:, x].T
    if len(sources) == 1 and len(lines) > 1:
        turn = np.unwrap(np.angle(without_delay(lines, sources[0, lines], output[lines])))
        inputs = inputs * np.exp(1j * np.interp(x, lines, turn))[:, None]
    steady = scatter_about_model(x, output[x], inputs, weights)
    settling = scatter_about_model(x, output[x], np.hstack([inputs, _ones(len(x))]), weights)
    # Where the phases of U are smooth, G can pass for T, so a transient that shows anywhere is fitted everywhere.
    if not settling.with_outliers.beats(steady.with_outliers):
        return CrowdedLines(steady.powers[rows], steady.shares[rows], steady.outliers[rows], np.ones(len(rows)), None)

    targets = np.append(0, x)
    part = settling.model.predict(targets, np.hstack([0 * _ones(len(targets), len(sources)), _ones(len(targets))]))
    spectrum = elsewhere.spectrum.copy() if elsewhere else np.zeros(len(output), np.complex128)
    first = 0 if x[0] == 1 else 1
    spectrum[targets[first:]] = part.values[first:]
    seen = (
        np.einsum("kp,kp->k", part.root[1:], settling.fitted.root.conj()).real * (weights / part.residual_std[1:]) ** 2
    )
    lingers = _lingers(bins, x, part.values[1:] / np.sqrt(part.variance[1:] + (part.residual_std[1:] / weights) ** 2))
    # Where the model leans on single bins, nothing checks that its degree is high enough.
    inflation = np.append(1.0, np.maximum(settling.shares, _LEAST_SHARE) ** -0.5)
    at_lines = _merged(
        bins, replace(part, root=part.root * inflation[:, None]), np.append(0, rows + 1), first == 0, elsewhere
    )
    scatter = (settling.powers[rows], settling.shares[rows], settling.outliers[rows])
    return CrowdedLines(*scatter, np.clip(1 - 2 * seen[rows], 0.1, 2), Transient(at_lines, spectrum, lingers))


def _interpolated(bins: Bins, model: LocalModel, values: Complexes, at: Ints) -> Prediction:
    """No decay is far larger on a bin than beside it. Where the model says so, the `values` there bound the error."""
    fitted = model.predict(at, _ones(len(at)))
    beside = window_sums(power(values), np.searchsorted(bins.near, at), 2).real
    wild = power(fitted.values) + fitted.variance > _SHARPEST * beside + fitted.residual_std**2
    root = fitted.root * ~wild[:, None]
    root[wild, :1] = np.sqrt(beside[wild, None])
    own_piece = len(model.pieces) + np.arange(len(wild))
    return Prediction(fitted.values * ~wild, root, np.where(wild, own_piece, fitted.piece), fitted.residual_std)


def _merged(bins: Bins, part: Prediction, rows: Ints, with_offset: bool, elsewhere: Transient | None) -> Prediction:
    """The `rows` of `part` for the offset and the crowded lines, and the transient of the free bins for the rest."""
    count, taken = len(bins.lines) + 1, np.append(with_offset, bins.crowded)
    rows = rows if with_offset else rows[1:]
    other = elsewhere.at_lines if elsewhere else Prediction.zero(count)
    values, piece, stds = other.values.copy(), other.piece.copy(), other.residual_std.copy()
    root = np.zeros((count, max(other.root.shape[1], part.root.shape[1])), np.complex128)
    root[~taken, : other.root.shape[1]], root[taken, : part.root.shape[1]] = other.root[~taken], part.root[rows]
    values[taken], piece[taken], stds[taken] = part.values[rows], -1 - part.piece[rows], part.residual_std[rows]
    return Prediction(values, root, piece, stds)


def _lingers(bins: Bins, at: Ints, whitened: Complexes) -> bool:
    """Whether a fitted spectrum, in units of its noise, is still there late in the record without dying away."""
    energy = power(signal_of(whitened, at, bins.length)) * 2 / bins.length
    middle, late = (energy[int(start * bins.length) : int((start + 0.3) * bins.length)].sum() for start in (0.3, 0.6))
    return bool(late > max(_LATE_ENERGY, _LATE_SHARE * energy.sum()) and late > _LINGERING * middle)


def _ones(rows: int, columns: int = 1) -> Complexes:
    return np.ones((rows, columns), np.complex128)
