"""From samples to a frequency response.

`plain` is the paper's estimator. `default` hands even, periodic records to `periodic`, and all others to `general`:

timebase        The rate and wander of the sampler's clock, from the input; rounded stamps; jitter.
examination     What else each channel holds, by stepwise selection on an excerpt in memory (`nuisance`, `noise`).
whole_record    Two passes over all the samples: the fit, and what it leaves.
error_bars      The fit's own errors, held against the noise around each line, parts of the record and rival models.
fallback        The simple model in place of the selected one, where its variance is clearly smaller.

Memory does not grow with the record, and the result does not depend on how it was cut into blocks. What is too weak to
show in the excerpt counts as noise. Evidence is twice the logarithm of a likelihood ratio, and each threshold is the
evidence that noise alone reaches at a stated false-alarm rate, over all the places tried.

`combining` averages repeated runs, `pooling` the rounds of a measurement, and `matrix` solves for several inputs.
"""
