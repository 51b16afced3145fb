"""Whether G depends on the level.

Rounds that disagree may differ in level or in time. So a series plays one set of tones loudly, quietly, and loudly
again. G depends on the level if it moves with it, and comes back.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from daq_sampler.arrays import Floats
from daq_sampler.data.waveform import rms
from daq_sampler.estimation.findings.rounds import SlightShift
from daq_sampler.estimation.rounds.differences import NEGLIGIBLE_SHARE, NEGLIGIBLE_SHIFT, Differences
from daq_sampler.estimation.rounds.played import BIAS_PER_PRODUCT, PlayedRound
from daq_sampler.response.combining import weighted_mean
from daq_sampler.thresholds import FALSE_FINDING_RATE, FALSE_LOSS_RATE

OTHER_LEVEL = 1.9
"""The least ratio of two levels by which G is tested."""

_FEWEST_FOR_MEDIAN = 8
_SAME_LEVEL = 0.7  # at which a cubic still distorts half as much
_SAME_NOISE = 0.7  # the rms of slow noise varies as much from round to round
_SEEN_OF_SLOW_NOISE = 0.5  # the least share of its rms that a short probe shows
_PLAIN_MISFIT = 4.0  # the median of squared differences over their variances, which chance puts at 0.7


@dataclass(frozen=True, eq=False)
class LevelTest:
    loud: PlayedRound
    quiet: PlayedRound
    is_level_dependent: bool | None
    """None if they differ, and the loud one is still to be repeated."""
    is_distorted: bool = False
    """Whether the loud one has distortion that its own error bars do not allow for."""

    @property
    def needs_scatter(self) -> bool:
        """Whether only repeats with other phases can give error bars."""
        return bool(self.is_level_dependent) or (self.is_level_dependent is False and self.is_distorted)


def series_of(rounds: Sequence[PlayedRound]) -> list[PlayedRound]:
    """The rounds with random phases that count. Distortion does not disqualify one, since the scatter measures it."""
    return [each for each in rounds if each.intent.rms_v and each.estimate.complete and each.is_comparable]


def level_test(rounds: Sequence[PlayedRound], target: float) -> LevelTest | None:
    """The first that the series holds."""
    series = series_of(rounds)
    for (loud, quiet), again in zip(pairwise(series), [*series[2:], None], strict=False):
        if loud.intent.wanted_hz != quiet.intent.wanted_hz or loud.rms_v < OTHER_LEVEL * quiet.rms_v:
            continue
        differences = Differences.between(loud.raw_lines, quiet.raw_lines)
        is_distorted = not loud.is_trusted and loud.estimate.warns_of("distortion")
        # A quiet round that is too noisy to show a shift does not clear the loud one. A close match does.
        is_distorted |= differences.most_shift(target) > NEGLIGIBLE_SHIFT * target and _is_noisier(loud, rounds, target)
        if not differences.distance(target):
            return LevelTest(loud, quiet, False, is_distorted)
        if again is None:
            return LevelTest(loud, quiet, None)
        if again.repeats(loud):
            in_time = Differences.between(loud.raw_lines, again.raw_lines).distance(target)
            both = weighted_mean([loud.raw_lines, again.raw_lines])
            in_level = Differences.between(both, quiet.raw_lines).distance(target)
            return LevelTest(loud, quiet, 2 * in_time < in_level, is_distorted)
    return None


def suspect_level_v(rounds: Sequence[PlayedRound], target: float) -> float | None:
    """None unless there is reason for a test. Otherwise the level of the quietest survey that gives one."""
    usable = [each for each in rounds if each.is_comparable]
    suspects = [each for pair in combinations(usable, 2) if _differ(*pair, target) for each in pair]
    noisier = [each for each in usable if _seems_settled(each) and _is_noisier(each, rounds, target)]
    suspects += [each for each in noisier if each.intent.is_probe or not _is_calm_elsewhere(each, rounds)]
    distorted = [each for each in distorted_rounds(rounds) if each.is_comparable]
    suspects += [each for each in distorted if each.is_plainly_distorted and each.distortion.max() > target]
    # Distortion that keeps spoiling rounds may not yield to a lower level.
    if len(spoilt := [each for each in distorted if not each.is_trusted]) > 1:
        suspects += spoilt
    surveys = [each for each in usable if not each.intent.is_probe]
    if not suspects or not surveys:
        return None
    return min(each.rms_v for each in [each for each in suspects if each in surveys] or surveys)


def slight_shift(pairs: Iterable[tuple[PlayedRound, PlayedRound]], target: float) -> SlightShift | None:
    """The largest between two levels that is real, and yet too small to be worth a series."""
    found = []
    for quiet, loud in pairs:
        differences = Differences.between(quiet.raw_lines, loud.raw_lines).without_strays()
        if 0 < (shift := differences.sure_shift(target, FALSE_FINDING_RATE)) <= NEGLIGIBLE_SHIFT * target:
            found.append(SlightShift(shift, quiet.rms_v, loud.rms_v, loud.unit))
    return max(found, key=lambda each: each.share, default=None)


def distorted_rounds(rounds: Sequence[PlayedRound]) -> list[PlayedRound]:
    named = [each for each in rounds if not each.intent.is_probe and each.distortion.any()]
    return [each for each in named if not _may_be_noise(each, rounds)]


def is_cleared(played: PlayedRound, rounds: Sequence[PlayedRound]) -> bool:
    """Whether a round is in doubt, and sound ones reached about its level in every channel with no distortion."""
    clean = [each.levels for each in rounds if each.is_trusted and not each.distortion.any()]
    return bool(clean and not played.is_trusted and _is_as_loud(np.fmax.reduce(clean), played))


def _is_as_loud(levels: Floats, played: PlayedRound) -> bool:
    return bool(np.all(levels >= _SAME_LEVEL * played.levels))


def _may_be_noise(played: PlayedRound, rounds: Sequence[PlayedRound]) -> bool:
    """Uneven noise can pass for distortion. Unlike that, it is as strong in a much quieter round."""
    quieter = [each.leftover for each in rounds if OTHER_LEVEL * each.rms_v <= played.rms_v]
    is_as_strong = any(np.all((each >= _SAME_NOISE * played.leftover)[played.distortion > 0]) for each in quieter)
    return is_as_strong and played.estimate.warns_of("coloured-noise")


def _is_calm_elsewhere(played: PlayedRound, rounds: Sequence[PlayedRound]) -> bool:
    """Distortion would show in any round as loud. What the round before left ringing does not."""
    return any(
        each.is_trusted and _is_as_loud(each.levels, played) and not _is_noisier(each, rounds, target=0.0)
        for each in rounds
    )


def _seems_settled(played: PlayedRound) -> bool:
    """Ringing grows with the level too. Probes count, since play shows best at their low level."""
    return played.is_trusted or (played.intent.is_probe and not played.estimate.warns_of("transient"))


def _is_noisier(loud: PlayedRound, rounds: Sequence[PlayedRound], target: float) -> bool:
    """Whether an output has more noise than in the quietest round, by enough to move G if that is distortion.

    Play, friction and hysteresis spread theirs over so many products that no fit can tell it from noise.
    """
    from scipy.special import fdtri

    quiet = min(rounds, key=lambda each: each.rms_v)
    freedom = [max(each.parts[0].samples - 2 * len(each.waveform.frequencies_hz) - 1, 1) for each in (loud, quiet)]
    before, after, seen = quiet.by_row(quiet.leftover) ** 2, loud.by_row(loud.leftover) ** 2, _SAME_NOISE
    if quiet.estimate.warns_of("coloured-noise"):
        seen = _SEEN_OF_SLOW_NOISE
        if quiet.intent.is_probe:  # in so short a record, the fit soaks up slow noise, so take the swing that was read
            before = quiet.by_row(np.ptp(quiet.readings, axis=1)) ** 2 / 8
    chance_ratio = max(fdtri(*freedom, 1 - FALSE_LOSS_RATE), seen**-2)
    tones = loud.by_row(rms(loud.amplitudes[0]) ** 2)
    matters = after - before > (NEGLIGIBLE_SHARE * target / BIAS_PER_PRODUCT) ** 2 * tones
    return loud.rms_v >= OTHER_LEVEL * quiet.rms_v and bool(np.any((after > chance_ratio * before) & matters))


def _differ(first: PlayedRound, second: PlayedRound, target: float) -> bool:
    """A round that is in doubt, as a probe always is, may be wrong at some lines. So G must differ as a whole."""
    differences = Differences.between(first.raw_lines, second.raw_lines)
    if first.is_trusted and second.is_trusted:
        return differences.distance(target) > 0
    if len(np.unique(differences.frequencies_hz)) < _FEWEST_FOR_MEDIAN:
        return False
    shift = differences.without_strays().sure_shift(target, FALSE_LOSS_RATE)
    misfit = np.median(differences.squares / (differences.variances + (target / 2) ** 2))
    is_widespread = 2 * math.hypot(np.median(differences.shifts.real), np.median(differences.shifts.imag)) > shift
    return bool(misfit > _PLAIN_MISFIT or (is_widespread and shift > target))
