"""From samples to a frequency response, in one pipeline.

excitation  Recognises an input whose tones are not given.
prepare     Flags clipped readings, counts lost ones, evens rounded stamps and looks for whole periods.
methods     Chooses `tones` or `spectral` from how the record was taken.
spectra     What either gives: each channel's lines, the errors of Y - G U, and `findings`.
ratio       Solves for G and its covariance, and turns the findings into warnings.

`pipeline` goes from `prepare` to `spectra`. `repeats` averages runs, and `rounds` the rounds of a measurement.
"""
