"""The statistical thresholds, each with its meaning.

A rate is the chance that noise alone passes a test, over all the places tried. It is chosen by what a mistake costs.
Evidence is twice the logarithm of a likelihood ratio, so under noise alone it follows chi-square.
"""

import math

REGION_95 = -2 * math.log(0.05)
"""The 95% point of chi-square with two degrees of freedom, 5.991: the squared radius of a line's region."""

FALSE_WIDENING_RATE = 0.025
"""For a test that only has a line's noise measured closer to it. A mistake costs some degrees of freedom."""
FALSE_FINDING_RATE = 0.003
"""For each kind of thing that is looked for in a record, such as hum or drift. A mistake costs a false warning."""
FALSE_ALARM_RATE = 0.001
"""For a test that changes how a whole record is read: its clock, its stamps, its transient, its agreement."""
FALSE_LOSS_RATE = 0.0001
"""For a test whose mistake loses data: a round that is dropped, or a false line that changes the period."""

POOR_FIT_RATE = 0.01
"""That a right model is called a poor fit, or is given one more pole or zero."""
FALSE_MODE_RATE = 0.001
"""That noise alone buys a model a mode, at any line."""

POSSIBLE_COLOUR = 5.0
"""Evidence from which a fit is weighted for coloured noise. White noise gives it about one time in 30."""
CERTAIN_COLOUR = 13.0
"""Evidence from which that is warned of. White noise gives it less than one time in 1,000."""
THREE_SIGMA = 9.0
"""Evidence that settles a choice between two models with as many unknowns."""
FOUR_SIGMA = 16.0
"""Evidence that moves a frequency which was known beforehand."""

WEAK_INPUT = 5.0
"""An input's amplitude over its own error, below which Y/U is far from Gaussian."""
MOST_GAUSSIAN_UNCERTAINTY = 0.3
"""The relative uncertainty up to which a line is compared, shown live or planned by."""
VARIANCE_MARGIN = 1.3
"""By how much a stated variance may be too small before a difference counts as a disagreement."""

FEWEST_TO_SELECT = 8
"""Degrees of freedom that a search for further terms always leaves to the noise."""
FEWEST_TO_TEST = 14
"""Degrees of freedom that a test of the residual's shape needs, for spikes or for jitter."""
FEWEST_TO_TRUST = 20
"""Degrees of freedom behind an error bar. With fewer, a line is 6 standard errors off over one time in 100,000."""
FEWEST_FOR_SPECTRUM = 30
"""Degrees of freedom with which a residual's power can be told by frequency."""

ENOUGH_LINES = 16
"""For lines to check each other. With fewer, a few modes can scatter them as much as distortion does."""

NEGLIGIBLE = 1e-4
"""The share of a channel's signal under which nothing is warned of, as a file's digits may leave it."""
ROUNDING = 1e-9
"""No line is believed to more than this share of its size."""
