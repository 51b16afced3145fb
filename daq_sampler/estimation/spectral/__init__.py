"""The spectral method: the DFT of whole periods of an evenly sampled record.

Each bin obeys Y(k) = G(k) U(k) + T(k) + D(k) + N(k), with a transient T that is smooth in frequency, distortion D on
the harmonics alone, and noise N (Pintelon and Schoukens, System Identification: A Frequency Domain Approach, ch. 3 and
7). So there are lines; empty harmonics, which show D; and free bins between the harmonics, which show N and T. T is
interpolated by a local rational model (McKelvey and Guérin, 2012). G is never smoothed, so the lines stay nearly
independent. One period of a full grid has no free bins, and is fitted as Y = G U + T over neighbouring lines.

Noise in a peak a few bins wide is underestimated at its top. A lone line on a resonance far narrower than the spacing
looks like hum, and gets a wide error bar.

record          Whether the record is even and periodic, and on which bins.   instants, stated_tones, line_finding, bins
line_spectra    Each channel's lines without the transient; their noise.      gaps, transients, modulation, noise
method          The errors of Y - G U, with the distortion.                   distortion, products, joint
                What was found.                                               steadiness, channel_findings, disturbances

They share `levels`, for the level of a noisy spectrum, and the local rational model: `local_model`, `rational` and
`scatter`. `broadband` applies that model to an input without tones, and `shapes` tells what kind of input it is.
"""
