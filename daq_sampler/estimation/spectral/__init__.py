"""The short path for evenly sampled, periodic records.

The DFT of whole periods has lines; empty harmonics, which hold distortion; and free bins between the harmonics, which
hold only noise and the transient. The transient is interpolated from the free bins. G is never smoothed, so the lines
stay nearly independent. One period of a full grid has no free bins, and is fitted as Y = G U + T over neighbours.

Noise in a peak a few bins wide is underestimated at its top. A lone line on a resonance far narrower than the spacing
looks like hum, and gets a wide error bar.

Each step, with the modules under it:

record      Is the record even and periodic, and on which DFT bins?    instants, stated_tones, line_finding, bins
spectra     Each channel's lines without the transient; their noise.   gaps, transients, modulation, noise
response    G = Y/U, with its total scatter.                           distortion, products, joint
findings    What to warn of.                                           channel_findings, disturbances

They share `levels`, for the level of a noisy spectrum, and the local rational model: `local_model`, `rational` and
`scatter`.
"""

from daq_sampler.estimation.spectral.record import PeriodicRecord, find_periodic
from daq_sampler.estimation.spectral.response import periodic_estimate, steady_estimate
from daq_sampler.estimation.spectral.spectra import LineSpectra, line_spectra

__all__ = ["LineSpectra", "PeriodicRecord", "find_periodic", "line_spectra", "periodic_estimate", "steady_estimate"]
