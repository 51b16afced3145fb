"""The best linear approximation: the mean over rounds with the same tones and amplitudes and other random phases.

Distortion moves each line in a way that depends on the phases, so the scatter of the rounds measures it together with
the noise (Pintelon and Schoukens, System Identification: A Frequency Domain Approach, the robust method).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from daq_sampler.estimation.rounds.played import PlayedRound
from daq_sampler.response.combining import weighted_mean
from daq_sampler.response.estimate import Estimate, widening
from daq_sampler.response.lines import nearest
from daq_sampler.response.planar import circular, trace

_NEIGHBOURS = 7
_NEIGHBOURS_FREEDOM = 6.0  # what their scatter counts for, beside a line's own


def best_linear(repeats: Sequence[Estimate]) -> Estimate:
    """A few rounds tell a line's variance poorly, so it is shrunk towards what its neighbours show.

    Each round's own error bars give the shape of that, and the scatter its size.
    """
    from scipy.ndimage import uniform_filter1d

    shared_hz = reduce(np.intersect1d, [each.frequencies_hz for each in repeats])
    parts = [each.at_lines(np.isin(each.frequencies_hz, shared_hz)) for each in repeats]
    if len(parts) == 1 or not len(shared_hz):
        return parts[-1]
    values, mean = np.array([each.response for each in parts]), weighted_mean(parts)
    scatter, own_freedom = np.var(values, axis=0, ddof=1), 2 * (len(parts) - 1)
    stated = np.mean([trace(each.covariance) / each.widening for each in parts], axis=0) + 1e-200
    if parts[0].input_noise is None:  # the timing of a commanded input may be as wrong in every round
        scatter = np.maximum(scatter, stated)
    ratios = uniform_filter1d(np.nan_to_num(scatter / stated, nan=1.0), _NEIGHBOURS, axis=1)
    freedom = np.full(scatter.shape, own_freedom + _NEIGHBOURS_FREEDOM)
    variances = (own_freedom * scatter + _NEIGHBOURS_FREEDOM * np.abs(ratios) * stated) / freedom / len(parts)
    return replace(
        mean,
        response=values.mean(0),
        covariance=circular(variances if mean.plain else variances * widening(freedom)),
        degrees_of_freedom=freedom,
        input_noise=None,
        joint=None,
    )


def with_distortion(mean: Estimate, repeats: Sequence[PlayedRound], rounds: Sequence[PlayedRound]) -> Estimate:
    """With the part of its error that white noise does not explain.

    At uneven instants distortion passes for noise in the residuals, so the noise is that of the quietest of all rounds.
    """
    stds = np.fmin.reduce([np.concatenate([part.noise_std for part in each.parts]) for each in rounds])
    last, drives = repeats[-1], len(repeats[-1].parts)
    lines = nearest(np.array(last.waveform.frequencies_hz), mean.frequencies_hz)
    # A phasor from N samples has the variance 4 std^2 / N.
    samples = sum(each.parts[0].samples for each in repeats)
    variances = (4 * np.nan_to_num(stds) ** 2 / samples).reshape(drives, -1)
    inputs = last.amplitudes[0].reshape(drives, variances.shape[1], -1)[:, 0, lines]
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = (variances[:, drives:].T[..., None] / np.abs(mean.matrix) ** 2 + variances[:, :1]) / inputs**2
    squares = mean.relative_uncertainty**2 - noise.reshape(mean.response.shape)
    return replace(mean, relative_distortion=np.sqrt(np.maximum(squares, 0)))
