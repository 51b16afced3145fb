"""The response of a plant with several inputs: G = Y inv(U) at each line, and weighted least squares beyond that."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import gammaincc

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.data.samples import Channel, input_count
from daq_sampler.data.setup import Origin
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.line_warnings import WEAK_INPUT
from daq_sampler.estimation.spectra import Spectra
from daq_sampler.phrases import listed
from daq_sampler.response.estimate import Estimate, widening
from daq_sampler.response.lines import all_lines, nearest
from daq_sampler.response.planar import circular

_ROUNDING = 1e-6  # of an input's largest phasor; files often hold single precision
_FALSE_ALARM_RATE = 1e-3
_SCATTER_LINES, _SCATTER_TO_COUNT = 61, 1.5


def matrix_estimate(
    experiments: Sequence[Spectra], channels: tuple[Channel, ...], *, samples: int, origin: Origin, plain: bool
) -> Estimate:
    inputs, lines_hz = input_count(channels), all_lines([each.frequencies_hz for each in experiments])
    outputs, places = len(channels) - inputs, [nearest(lines_hz, each.frequencies_hz) for each in experiments]
    phasors = np.zeros((len(lines_hz), len(channels), len(experiments)), np.complex128)
    noise = np.zeros(phasors.shape)
    for number, (each, place) in enumerate(zip(experiments, places, strict=True)):
        is_whole = np.isfinite(each.phasors).all(0)
        phasors[place[is_whole], :, number] = each.phasors[:, is_whole].T
        noise[place[is_whole], :, number] = np.nan_to_num(each.variances[:, is_whole].T)
    is_present = np.asarray(phasors.any(1))
    # In units of its noise, each input is of a size with the others, and too small to count if it is under a few.
    floors = _ROUNDING * np.abs(phasors[:, :inputs]).max((0, 2), initial=1e-100)
    scales = np.maximum(np.sqrt(noise[:, :inputs].max(2, initial=0)), floors)
    sources, sinks = phasors[:, :inputs] / scales[..., None], phasors[:, inputs:]
    is_active, is_separate = _separation(sources, is_present)
    sources = sources * is_active[..., None]
    weights = np.broadcast_to(is_present[:, None, :], sinks.shape).astype(np.float64)
    variances, freedom = np.ones(sinks.shape), np.ones(sinks.shape)
    for _ in range(2):  # the weights depend on G
        gains = _least_squares(sources, weights)
        response = np.einsum("loe,loei->loi", sinks, gains)
        for number, (each, place) in enumerate(zip(experiments, places, strict=True)):
            found = each.equation_errors((response / scales[:, None])[place].transpose(1, 2, 0))
            variances[place, :, number], freedom[place, :, number] = (part.T for part in found)
        floor = (1e-12 * np.abs(sinks).max(2, keepdims=True, initial=0)) ** 2 + 1e-200
        variances = np.where(is_present[:, None], np.maximum(variances, floor), 1.0)
        weights = np.where(np.isfinite(variances).all(2, keepdims=True), 1 / variances, 1.0) * is_present[:, None]
    gains = _least_squares(sources, weights) / scales[:, None, None]
    response = np.einsum("loe,loei->loi", sinks, gains)
    covariance = np.einsum("loei,loe,loej->loij", gains, variances, gains.conj())
    shares = np.abs(gains) ** 2 * variances[..., None]
    with np.errstate(divide="ignore", invalid="ignore"):
        pooled_freedom = np.nan_to_num(
            shares.sum(2) ** 2 / np.sum(shares**2 / np.maximum(freedom, 1)[..., None], axis=2)
        )
    residuals = sinks - np.einsum("loi,lie->loe", response * scales[:, None], sources)
    surplus = np.maximum(is_present.sum(1) - is_active.sum(1), 0)
    excess = _excess(np.abs(residuals) ** 2 * weights / widening(np.maximum(freedom, 1)), surplus)
    growth = np.sqrt(excess[:, None] * (np.ones(pooled_freedom.shape) if plain else widening(pooled_freedom)))
    warnings = [*_separation_warnings(lines_hz, channels, is_active, is_separate), *_disagreement(excess)]
    response = np.where(is_separate[:, None], response, np.nan)
    if not plain and all(each.is_periodic for each in experiments):
        scatter = _scatter(lines_hz, response, np.einsum("loii->loi", covariance).real * growth**2)
        growth = growth * np.sqrt(scatter)
        warnings += _distortion(scatter)
    growth = np.where(is_separate[:, None], growth, np.nan)
    covariance = covariance * growth[..., None] * growth[:, :, None]
    kept = is_separate.any(1)

    def by_pair(values: np.ndarray) -> np.ndarray:
        return values[kept].transpose(1, 2, 0).reshape(outputs * inputs, -1)

    return Estimate(
        frequencies_hz=lines_hz[kept],
        response=by_pair(response),
        covariance=circular(by_pair(np.einsum("loii->loi", covariance).real)),
        degrees_of_freedom=by_pair(pooled_freedom),
        channels=channels,
        inputs=inputs,
        samples=samples,
        origin=origin,
        complete=True,
        warnings=(*warnings, *_own_warnings(experiments)),
        plain=plain,
        row_covariance=covariance[kept].transpose(1, 0, 2, 3),
    )


def _separation(sources: Complexes, is_present: Bools) -> tuple[Bools, Bools]:
    """Which inputs stand out from their noise at each line, and which also from every mix of the others."""
    threshold = WEAK_INPUT - 1 + np.sqrt(is_present.sum(1, keepdims=True))
    is_active = np.linalg.norm(sources, axis=2) > threshold
    active = sources * is_active[..., None]
    padded = np.concatenate([active, np.zeros((*active.shape[:2], active.shape[1]))], axis=2)
    directions, sizes, _ = np.linalg.svd(padded, full_matrices=False)
    # One over an input's distance from the span of the others.
    closeness = np.sqrt(np.sum(np.abs(directions) ** 2 / np.maximum(sizes, 1e-3)[:, None] ** 2, axis=2))
    return is_active, is_active & (closeness * threshold < 1)


def _least_squares(sources: Complexes, weights: Floats) -> Complexes:
    """What turns an output's phasors into its row of G, of shape (lines, outputs, experiments, inputs)."""
    roots = np.sqrt(weights / np.maximum(weights.max(2, keepdims=True, initial=0), 1e-300))
    weighted = sources[:, None] * roots[:, :, None]
    sizes = np.linalg.norm(weighted, axis=3, keepdims=True)
    sizes[sizes == 0] = np.inf  # an input that is not there gets no gain
    gains: Complexes = np.linalg.pinv(weighted / sizes, rcond=1e-10) / sizes.swapaxes(2, 3) * roots[..., None]
    return gains


def _excess(squares: Floats, surplus: np.ndarray) -> Floats:
    """For each output, the scatter of surplus experiments over that expected, if that is beyond chance; else 1."""
    totals, count = np.nansum(squares[surplus > 0], axis=(0, 2)), max(int(surplus.sum()), 1)
    return np.where(gammaincc(count, totals / 1.1) < _FALSE_ALARM_RATE, totals / count, 1.0)


def _scatter(lines_hz: Floats, response: Complexes, variances: Floats) -> Floats:
    """Dense lines' roughness over their variance, where it is clearly more: distortion repeats in every period."""
    factors = np.ones(response.shape)
    for output, source in np.ndindex(response.shape[1:]):
        known = np.flatnonzero(np.isfinite(response[:, output, source]) & (variances[:, output, source] > 0))
        steps_hz = np.diff(lines_hz[known])
        if len(known) < 2 * _SCATTER_LINES or np.ptp(steps_hz) > 0.5 * np.median(steps_hz):
            continue
        squares = np.abs(np.diff(response[known, output, source], 4)) ** 2
        expected = np.convolve(variances[known, output, source], np.square([1, 4, 6, 4, 1]), "valid")
        ratios = np.pad(median_filter(squares / expected, _SCATTER_LINES, mode="mirror") / np.log(2), 2, "edge")
        if np.median(ratios) > _SCATTER_TO_COUNT or np.mean(ratios > 2 * _SCATTER_TO_COUNT) > 0.05:
            factors[known, output, source] = np.maximum(ratios, 1)
    return factors


def _distortion(scatter: Floats) -> list[DaqWarning]:
    if not (scatter > 1).any():
        return []
    message = (
        f"Neighbouring lines scatter about {np.sqrt(np.median(scatter[scatter > 1])):.2g} times more than the noise "
        "explains, as they do with distortion or an input that was left out. The error bars allow for that."
    )
    return [DaqWarning("distortion", message, "Lower the amplitudes, or add experiments with other phases.")]


def _disagreement(excess: Floats) -> list[DaqWarning]:
    if not (excess > 1).any():
        return []
    message = f"The experiments differ by {np.sqrt(excess.max()):.2g} times their errors. The error bars are widened."
    return [DaqWarning("runs-disagree", message, "Check that the rig and the amplitudes were the same.")]


def _separation_warnings(
    lines_hz: Floats, channels: Sequence[Channel], is_active: Bools, is_separate: Bools
) -> list[DaqWarning]:
    names, warnings = np.array([channel.name for channel in channels[: is_active.shape[1]]]), []
    if (mixed := is_active & ~is_separate).any():
        where = "any line" if mixed.any(1).all() else f"{listed(lines_hz[mixed.any(1)])} Hz"
        message = (
            f"The experiments cannot tell {', '.join(names[mixed.any(0)])} apart at {where}, so G is unknown there."
        )
        remedy = "Give one experiment for each input, each with another mix of them; or choose one with --input-column."
        warnings.append(DaqWarning("inputs-not-separated", message, remedy))
    if len(lines_hz) and len(silent := names[~is_active.any(0)]):
        message = f"No tone stands out from the noise of {', '.join(silent)}, so that part of G is unknown."
        warnings.append(DaqWarning("inputs-not-separated", message, "Add an experiment that drives it."))
    if (lost := ~is_active.any(1)).any():
        message = f"Every input is lost in its noise at {listed(lines_hz[lost])} Hz, so those lines are left out."
        warnings.append(DaqWarning("weak-input", message, "Check the frequencies; raise those amplitudes."))
    return warnings


def _own_warnings(experiments: Sequence[Spectra]) -> list[DaqWarning]:
    """Coloured noise is allowed for, and under feedback is in every channel of every experiment. It is told once."""
    found = [
        replace(warning, message=f"Experiment {number}: {warning.message}")
        for number, each in enumerate(experiments, 1)
        for warning in each.warnings
    ]
    coloured = [warning for warning in found if warning.code == "coloured-noise"]
    if len(coloured) < 2:
        return found
    message = f"{coloured[0].message} The same holds in {len(coloured) - 1} more channels or experiments."
    return [replace(coloured[0], message=message), *(warning for warning in found if warning not in coloured)]
