"""Parametric models of a frequency response.

lines       The errors-in-variables likelihood, whitened by the lines' joint covariance.
problem     The fit at one order, in the orthonormal rational `basis`.
search      The order, by the score of `criterion`: poles are added from `proposals`, then dropped and traded.
delays      The same from several delays, which needs most neighbouring lines under half a turn apart.
scatter     Stretches of lines whose error bars are too small, which compete with modes.
fitting     All of these in turn, on few lines first. `conversion` and `diagnosis` make the user's `Model` of it.
margins     A loop's crossings, from a model of its sensitivity.
"""
