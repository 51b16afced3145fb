"""What a config and its devices allow a measurement, and the config of each of its rounds."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from daq_sampler.config.measure import MeasureSection
from daq_sampler.config.schema import Config
from daq_sampler.constraints import Constraints
from daq_sampler.errors import InputError
from daq_sampler.jobs.devices import Rig, described_rig, driver_for
from daq_sampler.jobs.rig.briefing import possible_mains_hz
from daq_sampler.jobs.rig.drives import drive_configs, drive_count
from daq_sampler.planning.allowance import Allowance
from daq_sampler.planning.composing import NextRound

_SHARE_OF_SWING = 0.99  # a device that rounds the tones moves their peak a little
_SHARE_OF_GAP, _SHARE_OF_RATE = 0.9, 0.95  # with every place taken, the instants would be even, and tones would alias
_SHARE_OF_MEMORY = 0.99
_FIRST_CYCLES = 2.02  # of the lowest tone, in the first round's window
_PLAY_PER_WINDOW = 3.0  # leaves room for ramps and settling
_GRID_STEPS_PER_CYCLE = 3.0  # of the top tone
_FEWEST_SAMPLES = 40  # for a round of a few tones
_QUICK_DESIGN = {"spread": 0.5, "effort": 0.02}


def goal_of(config: Config) -> MeasureSection:
    if config.measure is None:
        raise InputError(
            "measure: this section is required. Add [measure] with band_hz, uncertainty and max_time_s; "
            "'daq-sampler init structure' writes an example."
        )
    return config.measure


def typical_rigs(config: Config, *, dry_run: bool = False, emulate: bool = False) -> list[Rig]:
    """One for each drive, with the band's ends for tones: a device's limits may depend on those and on the window."""
    goal = goal_of(config)
    if config.generator and config.generator.kind == "external":
        raise InputError(
            'generator.kind: "external" cannot be given new tones for each round, as a measurement needs. '
            "Use a generator that daq-sampler controls, or 'daq-sampler run'."
        )
    if config.excitation.drive is not None:
        raise InputError("excitation.drive: a measurement takes every drive in turn. Leave this out.")
    typical = _with_window(config, _FIRST_CYCLES / goal.band_hz[0])
    _check_one_window_holds(typical)
    return [
        described_rig(each, dry_run=dry_run, emulate=emulate) for each in drive_configs(typical, drive_count(typical))
    ]


def _check_one_window_holds(typical: Config) -> None:
    """A device would blame sampling.window_s, which in a measurement follows from the band."""
    driver, (low_hz, high_hz) = driver_for(typical), goal_of(typical).band_hz
    try:
        driver.limits()
    except InputError as error:
        if not _accepts(_with_window(typical, 2 / high_hz)):
            raise
        raise InputError(
            f"measure.band_hz: the device cannot take {low_hz:g} and {high_hz:g} Hz in one window. "
            f"Measure the band in parts.\n{error}"
        ) from error


def _accepts(config: Config) -> bool:
    try:
        driver_for(config).limits()
    except InputError:
        return False
    return True


def allowance_for(config: Config, rigs: Sequence[Rig]) -> Allowance:
    goal, rig = goal_of(config), rigs[0]
    if goal.band_hz[1] > rig.output.max_frequency_hz:
        raise InputError(
            f"measure.band_hz: {goal.band_hz[1]:g} Hz is above the output's highest tone, "
            f"{rig.output.max_frequency_hz:g} Hz. Lower it, or use another [generator]."
        )
    # The drive that has the farthest to ramp from its idle level.
    farthest = max((each.config for each in rigs), key=lambda each: abs(each.excitation.offset - each.safety.idle_v))
    measured = len(rig.driver.channels()) - bool(config.loop and config.loop.reference)
    scales = np.array([each.driver.units_per_volt()[:measured] for each in rigs])
    scales[:, 0] *= config.safety.input_gain
    longest_play_s = _SHARE_OF_MEMORY * rig.output.max_cycles / goal.band_hz[1]
    longest_window_s = _longest_window_s(config, longest_play_s - rig.tail_s(0.0))
    _check_enough_samples(_with_window(config, longest_window_s))
    return Allowance(
        drives=len(rigs),
        unit=rig.output.unit,
        offset_v=farthest.excitation.offset,
        idle_v=farthest.safety.idle_v,
        swing_v=min(_swing_v(each.config, each) for each in rigs),
        slew_v_per_s=min(each.config.safety.slew_v_per_s or math.inf for each in rigs),
        resolution_v=rig.output.resolution_v,
        least_ramp_s=max(
            config.excitation.ramp_s or 0.0, (config.generator and config.generator.options.get("fade_s")) or 0.0
        ),
        max_tones=rig.output.max_tones,
        levels=np.vstack([_levels(config, each)[:measured] for each in rigs]),
        units_per_volt=scales.ravel(),
        tick_s=config.sampling.tick_s or rig.driver.limits().tick_s,
        longest_window_s=longest_window_s,
        longest_play_s=longest_play_s,
        capacity=cache(lambda window_s: _capacity(_with_window(config, window_s))),
        tail_s=rig.tail_s,
        mains_hz=possible_mains_hz(config),
        stated_tones_hz=config.nuisance.tones_hz,
    )


def round_config(config: Config, plan: NextRound, number: int) -> Config:
    """An ordinary config for one run, which is all that a driver sees."""
    waveform, sampling = plan.waveform, config.sampling
    fewest = math.ceil(1.5 * plan.window_s / sampling.max_gap_s) if sampling.max_gap_s else 0
    tones = {
        "frequencies_hz": waveform.frequencies_hz,
        "amplitudes": waveform.amplitudes_v,
        "phases": waveform.phases_rad,
    }
    return _on_coarsest_grid(_with_window(config, plan.window_s)).updated(
        excitation=tones | {"ramp_s": waveform.ramp_s},
        sampling={"samples": max(plan.samples, fewest), "settle_s": waveform.settle_s},
        design=_QUICK_DESIGN
        | config.to_dict().get("design", {})
        | {"seed": config.design.seed + number, "target_std": None},
        estimation={"stop_at_uncertainty": None},
    )


def _with_window(config: Config, window_s: float) -> Config:
    tones: dict[str, Any] = dict.fromkeys(("frequencies_rad_s", "amplitudes", "phases", "scale_to_peak"))
    blackouts = [span for span in config.sampling.blackouts_s if span[0] < window_s]
    return config.updated(
        excitation=tones | {"frequencies_hz": goal_of(config).band_hz},
        sampling={"window_s": window_s, "samples": None, "settle_s": None, "blackouts_s": blackouts or None},
    )


def _on_coarsest_grid(config: Config) -> Config:
    """With instants so far apart that each has its own reading, whatever grid the device chooses."""
    limits = driver_for(config).limits()
    if (gap_s := 1.001 * limits.coarsest_grid_s) <= (config.sampling.min_gap_s or limits.min_gap_s):
        return config
    return config.updated(sampling={"min_gap_s": gap_s})


def _capacity(config: Config) -> int:
    rules = Constraints.of(_on_coarsest_grid(config).sampling, driver_for(config).limits())
    open_ticks = rules.last_tick - sum(min(last, rules.last_tick) - first + 1 for first, last in rules.blackouts)
    rates = [_SHARE_OF_GAP / rules.min_gap_ticks, *(_SHARE_OF_RATE * count / span for count, span in rules.rate_limits)]
    return max(0, int(min(open_ticks * min(rates), rules.max_samples or math.inf)))


def _longest_window_s(config: Config, longest_play_s: float) -> float:
    """A scope's record and a generator's memory hold only so many cycles of the top tone."""
    goal = goal_of(config)
    shortest_s = _FIRST_CYCLES / goal.band_hz[0]
    if _PLAY_PER_WINDOW * shortest_s > longest_play_s:
        raise InputError(
            f"measure.band_hz: a round down to {goal.band_hz[0]:g} Hz plays for {_PLAY_PER_WINDOW * shortest_s:.4g} s, "
            f"but the output's memory holds {max(longest_play_s, 0):.4g} s of a {goal.band_hz[1]:g} Hz tone. "
            "Measure the band in parts."
        )
    first_grid_s = driver_for(_with_window(config, shortest_s)).limits().coarsest_grid_s
    _capacity(_with_window(config, shortest_s))  # raises with the device's own reason
    # Where the band needs a finer grid than is certain, the first round tries the only one that will be used.
    grid_s = max(1 / (_GRID_STEPS_PER_CYCLE * goal.band_hz[1]), first_grid_s)

    def fits(window_s: float) -> bool:
        run = _with_window(config, window_s)
        settled = run.updated(sampling={"settle_s": 2 * window_s + 4 / goal.band_hz[0]})
        try:
            _capacity(run)
            return (
                driver_for(run).limits().coarsest_grid_s <= grid_s
                and described_rig(settled).output.max_frequency_hz >= goal.band_hz[1]
            )
        except InputError:
            return False

    window_s = min(goal.max_time_s, longest_play_s / _PLAY_PER_WINDOW)
    while window_s > shortest_s and not fits(window_s):
        window_s /= 1.2
    return max(window_s, shortest_s)


def _check_enough_samples(longest: Config) -> None:
    """Name the key of [sampling] that starves a window which the devices keep short."""
    window_s = longest.sampling.window_s
    if (samples := _capacity(longest)) >= _FEWEST_SAMPLES or window_s >= goal_of(longest).max_time_s:
        return
    for key in ("min_gap_s", "rate_limit", "blackouts_s", "tick_s"):
        if _capacity(longest.updated(sampling={key: None})) > samples:
            raise InputError(
                f"sampling.{key}: it leaves {samples} samples in {window_s:.3g} s, the longest window that the devices "
                f"allow for this band, and a round needs {_FEWEST_SAMPLES}. Loosen it, or lower the top of the band."
            )


def _swing_v(config: Config, rig: Rig) -> float:
    safety, offset_v = config.safety, config.excitation.offset
    assert safety.peak_v
    ranges_v = {
        "safety.peak_v allows": (-safety.peak_v, safety.peak_v),
        "the output covers": (rig.output.min_v, rig.output.max_v),
    }
    limits = rig.driver.limits()
    if rig.input_measured and (input_v := limits.input_ranges_v or limits.input_ratings_v):
        low_v, high_v = sorted((end_v - safety.input_shift_v) / safety.input_gain for end_v in input_v[0])
        ranges_v["the input reads"] = (low_v, high_v)
    for name, (low_v, high_v) in ranges_v.items():
        if min(offset_v - low_v, high_v - offset_v) <= 20 * rig.output.resolution_v:
            raise InputError(
                f"excitation.offset: {offset_v:g} V leaves no room for tones, since {name} {low_v:g} to {high_v:g} V. "
                "Set an offset well within that."
            )
    return _SHARE_OF_SWING * min(min(offset_v - low_v, high_v - offset_v) for low_v, high_v in ranges_v.values())


def _levels(config: Config, rig: Rig) -> np.ndarray:
    driver = rig.driver
    levels = np.tile([-np.inf, np.inf], (len(driver.channels()), 1))
    for k, range_v in enumerate(driver.limits().input_ranges_v):
        levels[k] = sorted(np.multiply(range_v, driver.units_per_volt()[k]) + driver.units_at_zero_v()[k])
    for k, channel in enumerate(driver.channels()):
        low, high = config.safety.abort_outside.get(channel.name, (-np.inf, np.inf))
        levels[k] = max(levels[k, 0], low), min(levels[k, 1], high)
    return levels
