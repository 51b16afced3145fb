"""Warnings that the plain and the default estimate share, and so also come during a run."""

from collections.abc import Sequence

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.numerics.least_squares import undetermined
from daq_sampler.estimation.tones.model.channel_fit import ChannelFit
from daq_sampler.phrases import listed

_ILL_CONDITIONED = 20.0  # times the error that well-spread instants would give
WEAK_INPUT = 5.0  # times its own error; below this Y/U is far from Gaussian
_ROUNDING = 1e-9


def unreliable(what: str, reason: str, remedy: str) -> DaqWarning:
    """For a result that may be far outside its error bars."""
    return DaqWarning("unreliable", f"{what} cannot be trusted: {reason}.", remedy)


def unsolved_warning(setup: Setup, taken: int, channel: int, rows: int, columns: Floats) -> DaqWarning:
    """Why a channel with `rows` usable of those `taken` has no fit. `columns` stands for its table of tones."""
    tones, name = len(setup.frequencies_hz), setup.channels[channel].name
    if rows <= 2 * tones:
        return DaqWarning(
            "too-few-samples",
            f"{name} has {rows:,} usable samples, and {tones:,} tones need at least {2 * tones + 1:,}.",
            "The others were clipped or missed: mend that first."
            if taken > 2 * tones
            else "Take more samples, or use fewer tones.",
        )
    lost = np.insert(undetermined(columns), 1, False).reshape(-1, 2).any(1)
    lost_hz = np.append(0.0, setup.frequencies_hz)[lost]
    what = "cannot be told apart" if len(lost_hz) > 1 else "cannot be told from its own alias"
    return DaqWarning(
        "ill-conditioned",
        f"At the instants of {name}, {listed(lost_hz)} Hz {what}.",
        "Use a longer window or irregular instants, or move a tone.",
    )


def conditioning_warnings(setup: Setup, solved: Sequence[ChannelFit]) -> list[DaqWarning]:
    warnings = []
    if any(fit.degrees_of_freedom.min() == 0 for fit in solved):
        message = "There are only as many samples as unknowns, so the uncertainty is unknown."
        warnings.append(DaqWarning("unknown-uncertainty", message, "Take more samples."))
    growth = np.max([fit.error_growth for fit in solved], axis=0)
    if growth.max() > _ILL_CONDITIONED:
        tones = listed(np.array(setup.frequencies_hz)[growth > _ILL_CONDITIONED])
        warnings.append(
            DaqWarning(
                "ill-conditioned",
                f"The instants barely resolve {tones} Hz: errors are up to {growth.max():.3g} times those of "
                "well-separated tones.",
                "Use a longer window or a designed schedule, or move the tones apart.",
            )
        )
    return warnings


def input_warnings(setup: Setup, source: ChannelFit) -> list[DaqWarning]:
    sizes = np.abs(source.phasors)
    weak = sizes <= np.fmax(WEAK_INPUT * source.error_rms, _ROUNDING * sizes.max())
    weak[0] &= setup.has_offset
    if not weak.any():
        return []
    tones = listed(np.append(0.0, setup.frequencies_hz)[weak])
    return [
        DaqWarning(
            "weak-input",
            f"The input is lost in its noise at {tones} Hz, so G and its uncertainty cannot be trusted there.",
            "Check the wiring and the frequencies; raise those amplitudes or take more samples.",
        )
    ]
