"""From spectra to the response, for any method and any number of inputs.

At each line the experiments give Y = G U + E, with a column for each. G = Y U+ is the weighted least-squares solution,
which is Y / U for one input and Y inv(U) for as many experiments as inputs. To first order its error is E U+, and each
method states the covariance of E (Pintelon and Schoukens, System Identification: A Frequency Domain Approach, ch. 2).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from daq_sampler.arrays import Complexes, Floats, Ints
from daq_sampler.data.samples import Channel, input_count
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.findings.base import Cause, Finding, InChannel, Unreliable, warnings_of
from daq_sampler.estimation.findings.rounds import RunsDisagree
from daq_sampler.estimation.findings.sampling import UnknownUncertainty
from daq_sampler.estimation.repeated_readings import gain_errors
from daq_sampler.estimation.separation import Inputs
from daq_sampler.estimation.spectra import EquationErrors, Spectra
from daq_sampler.response.combining import one_or_mixed
from daq_sampler.response.disagreement import excess_variance
from daq_sampler.response.estimate import Estimate, InputNoise, widening
from daq_sampler.response.joint import ErrorSource, joint_of
from daq_sampler.response.lines import all_lines, nearest
from daq_sampler.response.planar import circular, covariance_along, multiplied, trace
from daq_sampler.response.record_fit import RecordFit


def plant_response(experiments: Sequence[Spectra]) -> Estimate:
    """Every output over every input, in the first experiment's order."""
    channels = experiments[0].plant_channels
    return ratio(experiments, channels[: input_count(channels)], channels[input_count(channels) :])


def over_first(experiment: Spectra) -> Estimate:
    """Every other channel over the first, which in a round is the input that is driven."""
    return ratio([experiment], experiment.plant_channels[:1], experiment.plant_channels[1:])


@np.errstate(all="ignore")  # what cannot be known comes out as NaN, and the findings say why
def ratio(records: Sequence[Spectra], inputs: Sequence[Channel], outputs: Sequence[Channel]) -> Estimate:
    """One input takes one experiment. Repeats of that are combined as estimates."""
    assert len(inputs) > 1 or len(records) == 1
    experiments = [each for record in records for each in record.experiments][: None if len(inputs) > 1 else 1]
    first, plain = experiments[0], all(each.plain for each in experiments)
    has_offset = first.setup.has_offset and len(inputs) == 1
    solved = [each for each in experiments if _is_solved(each, inputs, outputs)]
    lines_hz = all_lines([np.empty(0), *(np.array(each.setup.frequencies_hz) for each in solved)])
    lines_hz = np.append(0.0, lines_hz) if has_offset and solved else lines_hz
    columns = [_Column.of(each, inputs, outputs, lines_hz, has_offset) for each in solved]

    (sources, source_variances), (sinks, sink_variances) = (
        _stacked(columns, side, len(lines_hz), len(channels)) for side, channels in enumerate((inputs, outputs))
    )
    known, present = Inputs.of(sources, source_variances), np.isfinite(sink_variances) | (sinks != 0)
    inverse = known.inverse(_weights(sink_variances, sinks) * present)
    # The errors depend on G, so they are worked out at a first solution, and then give the weights of the last.
    gains = np.einsum("loe,loei->loi", sinks, inverse)
    errors = [column.errors(gains) for column in columns]
    noise, systematic, freedom, repeating = _stacked_errors(columns, errors, sinks.shape)
    weights = _weights(trace(noise) + trace(systematic), sinks) * present
    inverse = known.inverse(weights)
    gains = np.einsum("loe,loei->loi", sinks, inverse)

    surplus = np.maximum(present.sum(2) - known.is_active.sum(1, keepdims=True), 0) * (len(columns) > 1)
    squares = np.sum(np.abs(sinks - np.einsum("loi,lie->loe", gains, known.phasors)) ** 2 * weights, axis=2)
    excess = np.ones(squares.shape)
    if surplus.any():
        excess = excess_variance(squares.T, surplus.T, np.where(present, freedom, np.inf).min(2).T).T
    pooled_freedom = _pooled_freedom(np.abs(inverse) ** 2 * trace(noise)[..., None], freedom[..., None])
    growth = excess[..., None] * (np.ones(gains.shape) if plain else widening(pooled_freedom))
    covariance = _propagated(inverse, noise) * growth[..., None, None] + _propagated(inverse, systematic)

    is_known = known.is_separate[:, None] & np.isfinite(gains)
    gains, covariance = np.where(is_known, gains, np.nan), np.where(is_known[..., None, None], covariance, np.nan)
    found: list[Finding] = [UnknownUncertainty()] * bool(np.any(is_known & ~np.isfinite(trace(covariance))))
    if solved:
        found += [*known.findings(lines_hz, [each.name for each in inputs]), *RunsDisagree.of(lines_hz, excess.T)]
    nuisance = [term for each in experiments for term in each.record.nuisance]
    nuisance += [term for of_column in errors for each in of_column if each for term in each.nuisance]
    unused = {each.name for each in first.setup.channels} - {each.name for each in (*inputs, *outputs)}
    kept = known.is_separate.any(1)

    def by_row(values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values[kept], 0, 2).reshape(len(outputs) * len(inputs), kept.sum(), *values.shape[3:])

    distortion, coherence = None, _coherence(columns, len(inputs), sinks.shape)[:, kept]
    if repeating is not None:
        distortion = np.sqrt(np.einsum("loei,loe->loi", np.abs(inverse) ** 2, repeating) * growth) / np.abs(gains)
    result = Estimate(
        frequencies_hz=lines_hz[kept],
        response=by_row(gains),
        covariance=by_row(covariance),
        degrees_of_freedom=by_row(np.where(is_known, pooled_freedom, 0.0)),
        channels=(*inputs, *outputs),
        inputs=len(inputs),
        samples=sum(each.samples for each in experiments),
        origin=first.setup.origin,
        complete=all(each.complete for each in experiments),
        warnings=(*warnings_of(found), *_own_warnings(records, dict(zip(solved, errors, strict=True)), unused)),
        plain=plain,
        method=one_or_mixed(each.method for each in experiments),
        excitation=one_or_mixed(each.excitation for each in experiments),
        coherence=coherence if np.isfinite(coherence).any() else None,
        notes=tuple(dict.fromkeys(note for each in experiments for note in each.notes)),
        relative_distortion=None if distortion is None else by_row(distortion),
        record=RecordFit(nuisance=tuple(term for term in nuisance if term.channel not in unused)),
    )
    if len(inputs) > 1:
        return replace(result, row_covariance=_row_covariance(inverse, noise + systematic, covariance)[:, kept])
    return _with_record(result, columns[0], errors[0]) if solved else result


@dataclass(frozen=True, eq=False)
class _Column:
    """One experiment's place in the equation."""

    spectra: Spectra
    channels: tuple[list[int], list[int]]
    """Its own numbers for the inputs, and for the outputs."""
    own: slice
    """Which of its lines take part."""
    places: Ints
    """Where those stand among the lines of all the experiments."""

    @classmethod
    def of(
        cls, spectra: Spectra, inputs: Sequence[Channel], outputs: Sequence[Channel], lines_hz: Floats, has_offset: bool
    ) -> "_Column":
        index, own = spectra.setup.channels.index, slice(0 if has_offset else 1, None)
        places = nearest(lines_hz, np.append(0.0, spectra.setup.frequencies_hz)[own])
        return cls(spectra, ([*map(index, inputs)], [*map(index, outputs)]), own, places)

    def errors(self, gains: Complexes) -> list[EquationErrors | None]:
        """For each output that was solved. `gains` has the shape (lines, outputs, inputs)."""
        spectra, (inputs, outputs), setup = self.spectra, self.channels, self.spectra.setup
        own_gains = np.zeros((len(outputs), len(inputs), len(setup.frequencies_hz) + 1), np.complex128)
        own_gains[..., self.own] = np.moveaxis(gains[self.places], 0, 2)
        # An error in the time of a commanded input turns every line, and no measured input takes it out.
        turns = 2j * np.pi * np.append(0.0, setup.frequencies_hz) * (0 if setup.input_measured else setup.timing_std_s)
        return [
            spectra.equation_errors(output, inputs, row)
            .plus(covariance_along(turns * fit.phasors))
            .plus(circular(np.abs(np.hypot(setup.gain_std, self._lost_to_repeats(output)) * fit.phasors) ** 2))
            if (fit := spectra.record.channels[output])
            else None
            for output, row in zip(outputs, own_gains, strict=True)
        ]

    def _lost_to_repeats(self, output: int) -> Floats:
        setup = self.spectra.setup
        used = [setup.channels[k] for k in (output, *self.channels[0])]
        intervals_s = [
            each.time_s
            for each in self.spectra.findings
            if isinstance(each, Unreliable)
            and each.cause in (Cause.REPEATS, Cause.STEPPED_INPUT)
            and each.channel in used
        ]
        return gain_errors(max(intervals_s, default=0.0), np.append(0.0, setup.frequencies_hz))


def _is_solved(spectra: Spectra, inputs: Sequence[Channel], outputs: Sequence[Channel]) -> bool:
    fits = dict(zip(spectra.setup.channels, spectra.record.channels, strict=True))
    return all(fits[each] for each in inputs) and any(fits[each] for each in outputs)


def _stacked(columns: Sequence[_Column], side: int, lines: int, channels: int) -> tuple[Complexes, Floats]:
    """The phasors and variances of the inputs, or the outputs. They are 0 and NaN where an experiment lacks a line."""
    shape = (lines, channels, max(len(columns), 1))
    phasors, variances = np.zeros(shape, np.complex128), np.full(shape, np.nan)
    for number, each in enumerate(columns):
        own = [part[:, each.own].T for part in each.spectra.lines_of(each.channels[side])]
        phasors[each.places, :, number], variances[each.places, :, number] = own
    return phasors, variances


def _stacked_errors(
    columns: Sequence[_Column], errors: Sequence[Sequence[EquationErrors | None]], shape: tuple[int, ...]
) -> tuple[Floats, Floats, Floats, Floats | None]:
    """The covariances of the noise and of the rest, the degrees of freedom, and the variance that repeats."""
    (noise, systematic), (freedom, repeating) = np.zeros((2, *shape, 2, 2)), np.zeros((2, *shape))
    for number, (column, of_column) in enumerate(zip(columns, errors, strict=True)):
        for output, each in enumerate(of_column):
            if each:
                at, own = (column.places, output, number), column.own
                noise[at], systematic[at] = each.covariance[own], each.systematic[own]
                freedom[at] = each.degrees_of_freedom[own]
                repeating[at] = np.nan if each.repeating is None else each.repeating[own]
    return noise, systematic, freedom, None if not repeating.size or np.isnan(repeating).all() else repeating


def _coherence(columns: Sequence[_Column], inputs: int, shape: tuple[int, ...]) -> Floats:
    """For each row and line, the mean over the experiments that have it."""
    totals, counts = np.zeros((2, shape[1], shape[0]))
    for each in columns:
        for row, output in enumerate(each.channels[1]):
            if (own := each.spectra.coherence(output)) is not None:
                totals[row, each.places] += own[each.own]
                counts[row, each.places] += 1
    return np.repeat(totals / counts, inputs, axis=0)


def _weights(variances: Floats, sinks: Complexes) -> Floats:
    """Experiments count alike at a line where the accuracy of one is unknown."""
    floor = (1e-12 * np.abs(np.nan_to_num(sinks)).max(2, keepdims=True, initial=0)) ** 2 + 1e-200
    is_unknown = np.any(np.isnan(variances) & (sinks != 0), axis=2, keepdims=True)
    return np.where(is_unknown, 1.0, 1 / np.fmax(variances, floor))


def _propagated(inverse: Complexes, covariances: Floats) -> Floats:
    parts = (multiplied(covariances[:, :, e, None], inverse[:, :, e]) for e in range(inverse.shape[2]))
    return sum(parts, np.zeros(1))


def _pooled_freedom(variances: Floats, freedom: Floats) -> Floats:
    """Of a sum over experiments (Welch and Satterthwaite). Rounding keeps a whole number whole."""
    shares = np.where(variances.any(2, keepdims=True), variances, freedom > 0)
    shares = shares / shares.sum(2, keepdims=True)
    return np.asarray(np.nan_to_num(1 / np.sum(shares**2 / np.maximum(freedom, 1), axis=2)).round(6))


def _row_covariance(inverse: Complexes, errors: Floats, covariance: Floats) -> Complexes:
    """E[e e^H] between the inputs of each output, scaled to each entry's own variance."""
    rows = np.einsum("loei,loe,loej->olij", inverse, trace(errors), inverse.conj())
    scales = np.sqrt(trace(covariance).swapaxes(0, 1) / np.maximum(np.einsum("olii->oli", rows).real, 1e-300))
    return np.asarray(rows * scales[..., None] * scales[:, :, None])


def _with_record(result: Estimate, column: _Column, errors: Sequence[EquationErrors | None]) -> Estimate:
    """What one record of one input also gives: its channels, its input's noise and the covariance between lines."""
    spectra, own, ((source,), outputs) = column.spectra, column.own, column.channels
    sources = spectra.lines_of([source])[0][0, own]
    variance, covariance = np.zeros(result.response.shape), np.full(result.response.shape, np.nan + 0j)
    for row, each in enumerate(errors):
        if each:
            scale = result.widening[row] / np.abs(sources) ** 2
            variance[row], covariance[row] = scale * each.input_variance[own], scale * each.with_input[own]
    lines, between = np.arange(len(spectra.setup.frequencies_hz) + 1)[own], None
    if any(each and each.between_lines for each in errors):
        between = partial(_between_lines, errors, result.plain, len(spectra.setup.frequencies_hz) + 1)
    slopes = np.broadcast_to(1 / sources, result.response.shape)
    fits = tuple(spectra.record.channels[k] for k in (source, *outputs))
    return replace(
        result,
        input_noise=InputNoise(variance, covariance) if spectra.setup.input_measured else None,
        joint=joint_of([ErrorSource(between, np.arange(len(errors)), lines, slopes)]),
        record=RecordFit(fits, result.nuisance, spectra.record.clock_error_ppm),
    )


def _between_lines(errors: Sequence[EquationErrors | None], plain: bool, lines: int, row: int) -> Floats:
    if not (each := errors[row]) or not each.between_lines:
        return np.zeros((2 * lines, 2 * lines))
    factors = 1 if plain else widening(each.degrees_of_freedom)[:, None, None]
    return each.between_lines(each.covariance * factors + each.systematic)


def _own_warnings(
    experiments: Sequence[Spectra], errors: dict[Spectra, list[EquationErrors | None]], unused: set[str]
) -> list[DaqWarning]:
    """Of each experiment. Coloured noise, which under feedback is in every channel of them all, is told once."""
    warnings = []
    for number, each in enumerate(experiments, 1):
        found = [*each.findings, *(one for part in errors.get(each, ()) if part for one in part.findings)]
        own = warnings_of(one for one in found if not isinstance(one, InChannel) or one.channel.name not in unused)
        lead = f"Experiment {number}: " * (len(experiments) > 1)
        warnings += [replace(warning, message=lead + warning.message) for warning in (*each.warnings, *own)]
    coloured = [warning for warning in warnings if warning.code == "coloured-noise"]
    if len(experiments) == 1 or len(coloured) < 2:
        return warnings
    message = f"{coloured[0].message} The same holds in {len(coloured) - 1} more channels or experiments."
    return [replace(coloured[0], message=message), *(warning for warning in warnings if warning not in coloured)]
