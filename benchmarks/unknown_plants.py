"""`measure` on random plants, beside a stepped sine and a flat multisine.

python -m benchmarks.unknown_plants [COUNT] [--first-seed N] [--jobs 2]

Each gets 1 V, an abort level of 2 V and the same sampler, and must bring every line to 2%. The other two use 50 tones
on a log scale, and are told what `measure` has to find out: the plant's settling time and how loud it is.

Stepped sine    Each tone is sampled, by a quarter more each time, until least squares gives 2%.
Flat multisine  One run of 10 s, whose time is then scaled by the square of its worst line over the target.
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
from daq_simulator.plant import Plant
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

REGION_95, TONES, LONGEST_STEP_S, FLAT_WINDOW_S = 5.991, 50, 100.0, 10.0


@dataclass(frozen=True)
class Score:
    time_s: float
    reached: bool
    on_modes: list
    distances: np.ndarray
    breached: bool
    thinking_s: tuple = ()
    model_error: float = np.nan
    codes: tuple = ()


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
        lines_on_modes(config, estimate.frequencies_hz),
        squared_distances(config, estimate),
        any(peak.input_v > PEAK_V or peak.output_v > ABORT_V for peak in peaks),
        tuple(thinking_s),
        np.abs(result.model.response(dense_hz) / truth(config, dense_hz) - 1).max() if result.model else np.nan,
        tuple(warning.code for warning in estimate.warnings),
    )


def what_they_are_told(config):
    """The tones, the time to settle to a tenth of the target, and the most output that is safe."""
    tones_hz = np.geomspace(*config.measure.band_hz, TONES)
    rates = -np.linalg.eigvals(Plant(config.plant).a).real
    slowest = max(rates.min(), 2 * np.pi * tones_hz[0] / 10 if config.plant.poles else 0)
    return (
        tones_hz,
        np.log(10 / TARGET) / slowest + config.plant.delay_s,
        (ABORT_V - abs(config.plant.output_offset_v)) / 2,
    )


def by_stepped_sine(config):
    tones_hz, settle_s, safe_v = what_they_are_told(config)
    step_s, rng = config.sampling.rate_limit.span_s / config.sampling.rate_limit.samples, np.random.default_rng(0)
    bench, start_s, distances, reached, breached = Bench(config.plant), 0.0, [], True, False
    for f_hz, gain in zip(tones_hz, truth(config, tones_hz), strict=True):
        waveform = daq.Waveform((f_hz,), (min(PEAK_V, safe_v / abs(gain)),), (-np.pi / 2,), 0, 0, 0, settle_s, 1e4)
        bench.forget_before(start_s)
        bench.play(waveform, start_s + settle_s, start_s)
        breached |= np.abs(bench.clean(1, start_s + np.linspace(0, settle_s, 300))).max() > 2 * safe_v
        times_s, values, count = np.empty(0), np.empty((0, 2)), max(30, round(2 / f_hz / step_s))
        while True:
            new_s = step_s * (np.arange(len(times_s), count) + rng.random(count - len(times_s)))
            read = np.column_stack([bench.read(channel, start_s + settle_s + new_s) for channel in (0, 1)])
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
        start_s += settle_s + times_s[-1] + 1e-6
    return Score(start_s, reached, lines_on_modes(config, tones_hz), np.array(distances), breached)


def by_flat_multisine(config, folder):
    tones_hz, settle_s, safe_v = what_they_are_told(config)
    rms_gain = np.sqrt(np.mean(np.abs(truth(config, tones_hz)) ** 2))
    limit = config.sampling.rate_limit
    flat = config.updated(
        measure=None,
        excitation={"frequencies_hz": tones_hz, "scale_to_peak": True},
        sampling={
            "window_s": FLAT_WINDOW_S,
            "samples": int(0.95 * FLAT_WINDOW_S * limit.samples / limit.span_s),
            "settle_s": settle_s,
        },
        design={"spread": 0.5, "effort": 0.02},
        safety={"peak_v": min(PEAK_V, safe_v / rms_gain), "abort_outside": None},
    )
    result = daq.run(flat, path=Path(folder, "flat.sqlite"))
    waveform, estimate = daq.open_run(result.path).setup.waveform, result.estimate
    window_s = max(FLAT_WINDOW_S * (estimate.relative_uncertainty.max() / TARGET) ** 2, 1 / np.diff(tones_hz).min())
    return Score(
        window_s + settle_s + 2 * waveform.ramp_s,
        True,
        lines_on_modes(config, tones_hz),
        squared_distances(config, estimate),
        true_peaks(config, waveform).output_v > ABORT_V,
    )


def scores(seed):
    kind, config = random_config(seed)
    with tempfile.TemporaryDirectory() as folder:
        return kind, by_measure(config, folder), by_stepped_sine(config), by_flat_multisine(config, folder)


def cells(group):
    on_modes = [count for score in group for count in score.on_modes]
    held = np.mean([np.mean(score.distances < REGION_95) for score in group])
    time_s, breaches = np.median([score.time_s for score in group]), sum(score.breached for score in group)
    return f"{time_s:7.1f} s {on_modes.count(0):3} of {len(on_modes):3} {held:6.1%} {breaches:2}"


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("count", type=int, nargs="?", default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        results = list(pool.map(scores, range(options.first_seed, options.first_seed + options.count)))
    print("Median time, modes with no line between their half-power points, 95% regions that hold, breaches")
    print(f"{'':15} reached | {'measure':31} | {'stepped sine':31} | flat multisine")
    for kind in (*KINDS, "all"):
        if rows := [row[1:] for row in results if kind in (row[0], "all")]:
            reached = sum(row[0].reached for row in rows)
            print(f"{kind:15} {reached:3}/{len(rows):3} | {' | '.join(map(cells, zip(*rows, strict=True)))}")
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
    print(f"false 'plant-changed': {sum('plant-changed' in score.codes for score in ours)}")


if __name__ == "__main__":
    main()
