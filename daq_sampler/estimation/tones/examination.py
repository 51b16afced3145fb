"""Examining one channel of an excerpt: its nuisance, its noise and its timing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from daq_sampler.arrays import Complexes, Floats
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.setup import Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.line_warnings import unreliable
from daq_sampler.estimation.numerics.rotations import as_phasors
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.tones.model.colour import Colour
from daq_sampler.estimation.tones.model.multisine import Multisine
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.model.terms import Change, Ripple
from daq_sampler.estimation.tones.noise.colour_fit import CERTAIN
from daq_sampler.estimation.tones.noise.outliers import rounding_floor, spike_warning
from daq_sampler.estimation.tones.nuisance.among_spikes import AmongSpikes, select_among_spikes, select_robustly
from daq_sampler.estimation.tones.nuisance.channel_model import ChannelModel
from daq_sampler.estimation.tones.nuisance.description import describe
from daq_sampler.estimation.tones.nuisance.hidden import Drive, Hidden, hidden_errors
from daq_sampler.estimation.tones.nuisance.search_space import SearchSpace
from daq_sampler.estimation.tones.nuisance.selection import Selected, Selection
from daq_sampler.estimation.tones.nuisance.staircase import (
    commanded_phasors,
    find_edge,
    raw_or_smooth,
    ripples,
    staircase_warning,
)
from daq_sampler.estimation.tones.nuisance.stated import with_stated
from daq_sampler.estimation.tones.timebase.clock import ClockEvidence
from daq_sampler.estimation.tones.timebase.jitter import timing_error_s
from daq_sampler.response.estimate import Nuisance

_FALSE_ALARM_RATE = 0.003  # of each kind of finding, in all the channels together
_MOST_PLAUSIBLE_TERMS = 8
_MOST_PLAUSIBLE_HUM = 3  # tones


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelFindings:
    model: ChannelModel
    simple_model: ChannelModel
    """Without what was found, where that is in doubt. Otherwise `model` itself."""
    modulation: Floats
    lines_change: bool = False
    is_odd: bool = False
    """Whether it has changes, spikes, a misfit or more terms than a rig would really have."""
    clock: ClockEvidence | None = None
    timing_error_s: float = 0.0
    edge_std_s: float = 0.0
    """For a smooth output of a raw staircase: how well the time of the steps is known."""
    spike_shifts: Complexes | float = 0.0
    """How far the spikes that stay in move each line."""
    hidden: Sequence[Hidden] = ()
    nuisance: Sequence[Nuisance] = ()
    model_warnings: Sequence[DaqWarning] = ()
    """Of what `model` fits."""
    warnings: Sequence[DaqWarning] = ()


@dataclass(eq=False)
class Examiner:
    """Give it the channels in their order, since an output is held against the input."""

    setup: Setup
    excerpt: Excerpt
    stated: NuisanceSection
    robust: bool
    clock_span_s: tuple[float, float]
    clock_degree: int
    """Up to which the evidence on the time base goes. 0 if the clock is trusted."""
    _input: Regression | None = None
    _edge_shift_s: float = 0.0
    _edge_std_s: float = 0.0
    _drive: Drive = field(init=False)

    def examine(self, channel: int, plain: Regression) -> ChannelFindings:
        self._input = self._input or plain
        if channel == 0 and not self.setup.input_measured:
            self._drive = Drive(plain.multisine, np.zeros(1), is_distorted=False, is_steady=True)
            model = ChannelModel.of(self.excerpt, channel, plain, selected := Selected.of(plain))
            return ChannelFindings(model=model, simple_model=model, modulation=selected.modulation)
        start, known_ripples, warnings = self._start(channel, plain)
        space = SearchSpace(start, _FALSE_ALARM_RATE / len(self.setup.channels))
        select = select_robustly if self.robust else select_among_spikes
        # Whatever is on the input's lines drives the plant, so it must stay there, and in the output's too.
        found = select(
            Selection(space, known_ripples, may_clean_lines=bool(channel) and not self._drive.is_distorted),
            start,
            space.false_alarm_rate,
        )
        fit, colour = found.selected.fit, found.selected.colour
        white = (fit.on(LineBasis.of(fit.basis.times_s, fit.basis.tones)) or start) if colour else fit
        name, floor = self.setup.channels[channel].name, rounding_floor(plain.values)
        nuisance, model_warnings = describe(fit, space, self.setup.channels[channel], floor)
        timing_s = timing_error_s(_steady(white), space.false_alarm_rate / 3, floor)
        if self.setup.hold and timing_s < min(self.setup.hold.period_s / math.sqrt(12), self.setup.timing_std_s):
            timing_s = 0.0  # a DAC's steps leave as much, if it settles for a good part of each
        lines_change = found.selected.lines_change or any(isinstance(term, Change) for term in fit.terms)
        is_odd = (
            lines_change or bool(found.spikes) or found.misfit_s is not None or len(fit.terms) > _MOST_PLAUSIBLE_TERMS
        )
        model, simple_model = self._models(channel, start, found, is_odd)
        is_coloured = colour is not None and colour.evidence > CERTAIN and white.variance > floor**2
        if found.spikes and not self.robust and not timing_s:
            warnings.append(spike_warning(name, found.spikes, len(found.kept), left_out=False))
        if found.misfit_s is not None:
            warnings.append(_misfit_warning(name, model.origin_s + found.misfit_s))
            model_warnings = []  # they would name what only stands in for the misfit
        if is_coloured and model.colour:
            model_warnings.append(_colour_warning(name, model.colour))
        is_noise, hidden = not (lines_change or is_coloured) and found.misfit_s is None, []
        if channel == 0:
            kinds = [term.kind for term in nuisance]
            is_distorted = "distortion" in kinds or kinds.count("tone") > _MOST_PLAUSIBLE_HUM
            is_steady = is_noise and not {"drift", "transient"} & set(kinds)
            self._input, self._drive = (
                white,
                Drive(white.multisine, found.selected.modulation[0], is_distorted, is_steady),
            )
        else:
            drive = replace(self._drive, signal=self._source(channel))
            hidden = hidden_errors(white, drive, space, floor, is_noise=is_noise)
        return ChannelFindings(
            model=model,
            simple_model=simple_model,
            modulation=found.selected.modulation,
            lines_change=lines_change,
            is_odd=is_odd,
            clock=None if found.spikes else self._clock_evidence(fit),
            timing_error_s=timing_s,
            edge_std_s=0.0 if model.tones.held else self._edge_std_s,
            spike_shifts=as_phasors(model.coefficients, len(model.tones)) - fit.phasors if found.spikes else 0.0,
            hidden=hidden,
            nuisance=nuisance,
            model_warnings=model_warnings,
            warnings=warnings,
        )

    def _start(self, channel: int, plain: Regression) -> tuple[Regression, list[Ripple], list[DaqWarning]]:
        """The fit with all that is known beforehand, the ripples that a DAC may add, and warnings of those."""
        origin_s, hold = float(self.excerpt.origins_s[channel]), self.setup.hold
        if hold is None:
            start, left_out = with_stated(plain, self.stated)
            return start, [], [*filter(None, [left_out])]
        hold = replace(hold, edge_s=hold.edge_s + self._edge_shift_s - origin_s)
        source = self._source(channel) if channel else None
        shift_s, std_s = find_edge(plain, hold, self.setup.timing_std_s) if channel == 0 else (0.0, 0.0)
        shifted = replace(hold, edge_s=hold.edge_s + shift_s)
        stepped = raw_or_smooth(plain, shifted, source, commanded_phasors(self.setup, origin_s))
        if channel == 0 and stepped.basis.tones.held:
            hold, self._edge_shift_s, self._edge_std_s = shifted, shift_s, std_s
        start, left_out = with_stated(stepped, self.stated)
        if channel == 0:
            self._input = start
        warnings = [left_out, staircase_warning(start, hold, self.setup.channels[channel].name)]
        return start, ripples(self._source(channel), hold), [*filter(None, warnings)]

    def _models(
        self, channel: int, start: Regression, found: AmongSpikes, is_odd: bool
    ) -> tuple[ChannelModel, ChannelModel]:
        """The selected model, and the simple one to hold it against."""
        selected, terms = found.selected, found.selected.fit.terms
        if self.robust:
            model = ChannelModel.of(self.excerpt, channel, start, selected, found.spike_limit)
        else:
            if found.spikes:  # they stay in, and weighting for a colour would only magnify them
                selected = replace(selected, fit=start.with_terms(terms) or start, colour=None)
            model = ChannelModel.of(self.excerpt, channel, start, selected)
        is_in_doubt = selected.colour or (is_odd and len(terms) > len(start.terms))
        if not is_in_doubt or (self.robust and found.spikes):
            return model, model
        known = start.with_terms([*start.terms, *(term for term in terms if isinstance(term, Ripple))]) or start
        return model, ChannelModel.of(self.excerpt, channel, start, Selected.of(known))

    def _source(self, channel: int) -> Multisine:
        """The input's tones, smooth, against a channel's origin."""
        assert self._input is not None
        lag_s, tones = self.excerpt.origins_s[channel] - self.excerpt.origins_s[0], self._input.basis.tones
        turns = np.exp(2j * np.pi * tones.frequencies_hz * lag_s)
        return Multisine(replace(tones, held=None), self._input.multisine.phasors * turns)

    def _clock_evidence(self, fit: Regression) -> ClockEvidence | None:
        if not self.clock_degree or fit.exact:
            return None
        return ClockEvidence.of(_steady(fit), self.clock_span_s, self.clock_degree)


def _steady(fit: Regression) -> Regression:
    """A delay that changes would hide just what the checks of the timing look for."""
    terms = [term for term in fit.terms if not isinstance(term, Change)]
    return fit if len(terms) == len(fit.terms) else fit.with_terms(terms) or fit


def _misfit_warning(name: str, time_s: float) -> DaqWarning:
    return unreliable(
        "G",
        f"around {time_s:.4g} s a stretch of {name} departs from the fit, as after a knock, a step or a lost contact",
        "Measure again, or leave those readings out with 'daq-sampler estimate --robust'.",
    )


def _colour_warning(name: str, colour: Colour) -> DaqWarning:
    return DaqWarning(
        "coloured-noise",
        f"The noise in {name} is not white: about {colour.share:.0%} of its power has a memory of "
        f"{colour.time_s:.2g} s. The fit and its error bars allow for that.",
        "Samples closer together than that add little; a longer window helps more.",
    )
