"""The weighted mean of responses that were measured independently."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daq_sampler.arrays import Bools, Complexes, Floats, Ints
from daq_sampler.response.disagreement import excess_variance
from daq_sampler.response.estimate import Estimate, InputNoise, widening
from daq_sampler.response.joint import ErrorSource, joint_of
from daq_sampler.response.lines import all_lines, nearest
from daq_sampler.response.planar import trace
from daq_sampler.response.record_fit import RecordFit
from daq_sampler.thresholds import ROUNDING


def weighted_mean(estimates: Sequence[Estimate]) -> Estimate:
    return Repeats(estimates).mean()


def one_or_mixed(names: Iterable[str | None]) -> str | None:
    first, *others = set(names)
    return "mixed" if others else first


@dataclass(frozen=True, eq=False)
class Repeats:
    """Estimates of one rig, on the lines of them all. Arrays have the shape (repeats, rows, lines)."""

    estimates: Sequence[Estimate]

    @cached_property
    def lines_hz(self) -> Floats:
        return all_lines([each.frequencies_hz for each in self.estimates])

    @cached_property
    def present(self) -> Bools:
        return np.isfinite(self._response)

    def excess_variance(self) -> Floats:
        """The factor on each line's variance that their disagreement asks for."""
        known = (self._weights > 0) & np.isfinite(self._variances)
        squares = np.where(known, np.abs(self._response - self._mean) ** 2 / self._variances, 0).sum(0)
        return excess_variance(squares, known.sum(0) - 1, np.where(known, self._freedom, np.inf).min(0))

    def mean(self, excess: Floats | float = 1.0) -> Estimate:
        """Each line is weighted by its accuracy in each repeat. It has no warnings or notes."""
        weights, freedom, first = self._weights, np.maximum(self._freedom, 1), self.estimates[0]
        used, plain = weights > 0, all(each.plain for each in self.estimates)
        pooled = np.sum(weights[..., None, None] ** 2 * np.where(used[..., None, None], self._covariance, 0), axis=0)
        with np.errstate(divide="ignore"):
            pooled_freedom = np.where(np.isfinite(trace(pooled)) & used.any(0), 1 / np.sum(weights**2 / freedom, 0), 0)
        # The weights are estimates too, which adds to the variance (Meier, 1953).
        growth = (1 + 4 * np.sum(weights * (1 - weights) / freedom, axis=0)) * excess
        growth = growth if plain else growth * widening(pooled_freedom)
        slopes = np.nan_to_num(weights * np.sqrt(growth / self._spread([each.widening for each in self.estimates])))
        sources = [
            ErrorSource(each.joint, np.arange(len(slope)), nearest(each.frequencies_hz, self.lines_hz), slope)
            for each, slope in zip(self.estimates, slopes, strict=True)
            if len(each.frequencies_hz)
        ]
        return Estimate(
            frequencies_hz=self.lines_hz,
            response=self._mean,
            covariance=pooled * growth[..., None, None],
            degrees_of_freedom=pooled_freedom,
            channels=tuple(
                replace(alike[0], delay_std_s=max(channel.delay_std_s for channel in alike))
                for alike in zip(*(each.channels for each in self.estimates), strict=True)
            ),
            inputs=first.inputs,
            samples=sum(each.samples for each in self.estimates),
            origin=first.origin,
            complete=all(each.complete for each in self.estimates),
            plain=plain,
            method=one_or_mixed(each.method for each in self.estimates),
            excitation=one_or_mixed(each.excitation for each in self.estimates),
            coherence=self._coherence(),
            input_noise=self._input_noise(slopes),
            joint=joint_of(sources),
            record=RecordFit(nuisance=tuple(term for each in self.estimates for term in each.nuisance)),
        )

    def _spread(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """An array of each repeat, with NaN at the lines that it lacks."""
        shape = (len(parts), len(parts[0]), len(self.lines_hz), *parts[0].shape[2:])
        spread = np.full(shape, np.nan, np.result_type(*parts, float))
        for row, part, places in zip(spread, parts, self._places, strict=True):
            row[:, places] = part
        return spread

    @cached_property
    def _places(self) -> list[Ints]:
        return [nearest(self.lines_hz, each.frequencies_hz) for each in self.estimates]

    @cached_property
    def _response(self) -> Complexes:
        return self._spread([each.response for each in self.estimates])

    @cached_property
    def _covariance(self) -> Floats:
        """Before any widening."""
        return self._spread([each.covariance / each.widening[..., None, None] for each in self.estimates])

    @cached_property
    def _freedom(self) -> Floats:
        return np.asarray(
            np.nan_to_num(self._spread([each.degrees_of_freedom for each in self.estimates]), posinf=1e12)
        )

    @cached_property
    def _variances(self) -> Floats:
        return np.asarray(np.maximum(trace(self._covariance), (ROUNDING * np.abs(self._response)) ** 2 + 1e-200))

    @cached_property
    def _weights(self) -> Floats:
        """They add up to 1. A repeat of unknown accuracy counts only where no repeat's is known."""
        weights = np.nan_to_num(1 / self._variances)
        weights = np.where(weights.any(0), weights, self.present)
        return np.asarray(weights / np.where(weights.any(0), weights.sum(0), 1))

    @cached_property
    def _mean(self) -> Complexes:
        return np.where(self.present.any(0), np.sum(self._weights * np.nan_to_num(self._response), axis=0), np.nan)

    def _coherence(self) -> Floats | None:
        """The mean of those that have one, by their weights."""
        if all(each.coherence is None for each in self.estimates):
            return None
        own = self._spread(
            [np.nan * each.response.real if each.coherence is None else each.coherence for each in self.estimates]
        )
        weights = self._weights * np.isfinite(own)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(weights * own, axis=0) / weights.sum(0))

    def _input_noise(self, slopes: Floats) -> InputNoise:
        noises = [each.input_noise or InputNoise(0 * each.response.real, 0 * each.response) for each in self.estimates]
        parts = [each.variance for each in noises], [each.covariance for each in noises]
        return InputNoise(*(np.nansum(slopes**2 * self._spread(part), axis=0) for part in parts))
