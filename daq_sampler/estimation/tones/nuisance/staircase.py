"""A DAC's staircase: telling whether a channel carries it raw, and what it leaves in one that does not."""

from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Complexes
from daq_sampler.data.samples import Channel
from daq_sampler.data.setup import Hold, Setup
from daq_sampler.estimation.findings.sampling import Staircase
from daq_sampler.estimation.numerics.least_squares import column_squares
from daq_sampler.estimation.tones.model.multisine import Multisine, ToneModel, position_in_hold
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.model.terms import CARRIER, Ripple
from daq_sampler.estimation.tones.nuisance.proposals import Contest
from daq_sampler.thresholds import FEWEST_TO_SELECT, THREE_SIGMA

_EDGE_REACH = 4.0  # standard uncertainties
_NEGLIGIBLE_LAG_RAD = 1e-3
_ORDERS = ((1,), (1, 2), (1, 2, 3), (CARRIER,), (CARRIER, 0, 1, 2))
_DEGREES = (1, 2, 3, 4, 6)


def commanded_phasors(setup: Setup, origin_s: float) -> Complexes | None:
    """The commanded tones against a channel's origin, if their phases are known on the sampler's clock."""
    if not (setup.waveform and setup.shared_clock) or setup.waveform.frequencies_hz != setup.frequencies_hz:
        return None
    turns: Complexes = np.exp(2j * np.pi * (np.array(setup.frequencies_hz) * origin_s % 1))
    return setup.waveform.phasors_v * turns


def raw_or_smooth(smooth: Regression, hold: Hold, source: Multisine | None, command: Complexes | None) -> Regression:
    """The fit as a raw staircase if that is what the channel carries, and otherwise `smooth`.

    `source` is the plant's input, or None if this channel is that. Instants that are spread across the hold tell
    the two apart. For locked ones, the steps of a raw staircase are in phase with the `command`.
    """
    tones_hz, degrees_of_freedom = smooth.basis.tones.frequencies_hz, smooth.degrees_of_freedom
    raw = smooth.on(LineBasis.of(smooth.basis.times_s, ToneModel(tones_hz, held=hold)))
    if raw is None:
        return smooth
    for_raw = 0.0 if raw.exact and smooth.exact else degrees_of_freedom * (np.log(smooth.rss) - np.log(raw.rss))
    if abs(for_raw) > THREE_SIGMA:
        terms, most_columns = ripples(source or smooth.multisine, hold), degrees_of_freedom - FEWEST_TO_SELECT
        contest = Contest(smooth, lambda term: THREE_SIGMA * term.width, most_columns)
        rippled = contest.best_choice(lambda shapes: replace(terms[0], shapes=shapes), [each.shapes for each in terms])
        return raw if for_raw > max(rippled.margin, 0) else smooth
    if command is None:
        return smooth if source else raw
    phasors = raw.multisine.phasors
    phase_rad = np.angle((phasors * command.conj()) ** 2) / 2  # squared, as an amplifier may invert
    unit_variances = column_squares(raw.basis.root.T)[1:].reshape(-1, 2).mean(1)
    errors = np.sqrt(raw.variance * unit_variances) if degrees_of_freedom else 0.0
    allowed_rad = 0.2 * np.pi * tones_hz * hold.period_s
    return raw if np.all((np.abs(phase_rad) - allowed_rad) * np.abs(phasors) <= 4 * errors) else smooth


def find_edge(smooth: Regression, hold: Hold, timing_std_s: float) -> tuple[float, float]:
    """How much later than stated the steps of a raw staircase come, and the standard error of that.

    A reading just after a stated step still has the level before it if the DAC is late, and the other way round.
    """
    times_s, period_s = smooth.basis.times_s, hold.period_s
    from_edge_s = ((position_in_hold(times_s, hold) + 0.5) % 1 - 0.5) * period_s
    reach_s = min(_EDGE_REACH * timing_std_s, period_s / 4)
    is_near = np.abs(from_edge_s) < reach_s
    basis = LineBasis.of(times_s[~is_near], replace(smooth.basis.tones, held=hold)) if is_near.any() else None
    if basis is None:
        return 0.0, timing_std_s
    sure, near = Regression(basis, smooth.values[~is_near]), np.flatnonzero(is_near)[np.argsort(from_edge_s[is_near])]
    edges_s, levels = times_s[near] - from_edge_s[near], smooth.values[near] - sure.phasors[0].real
    before, after = (sure.multisine.at(edges_s + side * period_s / 2) for side in (-1, 1))
    # The misfit, but for a constant, if the step comes after the first k of these readings.
    misfits = np.append(0, np.cumsum((levels - before) ** 2 - (levels - after) ** 2))
    bounds_s = np.concatenate([[-reach_s], from_edge_s[near], [reach_s]])
    likely, best = np.flatnonzero(misfits <= misfits.min() + THREE_SIGMA * sure.variance), int(misfits.argmin())
    earliest_s, latest_s = bounds_s[likely[0]], bounds_s[likely[-1] + 1]
    shift_s = 0.0 if earliest_s <= 0 <= latest_s else float(bounds_s[best] + bounds_s[best + 1]) / 2
    return shift_s, min(timing_std_s, float(latest_s - earliest_s) / 2)


def ripples(signal: Multisine, hold: Hold) -> list[Ripple]:
    """From the simplest up. Each has all the lower degrees, or few positions would leave its mean in doubt."""
    return [
        Ripple(signal, hold, tuple((order, degree) for order in orders for degree in range(1, highest + 1)))
        for orders in _ORDERS
        for highest in _DEGREES
    ]


def unseen_staircase(fit: Regression, hold: Hold, channel: Channel) -> list[Staircase]:
    """If the instants cannot show what the steps do to a channel that does not carry them raw."""
    lag_rad = np.pi * fit.basis.tones.frequencies_hz.max() * hold.period_s
    turns = np.outer(position_in_hold(fit.basis.times_s, hold), (1, 2, 3))
    locked = np.abs(np.exp(2j * np.pi * turns).mean(0)).max() > 0.8  # at up to three positions
    is_unseen = (locked or fit.degrees_of_freedom < FEWEST_TO_SELECT) and not fit.basis.tones.held
    return [Staircase(channel, bool(locked), lag_rad)] if is_unseen and lag_rad >= _NEGLIGIBLE_LAG_RAD else []
