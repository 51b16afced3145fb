"""The short path for evenly sampled, periodic records. docs/periodic.md has the method.

Each step, with the modules under it:

record      Is the record even and periodic, and on which DFT bins?    instants, stated_tones, line_finding, bins
spectra     Each channel's lines without the transient; their noise.   gaps, transients, modulation, noise
response    G = Y/U, with its total scatter.                           distortion, products, joint
findings    What to warn of.                                           channel_findings, disturbances

They share `levels`, for the level of a noisy spectrum, and the local rational model: `local_model`, `rational` and
`scatter`.
"""

from daq_sampler.estimation.periodic.record import PeriodicRecord, find_periodic
from daq_sampler.estimation.periodic.response import periodic_estimate, steady_estimate
from daq_sampler.estimation.periodic.spectra import LineSpectra, line_spectra

__all__ = ["LineSpectra", "PeriodicRecord", "find_periodic", "line_spectra", "periodic_estimate", "steady_estimate"]
