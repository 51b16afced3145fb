"""The tones method: least squares at any instants.

Each channel is x(t) = c + sum over k of Re(X_k exp(j 2 pi f_k t)) + further terms + noise. `plain` fits that with no
further terms and white noise, as Dozzi, Oomen and González (2026) do. Irregular instants spread whatever is left out
over every line, so `method` goes on:

timebase        The rate and wander of the sampler's clock, by Gauss-Newton steps on the input.
examination     Each channel's further terms (`nuisance`) and noise colour (`noise`), by stepwise likelihood-ratio
                tests on an excerpt in memory. What is too weak to show there counts as noise.
whole_record    Generalised least squares on all the samples, in two passes: the fit, and what it leaves.
equation        The errors of Y - G U that follow from the fits.
error_bars      Those errors, held against the noise around each line.
systematic      Errors that more samples would not shrink.

Memory does not grow with the record, and the result does not depend on how it was cut into blocks.
"""
