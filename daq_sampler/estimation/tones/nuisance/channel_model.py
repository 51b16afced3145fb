"""What to fit to all of a channel's samples, as settled on an excerpt."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.estimation.numerics.least_squares import WELL_CONDITIONED, column_squares
from daq_sampler.estimation.numerics.rotations import by_line
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.tones.model.channel_fit import error_growth
from daq_sampler.estimation.tones.model.colour import Colour
from daq_sampler.estimation.tones.model.multisine import ToneModel
from daq_sampler.estimation.tones.model.regression import Regression
from daq_sampler.estimation.tones.model.terms import Term
from daq_sampler.estimation.tones.noise.colour_fit import ColourUncertainty
from daq_sampler.estimation.tones.noise.local import surrogate_powers
from daq_sampler.estimation.tones.noise.outliers import rounding_floor
from daq_sampler.estimation.tones.nuisance.refinement import linearised
from daq_sampler.estimation.tones.nuisance.selection import Selected

_SMOOTH = 0.25  # the correlation of neighbours


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelModel:
    tones: ToneModel
    origin_s: float
    span_s: tuple[float, float]
    """From the origin."""
    terms: tuple[Term, ...]
    term_scales: Floats
    """What each of the terms' columns is divided by."""
    colour: Colour | None
    noise_is_smoother: bool
    """Than the colour can be, so that it is not white even when weighted."""
    coefficients: Floats
    """Of the fit to the excerpt."""
    well_conditioned: bool
    error_growth: Floats
    spike_limit: float
    """Readings farther than this from that fit are left out."""
    floor: float
    """Anything smaller may be rounding, and raises no warning."""
    colour_uncertainty: ColourUncertainty | None
    model_covariance: Floats
    """`Selected.model_covariance` over each line's variance."""
    surrogates: Floats
    """As `surrogate_powers` gives them, for the whole record."""

    @classmethod
    def of(
        cls,
        excerpt: Excerpt,
        channel: int,
        start: Regression,
        selected: Selected,
        spike_limit: float = math.inf,
    ) -> Self:
        """`start` is the fit before the selection."""
        fit = linearised(selected.fit)
        table, root, scales = fit.design()
        rows, tones = excerpt.all_rows, len(fit.basis.tones)
        # The fit absorbs less of the whole record's noise than of the excerpt's.
        share_left = max(fit.degrees_of_freedom, 1) / len(table)
        whole_share_left = 1 - (1 - share_left) * len(excerpt.samples) / rows
        line_variances = np.sum(by_line(root, tones) ** 2, axis=(1, 2)) * fit.variance
        surrogates = surrogate_powers(table, root, tones, fit.basis.times_s, start.basis.span_s)
        return cls(
            tones=fit.basis.tones,
            origin_s=float(excerpt.origins_s[channel]),
            span_s=start.basis.span_s,
            terms=fit.terms,
            term_scales=scales,
            colour=fit.basis.colour,
            noise_is_smoother=bool(fit.basis.colour and fit.residual[1:] @ fit.residual[:-1] > _SMOOTH * fit.rss),
            coefficients=np.concatenate([fit.line_coefficients, fit.coefficients * scales]),
            well_conditioned=bool(np.max(column_squares(root.T) * column_squares(table)) < WELL_CONDITIONED),
            error_growth=error_growth(start.basis.root, tones, len(start.values)),
            spike_limit=spike_limit,
            floor=rounding_floor(start.values),
            colour_uncertainty=selected.colour.uncertainty() if selected.colour else None,
            model_covariance=selected.model_covariance / np.maximum(line_variances, 1e-300)[:, None, None],
            surrogates=surrogates * whole_share_left / share_left,
        )
