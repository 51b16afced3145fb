"""One estimate from repeated runs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import fdtrc

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.phrases import listed
from daq_sampler.response.estimate import Estimate, InputNoise, widening
from daq_sampler.response.lines import all_lines, nearest
from daq_sampler.response.planar import trace

_FALSE_ALARM_RATE = 0.005
_ROUNDING = 1e-9


def combine(estimates: Sequence[Estimate]) -> Estimate:
    """The weighted mean of repeated runs, with wider error bars where they disagree."""
    _check_alike(estimates)
    return weighted_mean(estimates, widens=True)


def weighted_mean(estimates: Sequence[Estimate], *, widens: bool = False) -> Estimate:
    """The mean of each line over the estimates that have it, weighted by its accuracy in each."""
    lines_hz = all_lines([each.frequencies_hz for each in estimates])
    places = [nearest(lines_hz, each.frequencies_hz) for each in estimates]
    response, covariance, freedom = _stacked(estimates, places, len(lines_hz))
    present = np.isfinite(response)
    response = np.nan_to_num(response)
    weights = _weights(response, covariance, present)
    mean = np.where(present.any(0), np.sum(weights * response, axis=0), np.nan)
    used = weights > 0
    pooled = np.sum(weights[..., None, None] ** 2 * np.where(used[..., None, None], covariance, 0), axis=0)
    # The weights are estimates too, which adds to the variance (Meier, 1953).
    weight_inflation = 1 + 4 * np.sum(weights * (1 - weights) / np.maximum(freedom, 1), axis=0)
    with np.errstate(divide="ignore"):
        pooled_freedom = np.where(
            np.isfinite(trace(pooled)) & used.any(0), 1 / np.sum(weights**2 / np.maximum(freedom, 1), 0), 0
        )
    excess = _excess_scatter(response, mean, covariance, freedom, used) if widens else np.ones(mean.shape)
    plain = all(each.plain for each in estimates)
    growth = weight_inflation * excess * (1 if plain else widening(pooled_freedom))
    shares = [
        (weight * np.sqrt(growth))[:, place] / np.sqrt(1 if each.plain else widening(each.degrees_of_freedom))
        for weight, place, each in zip(weights, places, estimates, strict=True)
    ]
    numbered = list(enumerate(estimates, 1))
    warnings = [replace(w, message=f"Run {number}: {w.message}") for number, each in numbered for w in each.warnings]
    return Estimate(
        frequencies_hz=lines_hz,
        response=mean,
        covariance=pooled * growth[..., None, None],
        degrees_of_freedom=pooled_freedom,
        channels=estimates[0].channels,
        inputs=estimates[0].inputs,
        samples=sum(each.samples for each in estimates),
        origin=estimates[0].origin,
        complete=all(each.complete for each in estimates),
        warnings=(*warnings, *_disagreement(lines_hz, excess)),
        plain=plain,
        nuisance=tuple(term for each in estimates for term in each.nuisance),
        notes=(*(f"Run {n}: {note}" for n, each in numbered for note in each.notes), *_unshared(lines_hz, present)),
        input_noise=_input_noise(estimates, places, shares, mean.shape),
        joint=partial(_joint, estimates, places, shares, len(lines_hz)) if any(e.joint for e in estimates) else None,
    )


def _check_alike(estimates: Sequence[Estimate]) -> None:
    first = estimates[0]
    for number, each in enumerate(estimates, 1):
        for earlier, other in enumerate(estimates[: number - 1], 1):
            if each.response.size and np.array_equal(each.response, other.response, equal_nan=True):
                raise InputError(
                    f"Run {number} gives exactly the result of run {earlier}, so it is a copy and would only make "
                    "the error bars too small. List each run once; in a simulation, change plant.seed."
                )
        units, first_units = ([channel.unit for channel in e.channels] for e in (each, first))
        if (units, each.inputs) != (first_units, first.inputs):
            raise InputError(
                f"Run {number} has channels in {units}, but run 1 in {first_units}. Combine runs of one rig."
            )
        if len({each.origin, first.origin}) > 1 and {each.origin, first.origin} != {"hardware", "imported"}:
            raise InputError(f"Run {number} is {each.origin}, but run 1 is {first.origin}. Combine runs of one kind.")


def _stacked(estimates: Sequence[Estimate], places: Sequence[Ints], lines: int) -> tuple[Complexes, Floats, Floats]:
    """Each run's response, its covariance before any widening, and degrees of freedom. NaN where it lacks a line."""
    shape = (len(estimates), len(estimates[0].response), lines)
    response, covariance, freedom = np.full(shape, np.nan + 0j), np.full((*shape, 2, 2), np.nan), np.zeros(shape)
    for run, (each, place) in enumerate(zip(estimates, places, strict=True)):
        response[run][:, place], freedom[run][:, place] = each.response, each.degrees_of_freedom
        covariance[run][:, place] = each.covariance / (
            1 if each.plain else widening(each.degrees_of_freedom)[..., None, None]
        )
    return response, covariance, freedom


def _weights(response: Complexes, covariance: Floats, present: Bools) -> Floats:
    """A run of unknown accuracy counts only where no run's is known."""
    variances = np.maximum(trace(covariance), np.maximum((_ROUNDING * np.abs(response)) ** 2, 1e-200))
    weights = np.nan_to_num(1 / variances)
    weights = np.where(weights.any(0), weights, present)
    shares: Floats = weights / np.where(weights.any(0), weights.sum(0), 1)
    return shares


def _excess_scatter(response: Complexes, mean: Complexes, covariance: Floats, freedom: Floats, used: Bools) -> Floats:
    """For an output whose runs differ by more than their errors, each line's scatter over that expected; else 1."""
    variances = np.maximum(trace(covariance), np.maximum((_ROUNDING * np.abs(response)) ** 2, 1e-200))
    known = used & np.isfinite(variances)
    differences = np.maximum(known.sum(0) - 1, 0)
    scatter = np.sum(np.where(known, np.abs(response - mean) ** 2 / variances, 0), axis=0) / np.maximum(differences, 1)
    # One degree of freedom for each difference, not two: an error may lie along one direction.
    least = np.where(known, freedom, 1e9).min(0)
    p_values = np.where(differences > 0, fdtrc(np.maximum(differences, 1), least, scatter), 1)
    overall = fdtrc(
        np.maximum(differences.sum(1), 1),
        least.min(1, initial=1e9),
        (scatter * differences).sum(1) / np.maximum(differences.sum(1), 1),
    )
    differs = (p_values.min(1, initial=1) * p_values.size < _FALSE_ALARM_RATE) | (
        overall * len(overall) < _FALSE_ALARM_RATE
    )
    return np.where(differs[:, None], np.maximum(scatter, 1), 1.0)


def _unshared(lines_hz: Floats, present: Bools) -> list[str]:
    alone = int(np.sum(present.any(1).sum(0) == 1))
    if not alone:
        return []
    if alone == len(lines_hz):
        return ["The runs have no line in common, so their lines are listed together and nothing is averaged."]
    return [f"{alone:,} of the {len(lines_hz):,} lines are in one run only, and so are not averaged."]


def _disagreement(lines_hz: Floats, excess: Floats) -> list[DaqWarning]:
    if not (excess > 1).any():
        return []
    worst = excess.max(0)
    where = listed(lines_hz[np.argsort(-worst)][: np.sum(worst > min(4, float(worst.max()) / 2))], 3)
    return [
        DaqWarning(
            "runs-disagree",
            f"The runs differ by up to {np.sqrt(worst.max()):.2g} times their errors, most at {where} Hz. The error "
            "bars are widened to match.",
            "Check that the rig and the amplitudes were the same, or estimate each run by itself.",
        )
    ]


def _input_noise(
    estimates: Sequence[Estimate], places: Sequence[Ints], shares: Sequence[Floats], shape: tuple[int, ...]
) -> InputNoise:
    variance, covariance = np.zeros(shape), np.zeros(shape, np.complex128)
    for each, place, share in zip(estimates, places, shares, strict=True):
        if each.input_noise:
            variance[:, place] += np.nan_to_num(share**2 * each.input_noise.variance)
            covariance[:, place] += np.nan_to_num(share**2 * each.input_noise.covariance)
    return InputNoise(variance, covariance)


def _joint(
    estimates: Sequence[Estimate], places: Sequence[Ints], shares: Sequence[Floats], lines: int, output: int
) -> Floats:
    joint = np.zeros((2 * lines, 2 * lines))
    for each, place, share in zip(estimates, places, shares, strict=True):
        rows, scales = (2 * place[:, None] + np.arange(2)).ravel(), np.repeat(np.nan_to_num(share[output]), 2)
        joint[np.ix_(rows, rows)] += np.nan_to_num(each.joint_covariance(output)) * scales * scales[:, None]
    return joint
