"""`measure` on random plants with hysteresis, backlash, a dead zone, friction or saturation.

python -m benchmarks.nonlinear_plants [COUNT] [--first-seed N] [--strength 1] [--jobs 2]

A result that warns `level-dependent`, or that is of one level, is held against the mean response to its last round's
tones over random phases. Any other is held against the linear part of the plant. A strength of 0.2 gives
nonlinearities that the noise nearly hides.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import daq_sampler as daq
from daq_sampler.thresholds import REGION_95
from tests.planning.plants import (
    NONLINEAR_KINDS,
    distances_from_best_linear,
    random_nonlinear_config,
    squared_distances,
)


class Score(NamedTuple):
    seed: int
    kind: str
    is_told: bool
    reached: bool
    held: float
    worst: float
    bar: float
    time_s: float


def score(strength, seed):
    kind, config = random_nonlinear_config(seed, strength)
    with tempfile.TemporaryDirectory() as folder:
        result = daq.measure(config, path=Path(folder, "m.sqlite"))
        estimate = result.estimate
        is_told = estimate.warns_of("level-dependent")
        is_of_one_level = is_told or bool(daq.open_run(result).intent.rms_v)
        squares = distances_from_best_linear(config, result) if is_of_one_level else squared_distances(config, estimate)
    held, bar = np.mean(squares < REGION_95), np.median(estimate.relative_uncertainty)
    return Score(seed, kind, is_told, result.reached, held, np.sqrt(squares.max()), bar, result.rig_time_s)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("count", type=int, nargs="?", default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--strength", type=float, default=1.0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        seeds = range(options.first_seed, options.first_seed + options.count)
        scores = list(pool.map(partial(score, options.strength), seeds))
    print(f"{'':12} plants  level-dependent  reached  95% regions that hold  median bar  median time")
    for kind in (*NONLINEAR_KINDS, "all"):
        if own := [each for each in scores if kind in (each.kind, "all")]:
            _, _, told, reached, held, _, bars, times_s = zip(*own, strict=True)
            counts = f"{len(own):6} {sum(told):16} {sum(reached):8}"
            print(f"{kind:12} {counts} {np.mean(held):22.1%} {np.median(bars):11.2%} {np.median(times_s):10.0f} s")
    print(f"seeds with a line over 6 standard errors off: {[each.seed for each in scores if each.worst > 6]}")
    print(f"seeds with under 80% held: {[each.seed for each in scores if each.held < 0.8]}")


if __name__ == "__main__":
    main()
