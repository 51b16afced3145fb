"""Whether the input that was picked from a file accounts for its outputs."""

from collections.abc import Sequence

import numpy as np

from daq_sampler.errors import DaqWarning
from daq_sampler.response.estimate import Estimate

_MOST_UNEXPLAINED = 0.5  # of an output's power
_FEWEST_LINES = 20  # for their roughness to mean anything


def unexplained_warnings(estimate: Estimate, unused: Sequence[str]) -> tuple[DaqWarning, ...]:
    """Another input shows beside the lines; or, if it has the same tones, as a G that jumps from line to line."""
    tones = estimate.frequencies_hz > 0
    if not unused or not tones.any():
        return ()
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
    if not shares:
        return ()
    which = ", ".join(f"{100 * share:.0f}% of {name}" for name, share in shares.items())
    return (
        DaqWarning(
            "unexplained-output",
            f"{estimate.channels[0].name} leaves {which} unexplained. If {' or '.join(unused[:4])} "
            "drives the plant too, G cannot be trusted.",
            "Give every input, by repeating --input-column, and an experiment for each.",
        ),
    )
