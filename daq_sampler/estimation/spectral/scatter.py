"""How far lines lie from a local rational model through their neighbours."""

from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.estimation.spectral.bins import power
from daq_sampler.estimation.spectral.levels import TINY, window_sums
from daq_sampler.estimation.spectral.local_model import LocalModel, Prediction, fit_local_model
from daq_sampler.thresholds import FALSE_ALARM_RATE, NEGLIGIBLE

_NEIGHBOURS = 10
_SUSPECT_LEVERAGE = 0.9
_STEEP_RAD, _MORE_THAN_POLES_RAD = 0.1, 4 * np.pi  # from line to line, and over them all


@dataclass(frozen=True, eq=False)
class Scatter:
    model: LocalModel
    with_outliers: LocalModel
    """The fit to all the points, whose cost compares with that of other models."""
    fitted: Prediction
    powers: Floats
    """The squared residuals; zero at the outliers."""
    shares: Floats
    """What part of its variance each residual keeps; zero at the outliers."""
    outliers: Floats
    """The squared distance of each lone point that the others do not predict, as hum on a line; zero elsewhere."""


def scatter_about_model(x: Ints, values: Complexes, regressors: Complexes, weights: Floats) -> Scatter:
    """A pole can pass through any one point, so points that the model leans on are tried against a fit without them."""
    whole = _fit(x, values, regressors, weights, np.zeros(len(x), np.bool_))
    threshold = _NEIGHBOURS * np.expm1(np.log(len(x) / FALSE_ALARM_RATE) / _NEIGHBOURS)
    standing_out = whole.powers > threshold / 2 * whole.shares * _level_around(whole, weights)
    # Of neighbours that it leans on, only one is left out; and none at the ends, which nothing can predict.
    beside = np.pad(whole.shares, 1)
    leant_on = (whole.shares < 1 - _SUSPECT_LEVERAGE) & (whole.shares < np.minimum(beside[:-2], beside[2:]))
    leant_on[[0, -1]] = False
    suspects = standing_out | leant_on
    if not suspects.any() or len(x) - suspects.sum() < 2 * _NEIGHBOURS:
        return whole
    without = _fit(x, values, regressors, weights, suspects)
    is_outlier = without.outliers > threshold * (_level_around(without, weights) + without.fitted.variance)
    if not is_outlier.any():
        return whole
    if not np.array_equal(is_outlier, suspects):
        without = _fit(x, values, regressors, weights, is_outlier)
    return replace(without, with_outliers=whole.model)


def independent_inputs(sources: Complexes) -> Complexes:
    """As few mixes of the inputs' columns as hold them all, the strongest first. One drive at a time needs one."""
    if sources.shape[1] == 1:
        return sources
    mixes, sizes, _ = np.linalg.svd(sources / (np.linalg.norm(sources) + TINY), full_matrices=False)
    return np.asarray(mixes[:, : max(1, np.count_nonzero(sizes > NEGLIGIBLE * sizes[0]))])


def without_delay(x: Ints, source: Complexes, output: Complexes) -> Complexes:
    """A factor for the source that takes a steep slope, which poles follow badly, out of the phase of G."""
    steps = np.diff(x)
    angles = np.diff(np.angle(output * source.conj()))[steps == steps.min()]
    step_rad = np.angle(np.exp(1j * angles).sum())
    is_delay = abs(step_rad) > _STEEP_RAD and abs(step_rad) * len(x) > _MORE_THAN_POLES_RAD
    turn: Complexes = np.exp(1j * is_delay * step_rad / steps.min() * x)
    return turn


def _fit(x: Ints, values: Complexes, regressors: Complexes, weights: Floats, left_out: Bools) -> Scatter:
    model = fit_local_model(x, values, regressors, weights * ~left_out)
    fitted = model.predict(x, regressors)
    leverages = (np.sqrt(fitted.variance) / fitted.residual_std * weights) ** 2
    powers = power(values - fitted.values)
    return Scatter(
        model, model, fitted, powers * ~left_out, np.clip(1 - leverages, 0, 1) * ~left_out, powers * left_out
    )


def _level_around(scatter: Scatter, weights: Floats) -> Floats:
    """From each point's neighbours alone."""
    positions, powers = np.arange(len(weights)), scatter.powers * weights**2
    others = window_sums(scatter.shares, positions, _NEIGHBOURS + 1).real - scatter.shares
    total = np.maximum(window_sums(powers, positions, _NEIGHBOURS + 1).real - powers, 0)
    level: Floats = total / np.maximum(others, 0.5) / weights**2 + TINY
    return level
