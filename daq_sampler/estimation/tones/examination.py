"""Examining one channel of an excerpt: its nuisance, its noise and its timing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from daq_sampler.arrays import Complexes
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.samples import Channel, input_count
from daq_sampler.data.setup import Setup
from daq_sampler.estimation.findings.base import Cause, Finding, Unreliable
from daq_sampler.estimation.findings.nuisance import ColouredNoise
from daq_sampler.estimation.findings.sampling import Spikes
from daq_sampler.estimation.numerics.rotations import as_phasors
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.tones.model.multisine import Multisine
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.model.terms import Change, Ripple
from daq_sampler.estimation.tones.noise.outliers import rounding_floor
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
    unseen_staircase,
)
from daq_sampler.estimation.tones.nuisance.stated import with_stated
from daq_sampler.estimation.tones.timebase.clock import ClockEvidence
from daq_sampler.estimation.tones.timebase.jitter import timing_error_s
from daq_sampler.response.record_fit import Nuisance
from daq_sampler.thresholds import CERTAIN_COLOUR, FALSE_FINDING_RATE

_MOST_PLAUSIBLE_TERMS = 8
_MOST_PLAUSIBLE_HUM = 3  # tones


@dataclass(frozen=True, eq=False, kw_only=True)
class Examined:
    channel: Channel
    model: ChannelModel
    changes: Complexes
    """As in `Selected`."""
    spike_shifts: Complexes
    """How far the spikes that stay in move each line."""
    delay_changes: bool = False
    is_suspect: bool = False
    """Whether it has coloured noise, changes, a knock or more terms than a rig would really have."""
    clock: ClockEvidence | None = None
    timing_error_s: float = 0.0
    edge_std_s: float = 0.0
    """For a smooth output of a raw staircase: how well the time of the steps is known."""
    hidden: Sequence[Hidden] = ()
    nuisance: Sequence[Nuisance] = ()
    findings: Sequence[Finding] = ()


@dataclass(eq=False)
class Examiner:
    """Give it the channels in their order, since the others are held against the first."""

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

    def examine(self, channel: int, plain: Regression) -> Examined:
        self._input, named, unmoved = self._input or plain, self.setup.channels[channel], 0 * plain.phasors
        if channel == 0 and not self.setup.input_measured:
            self._drive = Drive(plain.multisine, np.zeros(1), is_distorted=False, is_steady=True)
            model = ChannelModel.of(self.excerpt, channel, plain, selected := Selected.of(plain))
            return Examined(channel=named, model=model, changes=selected.changes, spike_shifts=unmoved)
        start, known_ripples, findings = self._start(channel, plain)
        space = SearchSpace(start, FALSE_FINDING_RATE / len(self.setup.channels))
        select = select_robustly if self.robust else select_among_spikes
        is_output = channel >= input_count(self.setup.channels)
        # Whatever is on an input's lines drives the plant, so it must stay there, and in the output's too.
        selection = Selection(space, known_ripples, may_clean_lines=is_output and not self._drive.is_distorted)
        found = select(selection, start, space.false_alarm_rate)
        selected, floor = found.selected, rounding_floor(plain.values)
        fit, colour = selected.fit, selected.colour
        white = (fit.on(LineBasis.of(fit.basis.times_s, fit.basis.tones)) or start) if colour else fit
        model = self._model(channel, start, found)
        nuisance, of_terms = describe(fit, space, named, floor)
        timing_s = timing_error_s(_steady(white), space.false_alarm_rate / 3, floor)
        if self.setup.hold and timing_s < min(self.setup.hold.period_s / math.sqrt(12), self.setup.timing_std_s):
            timing_s = 0.0  # a DAC's steps leave as much, if it settles for a good part of each
        if found.spikes and not self.robust and not timing_s:
            findings.append(Spikes(named, found.spikes, len(found.kept)))
        if found.misfit_s is None:
            findings += of_terms
        else:  # beside a knock, terms would only stand in for it
            findings.append(Unreliable(named, Cause.KNOCK, (), model.origin_s + found.misfit_s))
        is_coloured = colour is not None and colour.evidence > CERTAIN_COLOUR and white.variance > floor**2
        if is_coloured and model.colour:
            findings.append(ColouredNoise(named, memory=(model.colour.share, model.colour.time_s)))
        is_steady = not (selected.lines_change or selected.changes.any()) and found.misfit_s is None
        is_noise, hidden = is_steady and not is_coloured, []
        if channel == 0:
            kinds = [term.kind for term in nuisance]
            is_distorted = "distortion" in kinds or kinds.count("tone") > _MOST_PLAUSIBLE_HUM
            is_settled = is_noise and not {"drift", "transient"} & set(kinds)
            self._input, self._drive = white, Drive(white.multisine, selected.modulation[0], is_distorted, is_settled)
        elif is_output:
            drive = replace(self._drive, signal=self._source(channel))
            hidden = hidden_errors(white, drive, space, floor, is_noise=is_noise)
        return Examined(
            channel=named,
            model=model,
            changes=selected.changes,
            spike_shifts=as_phasors(model.coefficients, len(model.tones)) - fit.phasors if found.spikes else unmoved,
            delay_changes=bool(selected.modulation[1].any()),
            is_suspect=bool(colour) or not is_steady or len(fit.terms) > _MOST_PLAUSIBLE_TERMS,
            clock=None if found.spikes else self._clock_evidence(fit),
            timing_error_s=timing_s,
            edge_std_s=0.0 if model.tones.held else self._edge_std_s,
            hidden=hidden,
            nuisance=nuisance,
            findings=findings,
        )

    def _start(self, channel: int, plain: Regression) -> tuple[Regression, list[Ripple], list[Finding]]:
        """The fit with all that is known beforehand, the ripples that a DAC may add, and findings on those."""
        origin_s, hold = float(self.excerpt.origins_s[channel]), self.setup.hold
        if hold is None:
            start, left_out = with_stated(plain, self.stated)
            return start, [], [*left_out]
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
        unseen = unseen_staircase(start, hold, self.setup.channels[channel])
        return start, ripples(self._source(channel), hold), [*left_out, *unseen]

    def _model(self, channel: int, start: Regression, found: AmongSpikes) -> ChannelModel:
        selected = found.selected
        if found.spikes and not self.robust:  # they stay in, and weighting for a colour would only magnify them
            selected = replace(selected, fit=start.with_terms(selected.fit.terms) or start, colour=None)
        return ChannelModel.of(self.excerpt, channel, start, selected, found.spike_limit)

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
