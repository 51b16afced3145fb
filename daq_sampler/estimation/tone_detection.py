"""Finding the tones in the input, where they are not given."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from daq_sampler.arrays import Bools, Floats
from daq_sampler.data.limits import MAX_TONES
from daq_sampler.data.samples import input_count
from daq_sampler.data.setup import Recording
from daq_sampler.errors import InputError
from daq_sampler.estimation.even_stamps import even_instants
from daq_sampler.estimation.numerics.grids import folded, grid_step
from daq_sampler.estimation.numerics.statistics import peak_threshold
from daq_sampler.estimation.readings import Excerpt
from daq_sampler.estimation.sources import driving_channels
from daq_sampler.estimation.spectral.record import find_periodic
from daq_sampler.estimation.tones.model.multisine import ToneModel
from daq_sampler.estimation.tones.model.regression import LineBasis, Regression
from daq_sampler.estimation.tones.model.terms import Tone
from daq_sampler.estimation.tones.nuisance.refinement import FEW_TERMS, pruned, refined
from daq_sampler.estimation.tones.nuisance.tones import Candidate, Periodogram, forward_selection
from daq_sampler.response.lines import common_tones
from daq_sampler.thresholds import FALSE_ALARM_RATE, FEWEST_TO_SELECT

RATES_SEARCHED = 32  # times the mean sample rate
_MOST_ROUNDS = 60
_MOST_ROWS = 16_384
_FEWEST_CYCLES = 0.2
_ALIAS_HANDICAP = 1.25
_PATIENCE = 6
_WEAKEST = 0.01  # of the strongest tone
_MOST_UNEXPLAINED = 0.25  # of the input's power
_SAME_TONE_CYCLES = 0.1  # over the record
_MOST_ELEMENTS = 2e7  # of the search's table of tones, which bounds its time and memory
_CLEAR = 3.0  # the weakest tone's amplitude over that of any other that could be fitted
_WAY_OUT = "Give them with --frequencies-hz or --config."


def find_tones(recording: Recording, *, may_be_noise: bool = False) -> tuple[tuple[float, ...], float]:
    """The tones of the driving channels, and within how many hertz another record's count as the same.

    Enough tones will fit any signal. So if it `may_be_noise`, they must stand clear of what they leave.
    """
    output, times_s = input_count(recording.setup.channels), Excerpt(recording).channel(0)[0]
    tolerance_hz = _SAME_TONE_CYCLES / (float(np.ptp(times_s)) or 1.0) if len(times_s) else 0.0
    found_hz, refusals = [], []
    for channel in driving_channels(recording):
        try:
            found_hz.append(np.array(_tones_of_input(recording.of_channels([channel, output]), may_be_noise)))
        except InputError as error:
            refusals.append(error)
    if not found_hz:
        raise refusals[0]
    return tuple(np.unique(np.concatenate(common_tones(found_hz, tolerance_hz))).tolist()), tolerance_hz


def _tones_of_input(recording: Recording, may_be_noise: bool) -> tuple[float, ...]:
    """The tones in the first channel, on the sampler's clock. Of aliases on a grid of instants, the lowest."""
    if even := even_instants(recording):
        with suppress(InputError):
            tones_hz = _tones_in(even.recording, may_be_noise)
            # With the tones known, the input can say whether the stamps were right after all.
            if even_instants(replace(recording, setup=replace(recording.setup, frequencies_hz=tones_hz))):
                return tones_hz
    return _tones_in(recording, may_be_noise)


def _tones_in(recording: Recording, may_be_noise: bool) -> tuple[float, ...]:
    if periodic := find_periodic(recording):
        return periodic.frequencies_hz
    times_s, values = Excerpt(recording, _MOST_ROWS).channel(0)
    basis = LineBasis.of(times_s, ToneModel(np.empty(0)))
    if basis is None or len(values) < FEWEST_TO_SELECT + 4 or not basis.duration_s:
        raise InputError(f"The input has {len(values)} usable samples, too few to find its tones from. {_WAY_OUT}")
    constant, grid_s = Regression(basis, values), grid_step(times_s)
    if constant.exact:
        raise InputError("The input is constant, so it has no tones. Choose another column with --input-column.")
    top_hz = min(RATES_SEARCHED * len(values) / basis.duration_s, 0.5 / grid_s if grid_s else math.inf)
    fit = _grown(constant, top_hz)
    if fit.variance > _MOST_UNEXPLAINED * constant.variance:
        raise InputError(
            f"The tones cannot be found from the input: those that stand out from its noise hold only "
            f"{max(0, 1 - fit.variance / constant.variance):.0%} of its power. {_WAY_OUT}"
        )
    tones_hz = folded(np.array([term.f_hz for term in fit.terms if isinstance(term, Tone)]), grid_s)
    is_played = _played(_amplitudes(fit))
    if may_be_noise and not _stand_clear(fit, np.sort(tones_hz[is_played]), _amplitudes(fit), top_hz):
        raise InputError(f"The input is noise, and not tones. {_WAY_OUT}")
    return tuple(np.sort(tones_hz[is_played]).tolist())


def _stand_clear(fit: Regression, tones_hz: Floats, amplitudes: Floats, top_hz: float) -> bool:
    """Those fitted to noise take every size down to the residual's, or lie on every bin of a band at any size."""
    left = np.sqrt(2 * Periodogram(fit, top_hz).values.max() * fit.variance / len(fit.values))
    is_played, spacings = _played(amplitudes), np.diff(tones_hz) * fit.basis.duration_s
    is_dense = len(spacings) > 4 and np.median(spacings) < 1.5 and np.ptp(np.log(amplitudes[is_played])) > 1
    return bool(amplitudes[is_played].min() > _CLEAR * amplitudes[~is_played].max(initial=left)) and not is_dense


def _grown(fit: Regression, top_hz: float) -> Regression:
    """Tones of one size hide each other, so the best are taken on trust for a while, and judged at the end."""
    duration_s, left_to_noise = fit.basis.duration_s, max(FEWEST_TO_SELECT, fit.degrees_of_freedom // 3)
    needed, patience, whole = peak_threshold(top_hz * duration_s, FALSE_ALARM_RATE), _PATIENCE, fit.rss
    variance = fit.variance
    most_tones = min(MAX_TONES, int(_MOST_ELEMENTS / (2 * len(fit.values))))
    for _ in range(_MOST_ROUNDS):
        most = min(most_tones - len(fit.terms), (fit.degrees_of_freedom - left_to_noise) // 2)
        if fit.exact or most < 1:
            break
        peaks_hz = Periodogram(fit, top_hz).peaks_hz(300, 0.2 * needed)
        tones = forward_selection(fit, _candidates(peaks_hz, needed, fit), most, weakest=0.1)
        if not tones and patience and fit.rss > _WEAKEST**2 * whole:
            patience -= 1
            on_trust = min(most, 1 + len(fit.values) // 200)
            tones = forward_selection(fit, _candidates(peaks_hz, 0.0, fit), on_trust)
        grown = fit.with_terms([*fit.terms, *tones]) if tones else None
        if grown is None:
            break
        fit = _refined(grown)
        amplitudes = _amplitudes(fit)
        if fit.rss < _MOST_UNEXPLAINED * whole and not _played(amplitudes)[-len(tones) :].any():
            break
    if fit.variance > _MOST_UNEXPLAINED * variance:
        return fit
    return _merged(_refined(pruned(fit, lambda _: needed)), needed)


def _candidates(peaks_hz: Floats, needed: float, fit: Regression) -> list[Candidate]:
    """Nearly even instants give each tone aliases that are almost as strong, and the lowest is the likeliest."""
    half_rate_hz = len(fit.values) / fit.basis.duration_s / 2
    return [Candidate(Tone(f_hz), needed, _ALIAS_HANDICAP if f_hz > half_rate_hz else 1.0) for f_hz in peaks_hz]


def _refined(fit: Regression) -> Regression:
    return refined(fit, lambda tone: tone.f_hz * fit.basis.duration_s > _FEWEST_CYCLES)


def _merged(fit: Regression, needed: float) -> Regression:
    """Two tones that have closed in on one are made one, and the others are given time to settle."""
    for _ in range(FEW_TERMS):
        tones = sorted((term for term in fit.terms if isinstance(term, Tone)), key=lambda tone: tone.f_hz)
        gaps = np.diff([tone.f_hz for tone in tones]) * fit.basis.duration_s
        if not len(gaps) or gaps.min() > 0.5:
            break
        at = int(gaps.argmin())
        fewer = fit.with_terms([*tones[:at], Tone((tones[at].f_hz + tones[at + 1].f_hz) / 2), *tones[at + 2 :]])
        fewer = _refined(_refined(fewer)) if fewer else None
        if fewer is None or not (fewer.exact or fewer.evidence(fewer.rss - fit.rss, 3) < needed):
            break
        fit = fewer
    return fit


def _amplitudes(fit: Regression) -> Floats:
    return np.abs(fit.coefficients.view(np.complex128))


def _played(amplitudes: Floats) -> Bools:
    """Hum and distortion are told from tones by size: they are tiny, or small and well below all the rest."""
    falling = np.sort(amplitudes)[::-1]
    stray = (falling[1:] < _WEAKEST * falling[0]) | (
        (falling[1:] < 0.1 * falling[0]) & (falling[1:] < falling[:-1] / 5)
    )
    return amplitudes > (falling[1:][stray][0] if stray.any() else 0)
