"""An estimated frequency response."""

from dataclasses import dataclass

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.errors import DaqWarning
from daq_sampler.recording import Origin
from daq_sampler.samples import Channel


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """G = Y/U at each line, with x(t) = Re(X exp(+j 2 pi f t))."""

    frequencies_hz: Floats
    """The lines, rising; the first is 0 when the input has an offset. Empty until the tones can be solved for."""
    response: Complexes
    """Shape (outputs, lines)."""
    covariance: Floats
    """Of (re, im), shape (outputs, lines, 2, 2). NaN where it is unknown."""
    degrees_of_freedom: Floats
    """Behind each covariance, shape (outputs, lines)."""
    channels: tuple[Channel, ...]
    samples: int
    origin: Origin
    complete: bool
    warnings: tuple[DaqWarning, ...] = ()
