"""Settling, from an excerpt, on what to fit to one channel."""

import math
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.setup import Hold, Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.channel_fit import error_growth
from daq_sampler.estimation.line_warnings import listed
from daq_sampler.estimation.noise.colour import Colour
from daq_sampler.estimation.noise.colour_fit import CERTAIN, ColourDoubt
from daq_sampler.estimation.noise.local import surrogate_powers
from daq_sampler.estimation.noise.outliers import find_spikes, rounding_floor, spike_warning
from daq_sampler.estimation.nuisance.description import describe
from daq_sampler.estimation.nuisance.hidden import Hidden, hidden_on_lines
from daq_sampler.estimation.nuisance.refinement import linearised
from daq_sampler.estimation.nuisance.regression import LineBasis, Regression
from daq_sampler.estimation.nuisance.search_space import SearchSpace
from daq_sampler.estimation.nuisance.selection import Selected, Selection
from daq_sampler.estimation.nuisance.staircase import commanded_phasors, raw_or_smooth, ripples, staircase_warning
from daq_sampler.estimation.nuisance.terms import Change, Drift, Ripple, Term, Tone
from daq_sampler.estimation.numerics.least_squares import WELL_CONDITIONED, column_squares
from daq_sampler.estimation.numerics.rotations import by_line
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.result import Nuisance
from daq_sampler.estimation.timebase.clock import ClockEvidence
from daq_sampler.estimation.timebase.jitter import timing_error_s
from daq_sampler.estimation.timebase.tones import Multisine, ToneModel

_FALSE_ALARM_RATE = 0.003  # of each kind of finding, in all the channels together
_LEAST_STATED_SHARE = 0.01  # of its power, that the lines must leave of a stated term
_MOST_ROBUST_ROUNDS = 3
_MOST_PLAUSIBLE_TERMS = 8
_SPIKES_THAT_MATTER = 0.2  # their share of the residual's power


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelModel:
    """What to fit to a channel, and its fit to the excerpt."""

    tones: ToneModel
    origin_s: float
    terms: tuple[Term, ...]
    term_scales: Floats
    """What each of the terms' columns is divided by."""
    colour: Colour | None
    coefficients: Floats
    well_conditioned: bool
    error_growth: Floats
    spike_limit: float
    """Readings farther than this from the fit are left out."""
    floor: float
    """Anything smaller may be rounding, and raises no warning."""
    colour_doubt: ColourDoubt | None
    model_doubt: Floats
    """`Selected.doubt` over each line's variance."""
    surrogates: Floats
    """As `surrogate_powers` gives them, for the whole record."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelFindings:
    model: ChannelModel
    simple_model: ChannelModel
    """Without what was found, where that is in doubt. Otherwise `model` itself."""
    lines_change: bool
    clock: ClockEvidence | None
    timing_error_s: float
    hidden: Hidden
    nuisance: tuple[Nuisance, ...]
    model_warnings: tuple[DaqWarning, ...]
    """Of what `model` fits."""
    warnings: tuple[DaqWarning, ...]


@dataclass(frozen=True, eq=False)
class _AmongSpikes:
    selected: Selected
    kept: Bools
    """Which of the channel's usable rows it was selected from."""
    spike_limit: float = math.inf


class Modeller:
    """Models the channels of one excerpt, the input first."""

    def __init__(self, setup: Setup, excerpt: Excerpt, stated: NuisanceSection, *, robust: bool) -> None:
        self._setup, self._excerpt, self._stated, self._robust = setup, excerpt, stated, robust
        self._false_alarm_rate = _FALSE_ALARM_RATE / len(setup.channels)
        self._input: Multisine | None = None

    def examine(
        self, channel: int, plain: Regression, span_s: tuple[float, float], clock_degree: int
    ) -> ChannelFindings:
        """From the channel's `plain` fit. The evidence on the time base goes up to `clock_degree`, which may be 0."""
        name, origin_s = self._setup.channels[channel].name, float(self._excerpt.origins_s[channel])
        if channel == 0 and not self._setup.input_measured:
            self._input = plain.multisine
            model = self._model(channel, plain, _AmongSpikes(Selected.of(plain), np.ones(len(plain.values), np.bool_)))
            return ChannelFindings(
                model=model,
                simple_model=model,
                lines_change=False,
                clock=None,
                timing_error_s=0.0,
                hidden=Hidden.nothing(len(plain.phasors)),
                nuisance=(),
                model_warnings=(),
                warnings=(),
            )
        hold = self._setup.hold and replace(self._setup.hold, edge_s=self._setup.hold.edge_s - origin_s)
        start, left_out = self._start(channel, plain, hold)
        if channel == 0:
            self._input = start.multisine
        space, floor = SearchSpace(start, self._false_alarm_rate), rounding_floor(plain.values)
        found = self._select(Selection(space, ripples(self._source(channel), hold) if hold else ()), start, floor)
        fit, colour, spikes = found.selected.fit, found.selected.colour, int(np.sum(~found.kept))
        steady = [term for term in fit.terms if not isinstance(term, Change)]
        has_changes = len(steady) < len(fit.terms)
        is_in_doubt = bool(colour or spikes) or has_changes or len(steady) > _MOST_PLAUSIBLE_TERMS
        nuisance, model_warnings = describe(fit, space.products, self._setup.channels[channel], floor)
        fit = fit.with_terms(steady) or fit
        white = (fit.on(LineBasis.of(fit.basis.times_s, fit.basis.tones)) or start) if colour else fit
        timing_s = timing_error_s(white, self._false_alarm_rate / 3, floor)
        clock = ClockEvidence.of(fit, span_s, clock_degree) if clock_degree and not spikes else None
        warnings = [left_out, staircase_warning(start, hold, name) if hold else None]
        if spikes and not self._robust:
            # The spikes stay in, and weighting for a colour would only magnify them.
            selected = replace(found.selected, fit=start.with_terms(steady) or start, colour=None)
            found = _AmongSpikes(selected, np.ones(len(found.kept), np.bool_))
            warnings.append(None if timing_s else spike_warning(name, spikes, len(found.kept), left_out=False))
        else:
            found = replace(found, selected=replace(found.selected, fit=fit))
            if colour and colour.evidence > CERTAIN and white.variance > floor**2:
                model_warnings.append(_colour_warning(name, colour.colour))
        model = simple_model = self._model(channel, start, found)
        if is_in_doubt and (colour or len(steady) > len(start.terms)) and not (spikes and self._robust):
            known = start.with_terms([*start.terms, *(term for term in steady if isinstance(term, Ripple))]) or start
            simple_model = self._model(channel, start, _AmongSpikes(Selected.of(known), found.kept))
        return ChannelFindings(
            model=model,
            simple_model=simple_model,
            lines_change=has_changes,
            clock=clock,
            timing_error_s=timing_s,
            hidden=hidden_on_lines(white, self._source(channel) if channel else None, space, floor),
            nuisance=nuisance,
            model_warnings=tuple(model_warnings),
            warnings=tuple(filter(None, warnings)),
        )

    def _model(self, channel: int, start: Regression, found: _AmongSpikes) -> ChannelModel:
        fit, colour = linearised(found.selected.fit), found.selected.colour
        table, root, scales = fit.design()
        rows, tones = self._excerpt.tally.rows, len(fit.basis.tones)
        row_numbers = self._excerpt.row_numbers[self._excerpt.good[:, channel]][found.kept]
        # The fit absorbs less of the whole record's noise than of the excerpt's.
        share_left = max(fit.degrees_of_freedom, 1) / len(table)
        whole_share_left = 1 - (1 - share_left) * len(self._excerpt.row_numbers) / rows
        line_variances = np.sum(by_line(root, tones) ** 2, axis=(1, 2)) * fit.variance
        return ChannelModel(
            tones=fit.basis.tones,
            origin_s=float(self._excerpt.origins_s[channel]),
            terms=fit.terms,
            term_scales=scales,
            colour=fit.basis.colour,
            coefficients=np.concatenate([fit.line_coefficients, fit.coefficients * scales]),
            well_conditioned=bool(np.max(column_squares(root.T) * column_squares(table)) < WELL_CONDITIONED),
            error_growth=error_growth(start.basis.root, tones, len(start.values)),
            spike_limit=found.spike_limit,
            floor=rounding_floor(start.values),
            colour_doubt=colour.doubt() if colour else None,
            model_doubt=found.selected.doubt / np.maximum(line_variances, 1e-300)[:, None, None],
            surrogates=surrogate_powers(table, root, tones, row_numbers, rows) * whole_share_left / share_left,
        )

    def _start(self, channel: int, plain: Regression, hold: Hold | None) -> tuple[Regression, DaqWarning | None]:
        """The fit with all that is known beforehand."""
        if hold:
            command = commanded_phasors(self._setup, float(self._excerpt.origins_s[channel]))
            plain = raw_or_smooth(plain, hold, self._source(channel) if channel else None, command)
        return _with_stated(plain, self._stated)

    def _source(self, channel: int) -> Multisine:
        """The input's tones, smooth, against a channel's origin."""
        assert self._input is not None
        lag_s, tones = self._excerpt.origins_s[channel] - self._excerpt.origins_s[0], self._input.tones
        return Multisine(
            replace(tones, held=None), self._input.phasors * np.exp(2j * np.pi * tones.frequencies_hz * lag_s)
        )

    def _select(self, selection: Selection, start: Regression, floor: float) -> _AmongSpikes:
        """Spikes mislead the selection, so it is made again without them."""
        kept, spike_limit, white = np.ones(len(start.values), np.bool_), math.inf, start
        for rounds_left in reversed(range(_MOST_ROBUST_ROUNDS + 1 if self._robust else 2)):
            selected = selection.run(white)
            if not rounds_left and not self._robust:
                break
            unweighted = white.with_terms(selected.fit.terms) or white
            spikes, limit = find_spikes(unweighted, self._false_alarm_rate, floor)
            if self._robust:
                spike_limit = limit if math.isfinite(limit) else spike_limit
            elif np.sum(unweighted.residual[spikes] ** 2) < _SPIKES_THAT_MATTER * unweighted.rss:
                break
            basis = (
                LineBasis.of(white.basis.times_s[~spikes], white.basis.tones) if rounds_left and spikes.any() else None
            )
            cleaner = Regression(basis, white.values[~spikes]).with_terms(start.terms) if basis else None
            if cleaner is None:
                break
            white, kept[kept] = cleaner, ~spikes
        return _AmongSpikes(selected, kept, spike_limit)


def _with_stated(fit: Regression, stated: NuisanceSection) -> tuple[Regression, DaqWarning | None]:
    """With each stated term that the instants can tell from the lines and from those before it."""
    terms: list[Tone | Drift] = [Tone(f_hz, pinned=True, stated=True) for f_hz in stated.tones_hz]
    terms += [Drift((degree + 1,), fit.basis.span_s, stated=True) for degree in range(stated.drift_order)]
    left_out = []
    for term in terms:
        projected = fit.project_out(term.columns(fit.basis.times_s))
        least_power = np.linalg.eigvalsh(projected.T @ projected)[0]
        is_distinct = least_power > _LEAST_STATED_SHARE * fit.degrees_of_freedom / term.width
        grown = fit.with_terms([*fit.terms, term]) if is_distinct and fit.degrees_of_freedom >= term.width else None
        if grown:
            fit = grown
        else:
            left_out.append(term)
    if not left_out:
        return fit, None
    tones_hz = [term.f_hz for term in left_out if isinstance(term, Tone)]
    what = [f"{listed(tones_hz)} Hz"] * bool(tones_hz) + ["drift"] * (len(tones_hz) < len(left_out))
    return fit, DaqWarning(
        "nuisance-left-out",
        f"The instants cannot tell the stated {' and '.join(what)} from the lines, so it is not fitted and may "
        "be in them.",
        "Move the tones away from it, or take more samples over a longer window.",
    )


def _colour_warning(name: str, colour: Colour) -> DaqWarning:
    return DaqWarning(
        "coloured-noise",
        f"The noise in {name} is not white: about {colour.share:.0%} of its power has a memory of "
        f"{colour.time_s:.2g} s. The fit and its error bars allow for that.",
        "Samples closer together than that add little; a longer window helps more.",
    )
