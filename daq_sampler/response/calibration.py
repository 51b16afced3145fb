"""Dividing a response by another that was measured independently, on the same lines or on others."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats
from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning, InputError
from daq_sampler.phrases import listed
from daq_sampler.response.estimate import Estimate, InputNoise, widening, with_delay_errors
from daq_sampler.response.interpolation import Interpolation, within
from daq_sampler.response.joint import ErrorSource, joint_of
from daq_sampler.response.planar import circular, multiplied, square_roots, trace
from daq_sampler.response.table import gain_unit, ratio_name
from daq_sampler.thresholds import NEGLIGIBLE

_MOST_TRUSTED = 0.05  # of the error of interpolating; beyond it, a peak may lie between the lines


@dataclass(frozen=True, eq=False)
class _Divisor:
    """One row, at the lines that it divides. Its errors are relative, and not widened for their degrees of freedom."""

    values: Complexes
    covariance: Floats
    degrees_of_freedom: Floats
    tones: Bools
    between: Interpolation
    roots: Floats
    """Each neighbour's part in the error at each of the `tones`, shape (tones, 4, 2, 2)."""


def divided(above: Estimate, below: Estimate, name: str = "") -> Estimate:
    """Lines outside the band of `below`, which has this `name`, are left out."""
    name, rows = name or ratio_name(below, 0), divisor_rows(above.matrix.shape[:2], below)
    if not len(above.frequencies_hz):
        return above
    above, below = (with_delay_errors(each, counted=False) for each in (above, below))
    kept = covered(below, above.frequencies_hz, name)
    warnings = [replace(each, message=f"In the calibration: {each.message}") for each in below.warnings]
    if not kept.all():
        message = f"The calibration does not reach the lines at {listed(above.frequencies_hz[~kept], 3)} Hz."
        warnings.append(DaqWarning("calibration-range", f"{message} They are left out.", "Calibrate a wider band."))
        above = above.at_lines(kept)
    by_row = {row: _divisor(below, row, above.frequencies_hz) for row in set(rows)}
    errors = [(each.between.relative_error, above.frequencies_hz[each.tones]) for each in by_row.values()]
    if len(coarse_hz := np.unique(np.concatenate([f_hz[error > _MOST_TRUSTED] for error, f_hz in errors]))):
        message = (
            f"The calibration's lines are too far apart from {coarse_hz[0]:.4g} to {coarse_hz[-1]:.4g} Hz to show it "
            "between them. The error bars there include a rough allowance."
        )
        warnings.append(DaqWarning("sparse-lines", message, "Calibrate on more lines, or on the same ones."))
    result = _quotient(above, [by_row[row] for row in rows])
    channels = _with_delays(_channels(above, below, rows), above, below, rows)
    result = replace(
        result,
        channels=channels,
        record=above.record if channels == above.channels else None,
        calibration=" and ".join(filter(None, (above.calibration, name))),
        warnings=tuple(dict.fromkeys((*above.warnings, *warnings))),
        notes=(*above.notes, _note(name, below, list(by_row.values()))),
    )
    return with_delay_errors(result)


def divisor_rows(shape: tuple[int, ...], below: Estimate) -> list[int]:
    """For each row of a response with so many outputs and inputs, the row of `below` that divides it."""
    (outputs, inputs), own = shape, below.matrix.shape[:2]
    if own not in ((1, 1), (outputs, 1), shape):
        raise InputError(
            f"calibration: it has {own[0]} outputs and {own[1]} inputs, but the response has {outputs} and {inputs}. "
            "Give one response for all, or one for each output."
        )
    return [row * len(below.response) // (outputs * inputs) for row in range(outputs * inputs)]


def covered(below: Estimate, wanted_hz: Floats, name: str) -> Bools:
    """The lines that some row of `below` reaches. There must be one."""
    kept = np.any([_reach(below, row, wanted_hz) for row in range(len(below.response))], axis=0)
    if not kept[wanted_hz > 0].any():
        lines_hz = below.frequencies_hz
        has = f"lines from {lines_hz[0]:g} to {lines_hz[-1]:g} Hz" if len(lines_hz) else "no lines"
        raise InputError(
            f"calibration: {name} has {has}, and the response from {wanted_hz[0]:g} to {wanted_hz[-1]:g} Hz. "
            "Nothing is extrapolated, so calibrate over the same band."
        )
    return np.asarray(kept)


def _usable(below: Estimate, row: int) -> Bools:
    return np.asarray(np.isfinite(below.response[row]) & (below.response[row] != 0))


def _reach(below: Estimate, row: int, wanted_hz: Floats) -> Bools:
    lines_hz = below.frequencies_hz[_usable(below, row)]
    return np.asarray(within(lines_hz[lines_hz > 0], wanted_hz) | ((wanted_hz == 0) & (0 in lines_hz)))


def _divisor(below: Estimate, row: int, wanted_hz: Floats) -> _Divisor:
    usable, reached = _usable(below, row), _reach(below, row, wanted_hz)
    lines_hz, own = below.frequencies_hz[usable], below.response[row, usable]
    relative = multiplied(below.covariance[row, usable] / below.widening[row, usable, None, None], 1 / own)
    own_freedom = below.degrees_of_freedom[row, usable]
    if not np.isfinite(relative).any():  # it states no uncertainty, and is taken as exact
        relative, own_freedom = np.zeros(relative.shape), np.full(len(own), np.inf)
    first, tones = int(0 in lines_hz), reached & (wanted_hz > 0)
    if len(own) == first:
        raise InputError(f"calibration: {ratio_name(below, row)} has no response at any tone. Measure it again.")
    between = Interpolation.of(lines_hz[first:], own[first:], wanted_hz[tones])
    # Neighbours may share their errors, so no credit is taken for averaging them.
    weights = between.weights / np.minimum(np.linalg.norm(between.weights, axis=1, keepdims=True), 1)
    counts = np.abs(weights) > NEGLIGIBLE**2
    roots = np.where(counts[..., None, None], square_roots(relative[first:])[between.neighbours], 0)
    roots *= weights[..., None, None]
    values, freedom = np.full(len(wanted_hz), np.nan + 0j), np.zeros(len(wanted_hz))
    covariance = np.full((len(wanted_hz), 2, 2), np.nan)
    values[tones], covariance[tones] = between.values, (roots @ roots).sum(1) + circular(between.relative_error**2)
    freedom[tones] = np.where(counts, own_freedom[first:][between.neighbours], np.inf).min(1)
    if (steady := reached & ~tones).any():
        values[steady], covariance[steady], freedom[steady] = own[0], relative[0], own_freedom[0]
    return _Divisor(values, covariance, freedom, tones, between, roots)


@np.errstate(divide="ignore", invalid="ignore")
def _quotient(above: Estimate, divisors: list[_Divisor]) -> Estimate:
    slopes = 1 / np.array([each.values for each in divisors])
    values = above.response * slopes
    own = multiplied(above.covariance / above.widening[..., None, None], slopes)
    added = multiplied(np.array([each.covariance for each in divisors]), values)
    # Welch and Satterthwaite
    share = np.nan_to_num(trace(added) / (trace(own) + trace(added)))
    of_divisor = np.array([each.degrees_of_freedom for each in divisors])
    freedom = np.nan_to_num(1 / ((1 - share) ** 2 / above.degrees_of_freedom + share**2 / of_divisor), posinf=np.inf)
    growth = np.ones(values.shape) if above.plain else widening(freedom)
    rows, lines = map(np.arange, values.shape)
    sources = [
        ErrorSource(above.joint, rows, lines, slopes * np.sqrt(growth / above.widening)),
        ErrorSource(partial(_shared_errors, divisors), rows, lines, values * np.sqrt(growth)),
    ]
    noise = above.input_noise
    return replace(
        above,
        response=values,
        covariance=(own + added) * growth[..., None, None],
        degrees_of_freedom=freedom,
        row_covariance=None,
        input_noise=noise and InputNoise(noise.variance, noise.covariance * slopes),
        joint=joint_of(sources if any(map(_shares_errors, divisors)) else sources[:1]),
    )


def _shares_errors(divisor: _Divisor) -> bool:
    return bool(np.any(np.abs(divisor.between.weights).max(1) < 0.99))


def _shared_errors(divisors: list[_Divisor], row: int) -> Floats:
    """Lines between the same lines of the divisor share its noise, and the error of interpolating it."""
    divisor = divisors[row]
    between, lines = divisor.between, np.flatnonzero(divisor.tones)
    sources, places = np.unique(np.c_[between.neighbours, -1 - between.gaps], return_inverse=True)
    parts = np.concatenate([divisor.roots, square_roots(circular(between.relative_error**2))[:, None]], axis=1)
    root = np.zeros((len(divisor.tones), len(sources), 2, 2))
    np.add.at(root, (lines[:, None], places.reshape(parts.shape[:2])), np.nan_to_num(parts))
    flat = root.transpose(0, 2, 1, 3).reshape(2 * len(root), -1)
    return flat @ flat.T


def _channels(above: Estimate, below: Estimate, rows: list[int]) -> tuple[Channel, ...]:
    """Volts over a sensor's volts for each pascal are pascals."""
    outputs = []
    for output, row in zip(above.channels[above.inputs :], rows[:: above.inputs], strict=True):
        sink, source = (channel.unit for channel in below.pair(row))
        if sink != source and sink and source and output.unit:
            output = replace(output, unit=source if output.unit == sink else f"{output.unit}/({gain_unit(below, row)})")
        outputs.append(output)
    return (*above.channels[: above.inputs], *outputs)


def _with_delays(
    channels: tuple[Channel, ...], above: Estimate, below: Estimate, rows: list[int]
) -> tuple[Channel, ...]:
    """Uncertain delays that both state alike are taken as those of one rig, and cancel. Any others add."""
    own, theirs = (
        np.array([math.hypot(*(channel.delay_std_s for channel in each.pair(row))) for row in its_rows])
        for each, its_rows in ((above, range(len(rows))), (below, rows))
    )
    if np.isfinite(own).all() and np.allclose(own, theirs, atol=0):
        return tuple(replace(channel, delay_std_s=0.0) for channel in channels)
    added_s = [0.0] * above.inputs + theirs.reshape(-1, above.inputs).max(1).tolist()
    return tuple(
        replace(channel, delay_std_s=math.hypot(channel.delay_std_s, std_s))
        for channel, std_s in zip(channels, added_s, strict=True)
    )


def _note(name: str, below: Estimate, divisors: list[_Divisor]) -> str:
    note = f"Calibrated: divided by {name}"
    if not np.isfinite(below.covariance).any():
        note += ", which states no uncertainty and is taken as exact"
    worst = max(each.between.relative_error.max(initial=0) for each in divisors)
    if worst > NEGLIGIBLE:
        note += f". Interpolating it adds an error of up to {float(f'{100 * worst:.2g}'):g}%"
    return f"{note}."
