"""What a view or a callback is shown of a run in progress."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from daq_sampler.data.samples import Samples
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.modelling.transfer_function import Model
from daq_sampler.response.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Progress:
    """The state of a whole measurement."""

    round: int
    purpose: str
    """What this round is for, in a sentence."""
    rig_time_s: float
    """Of the rounds before it."""
    estimate: Estimate | None
    """The lines of all the rounds, with the live ones of this. None until there are any."""
    models: tuple[Model, ...]
    """One for each output, from the rounds before it. Empty while none explains the lines."""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state of a run. Its size does not grow with the run, and all that it counts is on disk."""

    path: Path
    setup: Setup
    state: Literal["settling", "sampling", "ended"]
    elapsed_s: float
    """Wall-clock time since the output started."""
    stored: int
    scheduled: int
    estimate: Estimate
    """Plain least squares, with error bars widened to agree with the full analysis. It may lag behind `stored`."""
    recent: Samples
    """The last samples that the estimator has been given, at most 2,000."""
    warnings: tuple[DaqWarning, ...]
    """Of the run and of the estimate."""
    measurement: Progress | None = None
    """For a round of `measure`."""
