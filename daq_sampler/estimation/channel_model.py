"""Settling on what to fit to one channel."""

import math
from dataclasses import dataclass, replace

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.config.estimation import NuisanceSection
from daq_sampler.data.setup import Hold, Setup
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.channel_fit import error_growth
from daq_sampler.estimation.checks import listed
from daq_sampler.estimation.colour import CERTAIN, ColourFit
from daq_sampler.estimation.findings import colour_warning, describe, spike_warning
from daq_sampler.estimation.least_squares import WELL_CONDITIONED
from daq_sampler.estimation.noise import Colour
from daq_sampler.estimation.refining import with_slack
from daq_sampler.estimation.result import Nuisance
from daq_sampler.estimation.rotations import tone_table
from daq_sampler.estimation.search import Search
from daq_sampler.estimation.spikes import find_spikes, rounding_floor
from daq_sampler.estimation.staircase import commanded, raw_or_smooth, ripples, staircase_warning
from daq_sampler.estimation.terms import Drift, Multisine, Ripple, Slip, Term, Tone, columns_of, step_times_s
from daq_sampler.estimation.trial import Basis, Trial, squares

_CHANCE = 0.003  # of a false finding of each kind, in all the channels together
_LEAST_STATED_SHARE = 0.01
_MOST_SPIKE_ROUNDS = 3
_SPIKES_THAT_MATTER = 0.2  # their share of the residual's power
_SPIKES_THAT_RULE = 0.5


@dataclass(frozen=True, eq=False, kw_only=True)
class ChannelModel:
    """What to fit to a channel, its fit to the excerpt, and what was found on the way."""

    tones_hz: Floats
    origin_s: float
    held: Hold | None
    terms: tuple[Term, ...]
    term_scales: Floats
    colour: Colour | None
    doubt: tuple[Floats, Floats] | None
    """As `ColourFit.doubt` gives it."""
    coefficients: Floats
    well_conditioned: bool
    error_growth: Floats
    spike_limit: float
    """Readings farther than this from the fit are left out."""
    floor: float
    """Anything smaller may be rounding, and raises no warning."""
    nuisance: tuple[Nuisance, ...]
    warnings: tuple[DaqWarning, ...]

    def table(self, times_s: Floats, spare_columns: int) -> Floats:
        first, width = 2 * len(self.tones_hz) + 1, len(self.term_scales)
        table = tone_table(step_times_s(times_s, self.held), self.tones_hz, width + spare_columns)
        if width:
            table[:, first : first + width] = columns_of(self.terms, times_s) / self.term_scales
        return table


class Modeller:
    """Models the channels of one recording, the input first."""

    def __init__(self, setup: Setup, stated: NuisanceSection, *, robust: bool) -> None:
        self._setup, self._stated, self._robust = setup, stated, robust
        self._chance = _CHANCE / len(setup.channels)
        self._input: tuple[Multisine, float] | None = None
        self._input_noise_share = 0.0

    def model(self, channel: int, trial: Trial, origin_s: float) -> ChannelModel:
        """From the channel's plain `trial`, whose times count from `origin_s`."""
        setup, name = self._setup, self._setup.channels[channel].name
        floor = rounding_floor(trial.values)
        if channel == 0 and not setup.input_measured:
            self._input = Multisine(trial.basis.tones_hz, trial.phasors), origin_s
            return _model(trial, trial, None, origin_s, floor, math.inf, (), ())
        hold = setup.hold and replace(setup.hold, edge_s=setup.hold.edge_s - origin_s)
        limit = math.inf
        for rounds_left in reversed(range(_MOST_SPIKE_ROUNDS + 1)):
            source = self._source(origin_s) if channel else None
            white = raw_or_smooth(trial, hold, source, commanded(setup, origin_s)) if hold else trial
            white, left_out = self._with_stated(white, name)
            if channel == 0:
                self._input = Multisine(white.basis.tones_hz, white.phasors), origin_s
                self._input_noise_share = _noise_share(white)
            search = Search(white.basis, self._chance, self._expected(white, hold, origin_s))
            best, colour = search.run(white)
            white = best if colour is None else white.with_terms(best.terms) or white
            spikes, reach = find_spikes(white, self._chance, floor)
            limit = reach if self._robust and math.isfinite(reach) else limit
            cleaner = (
                self._robust
                and rounds_left
                and spikes.any()
                and Basis.of(trial.basis.times_s[~spikes], trial.basis.tones_hz)
            )
            if not cleaner:
                break
            trial = Trial(cleaner, trial.values[~spikes])
        spiky = np.sum(white.residual[spikes] ** 2) / white.rss
        if spiky > _SPIKES_THAT_RULE:  # two of them side by side pass for a colour
            best, colour = white, None
        nuisance, found = describe(best, search.products, setup.channels[channel], floor)
        noise_std = math.sqrt(white.variance)
        warnings = [left_out, *found, staircase_warning(white, hold, name) if hold else None]
        if colour and colour.evidence > CERTAIN and noise_std > floor:
            warnings.append(colour_warning(name, colour.colour))
        if not self._robust and spiky > _SPIKES_THAT_MATTER:
            warnings.append(spike_warning(name, int(spikes.sum()), len(spikes), left_out=False))
        return _model(with_slack(best), white, colour, origin_s, floor, limit, nuisance, tuple(filter(None, warnings)))

    def _source(self, origin_s: float) -> Multisine:
        """The input's tones against another channel's origin."""
        assert self._input is not None
        signal, its_origin_s = self._input
        turns = np.exp(2j * np.pi * signal.tones_hz * (origin_s - its_origin_s))
        return replace(signal, phasors=signal.phasors * turns)

    def _expected(self, trial: Trial, hold: Hold | None, origin_s: float) -> list[Ripple | Slip]:
        # The input has settled the clock, unless this channel is much cleaner.
        settled = self._setup.shared_clock or 2 * _noise_share(trial) >= self._input_noise_share
        slips = [] if settled else [Slip(Multisine(trial.basis.tones_hz, trial.phasors), trial.basis.span_s)]
        return [*slips, *(ripples(self._source(origin_s), hold) if hold else ())]

    def _with_stated(self, trial: Trial, name: str) -> tuple[Trial, DaqWarning | None]:
        """With each stated term that the instants can tell from the lines and from those before it."""
        terms: list[Tone | Drift] = [Tone(f_hz, pinned=True, stated=True) for f_hz in self._stated.tones_hz]
        terms += [Drift((degree + 1,), trial.basis.span_s, stated=True) for degree in range(self._stated.drift_order)]
        left_out = []
        for term in terms:
            left = trial.leftover(term.columns(trial.basis.times_s))
            apart = np.linalg.eigvalsh(left.T @ left)[0] > _LEAST_STATED_SHARE * trial.spare / term.width
            grown = trial.with_terms([*trial.terms, term]) if apart and trial.spare >= term.width else None
            left_out += [] if grown else [term]
            trial = grown or trial
        if not left_out:
            return trial, None
        tones_hz = [term.f_hz for term in left_out if isinstance(term, Tone)]
        what = [f"{listed(tones_hz)} Hz"] * bool(tones_hz) + ["drift"] * (len(tones_hz) < len(left_out))
        return trial, DaqWarning(
            "nuisance-left-out",
            f"The instants cannot tell the stated {' and '.join(what)} from the lines, so it is not fitted and may "
            "be in them.",
            "Move the tones away from it, or take more samples over a longer window.",
        )


def _noise_share(trial: Trial) -> float:
    return math.sqrt(trial.variance) / max(float(trial.values.std()), math.sqrt(trial.variance))


def _model(
    trial: Trial,
    white: Trial,
    colour: ColourFit | None,
    origin_s: float,
    floor: float,
    spike_limit: float,
    nuisance: tuple[Nuisance, ...],
    warnings: tuple[DaqWarning, ...],
) -> ChannelModel:
    basis = trial.basis
    scales = np.sqrt(squares(columns_of(trial.terms, basis.times_s)) / len(basis.times_s))
    return ChannelModel(
        tones_hz=basis.tones_hz,
        origin_s=origin_s,
        held=basis.held,
        terms=trial.terms,
        term_scales=scales,
        colour=basis.colour,
        doubt=colour.doubt() if colour else None,
        coefficients=np.concatenate([trial.tone_coefficients, trial.coefficients * scales]),
        well_conditioned=basis.inflation < WELL_CONDITIONED,
        error_growth=error_growth(white.basis.root, len(basis.tones_hz), len(basis.times_s)),
        spike_limit=spike_limit,
        floor=floor,
        nuisance=nuisance,
        warnings=warnings,
    )
