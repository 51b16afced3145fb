"""`measure` on random plants, beside a stepped sine and a flat multisine.

python -m benchmarks.unknown_plants [COUNT] [--first-seed N] [--jobs 2]

Each gets 1 V, an abort level of 2 V and the same sampler, and must bring every line to 2%. The other two are told what
`measure` has to find out: the lines that it came to need, the plant's settling time, and how loud it is.

Stepped sine    Each tone is ramped up, settles, and is sampled until least squares gives 2%.
Flat multisine  One run, whose samples are then scaled by the square of its worst line over the target.
Missed modes    Those with no line between their half-power points; for comparison, also with 50 tones on a log scale.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path

import numpy as np

import daq_sampler as daq
from daq_simulator.bench import Bench
from daq_simulator.realisation import state_space
from tests.planning.plants import (
    ABORT_V,
    KINDS,
    PEAK_V,
    TARGET,
    lines_on_modes,
    random_config,
    squared_distances,
    true_peaks,
    truth,
)

REGION_95, LONGEST_STEP_S, FLAT_SAMPLES = 5.991, 100.0, 2000


@dataclass(frozen=True, eq=False)
class Score:
    time_s: float
    reached: bool
    distances: np.ndarray
    breached: bool
    on_modes: tuple = ()
    thinking_s: tuple = ()
    model_error: float = np.nan
    codes: tuple = ()
    needed_hz: tuple = ()


def by_measure(config, folder):
    result = daq.measure(config, path=Path(folder, "measure.sqlite"))
    rounds, estimate = daq.open_run(result.path).rounds, result.estimate
    thinking_s = [
        (datetime.fromisoformat(after.started_at) - datetime.fromisoformat(before.events[-1].time)).total_seconds()
        for before, after in pairwise(rounds)
    ]
    peaks = [true_peaks(config, each.setup.waveform) for each in rounds]
    dense_hz = np.geomspace(*config.measure.band_hz, 5000)
    return Score(
        result.rig_time_s,
        result.reached,
        squared_distances(config, estimate),
        any(peak.input_v > PEAK_V or peak.output_v > ABORT_V for peak in peaks),
        tuple(lines_on_modes(config, estimate.frequencies_hz)),
        tuple(thinking_s),
        np.abs(result.model.response(dense_hz) / truth(config, dense_hz) - 1).max() if result.model else np.nan,
        tuple(warning.code for warning in estimate.warnings),
        daq.open_run(result.path).conclusion.wanted_hz,
    )


def what_they_are_told(config, tones_hz):
    """The time to settle to a tenth of the target, and the most output that is safe."""
    rates = -np.linalg.eigvals(state_space(config.plant).a).real
    slowest = max(rates.min(), 2 * np.pi * tones_hz[0] / 10 if config.plant.poles else 0)
    return np.log(10 / TARGET) / slowest + config.plant.delay_s, (ABORT_V - abs(config.plant.output_offset_v)) / 2


def by_stepped_sine(config, tones_hz):
    settle_s, safe_v = what_they_are_told(config, tones_hz)
    step_s, rng = config.sampling.rate_limit.span_s / config.sampling.rate_limit.samples, np.random.default_rng(0)
    bench, start_s, distances, reached, breached = Bench(config.plant), 0.0, [], True, False
    for f_hz, gain in zip(tones_hz, truth(config, tones_hz), strict=True):
        amplitude_v, ramp_s = min(PEAK_V, safe_v / abs(gain)), max(2 / f_hz, 0.05)
        waveform = daq.Waveform((f_hz,), (amplitude_v,), (0.0,), 0, 0, ramp_s, settle_s, 1e4)
        bench.forget_before(start_s)
        bench.play(waveform, origin_s := start_s + ramp_s + settle_s, start_s)
        breached |= np.abs(bench.clean(1, np.linspace(start_s, origin_s, 200))).max() > 2 * safe_v
        times_s, values, count = np.empty(0), np.empty((0, 2)), max(30, round(2 / f_hz / step_s))
        while True:
            new_s = step_s * (np.arange(len(times_s), count) + rng.random(count - len(times_s)))
            read = np.column_stack([bench.read(channel, origin_s + new_s) for channel in (0, 1)])
            times_s, values = np.append(times_s, new_s), np.vstack([values, read])
            table = np.column_stack(
                [np.cos(2 * np.pi * f_hz * times_s), -np.sin(2 * np.pi * f_hz * times_s), times_s**0]
            )
            solved, squares = np.linalg.lstsq(table, values, rcond=None)[:2]
            phasors = solved[0] + 1j * solved[1]
            variance = np.sum(4 * squares / (count - 3) / count / np.abs(phasors) ** 2)
            if variance <= TARGET**2 or times_s[-1] > LONGEST_STEP_S:
                break
            count = round(1.25 * count)
        reached &= variance <= TARGET**2
        distances.append(2 * abs(phasors[1] / phasors[0] / gain - 1) ** 2 / variance)
        bench.play(waveform.ended_at(times_s[-1]), origin_s, origin_s + times_s[-1])
        start_s = origin_s + times_s[-1] + ramp_s
    return Score(start_s, reached, np.array(distances), breached)


def by_flat_multisine(config, tones_hz, folder):
    settle_s, safe_v = what_they_are_told(config, tones_hz)
    rms_gain = np.sqrt(np.mean(np.abs(truth(config, tones_hz)) ** 2))
    samples_per_s = 0.95 * config.sampling.rate_limit.samples / config.sampling.rate_limit.span_s
    resolving_s = 1 / np.diff(tones_hz).min()
    flat = config.updated(
        measure=None,
        excitation={"frequencies_hz": tones_hz, "scale_to_peak": True},
        sampling={
            "window_s": max(resolving_s, FLAT_SAMPLES / samples_per_s),
            "samples": FLAT_SAMPLES,
            "settle_s": settle_s,
        },
        design={"spread": 0.5, "effort": 0.02},
        safety={"peak_v": min(PEAK_V, safe_v / rms_gain), "abort_outside": None},
    )
    result = daq.run(flat, path=Path(folder, "flat.sqlite"))
    waveform, estimate = daq.open_run(result.path).setup.waveform, result.estimate
    window_s = max(FLAT_SAMPLES * (estimate.relative_uncertainty.max() / TARGET) ** 2 / samples_per_s, resolving_s)
    return Score(
        window_s + settle_s + 2 * waveform.ramp_s,
        True,
        squared_distances(config, estimate),
        true_peaks(config, waveform).output_v > ABORT_V,
    )


def scores(seed):
    kind, config = random_config(seed)
    with tempfile.TemporaryDirectory() as folder:
        ours = by_measure(config, folder)
        tones_hz, blind = np.array(ours.needed_hz), lines_on_modes(config, np.geomspace(*config.measure.band_hz, 50))
        return kind, ours, by_stepped_sine(config, tones_hz), by_flat_multisine(config, tones_hz, folder), blind


def cells(group):
    held = np.mean([np.mean(score.distances < REGION_95) for score in group])
    return f"{np.median([score.time_s for score in group]):7.1f} s {held:6.1%} {sum(s.breached for s in group):2}"


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        results = list(pool.map(scores, range(options.first_seed, options.first_seed + options.count)))
    print("For each method: median time, 95% regions that hold, breaches")
    print(f"{'':15} reached  modes missed, log tones | {'measure':19} | {'stepped sine':19} | flat multisine")
    for kind in (*KINDS, "all"):
        if rows := [row[1:] for row in results if kind in (row[0], "all")]:
            *methods, blind = zip(*rows, strict=True)
            found, blind = (
                [n for each in counts for n in each] for counts in ([s.on_modes for s in methods[0]], blind)
            )
            reached = sum(score.reached for score in methods[0])
            counts = f"{reached:3}/{len(rows):3} {len(found):6} {found.count(0):6} {blind.count(0):10}"
            print(f"{kind:15} {counts} | {' | '.join(map(cells, methods))}")
    ours = [row[1] for row in results]
    for name, column in (("stepped sine", 2), ("flat multisine", 3)):
        ratios = [row[column].time_s / row[1].time_s for row in results if row[1].reached]
        print(f"{name} over measure's time, at 10, 50 and 90%: {np.percentile(ratios, [10, 50, 90]).round(1)}")
    thinking_s, errors = (
        np.concatenate([s.thinking_s for s in ours]),
        np.array([s.model_error for s in ours if s.reached]),
    )
    print(f"thinking, median and most: {np.percentile(thinking_s, [50, 100])} s; {np.mean(thinking_s < 2):.1%} under 2")
    print(f"models: {np.sum(errors < 0.05)} of {len(errors)} within 5% everywhere, {np.isnan(errors).sum()} none")
    wrong = [s for s in ours if np.any(s.distances > 36) and "unreliable" not in s.codes]
    print(f"measurements with a line over 6 standard errors off and no 'unreliable': {len(wrong)}")
    seeds = [options.first_seed + k for k, s in enumerate(ours) if s in wrong or 0 in s.on_modes or not s.reached]
    print(f"seeds with such a line, a missed mode or a missed target: {seeds}")
    for code in ("plant-changed", "distortion", "level-dependent", "no-response", "channels-swapped"):
        print(f"false '{code}': {sum(code in score.codes for score in ours)}")


if __name__ == "__main__":
    main()
