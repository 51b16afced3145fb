"""The short path for evenly sampled, periodic records. docs/periodic.md has the method.

record:     instants, stated_tones, line_finding   is the record even and periodic, and on which DFT bins?
spectra:    gaps, transients, noise, modulation    each channel's lines without transient, and their noise
response:   distortion, disturbances, findings     G = Y/U, its total scatter, and what to warn of
numerics:   bins, local_model, levels
"""

from daq_sampler.estimation.periodic.record import PeriodicRecord, find_periodic
from daq_sampler.estimation.periodic.response import periodic_estimate, steady_estimate
from daq_sampler.estimation.periodic.spectra import LineSpectra, line_spectra

__all__ = ["LineSpectra", "PeriodicRecord", "find_periodic", "line_spectra", "periodic_estimate", "steady_estimate"]
