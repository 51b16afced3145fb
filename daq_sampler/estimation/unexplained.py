"""Whether the input that was picked from a file accounts for its outputs."""

from collections.abc import Sequence

import numpy as np

from daq_sampler.estimation.findings.response import UnexplainedOutput
from daq_sampler.response.estimate import Estimate

_MOST_UNEXPLAINED = 0.5  # of an output's power
_FEWEST_LINES = 20  # for their roughness to mean anything


def unexplained_outputs(estimate: Estimate, unused: Sequence[str]) -> list[UnexplainedOutput]:
    """Another input shows beside the lines; or, if it has the same tones, as a G that jumps from line to line."""
    if estimate.coherence is not None:
        best = np.quantile(estimate.coherence, 0.9, axis=1)
        missed = {
            each.name: 1 - share
            for each, share in zip(estimate.channels[1:], best, strict=True)
            if share < 1 - _MOST_UNEXPLAINED
        }
        return [UnexplainedOutput(estimate.channels[0].name, missed, unused)] if missed else []
    tones = estimate.frequencies_hz > 0
    if not unused or not tones.any():
        return []
    shares = {}
    for k, channel in enumerate(estimate.channels[1:]):
        response, source = estimate.response[k, tones], estimate.amplitudes[0, tones]
        on_lines = np.abs(response * source) ** 2 / 2
        stray = [t.amplitude**2 / 2 for t in estimate.nuisance if t.channel == channel.name and t.kind == "tone"]
        beside, rough = sum(stray) + np.nan_to_num(estimate.noise_std[k + 1]) ** 2, 0.0
        if len(response) >= _FEWEST_LINES:
            rough = min(np.sum(np.abs(np.diff(response, 2) * source[1:-1]) ** 2) / 12, on_lines.sum())
        if (share := (beside + rough) / max(beside + on_lines.sum(), 1e-300)) > _MOST_UNEXPLAINED:
            shares[channel.name] = share
    return [UnexplainedOutput(estimate.channels[0].name, shares, unused)] if shares else []
