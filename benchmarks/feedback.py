"""How often 95% regions hold the truth under feedback, with a load that goes round the loop.

python -m benchmarks.feedback [RUNS] [--measure] [--first-seed N]
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

import daq_sampler as daq
from tests.feedback.stages import (
    loop_truth,
    margin_errors,
    modal_matrix,
    squared_distances,
    stage_config,
    stage_to_measure,
    two_axes_config,
)


def _judge(config, loop, held):
    for name, truth in loop_truth(config, loop.plant.frequencies_hz).items():
        distances = squared_distances(getattr(loop, name), truth)
        held[name] += list(distances < 5.991)
        held["lines within 6 standard errors"] += list(distances < 36)
    held["margins"] += list(np.abs(margin_errors(config, loop)) < 1.96)


def of_runs(seeds, path):
    held = defaultdict(list)
    for seed in seeds:
        draws = {"plant": {"seed": seed}, "design": {"seed": seed}}
        config = stage_config(**draws, loop={"injection": ("input", "set-point")[seed % 2]})
        _judge(config, daq.analyse_loop(daq.run(config, path=path, overwrite=True)), held)
        if seed % 4 == 0:
            config = two_axes_config(**draws)
            estimate = daq.run(config, path=path, overwrite=True).estimate
            held["2 by 2"] += list(squared_distances(estimate, modal_matrix(config, estimate.frequencies_hz)) < 5.991)
    return held


def of_measurements(seeds, path):
    held = defaultdict(list)
    for seed in seeds:
        config = stage_to_measure(plant={"seed": seed}, loop={"injection": ("input", "set-point")[seed % 2]})
        result = daq.measure(config, path=path, overwrite=True)
        codes = [each.code for each in result.estimate.warnings]
        print(f"seed {seed}: {result.rig_time_s:.0f} s, {result.rounds} rounds, {codes}", flush=True)
        held["reached"].append(result.reached)
        _judge(config, daq.analyse_loop(result), held)
    return held


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("runs", type=int, nargs="?", default=100)
    parser.add_argument("--measure", action="store_true")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.runs)
    with tempfile.TemporaryDirectory() as folder:
        held = (of_measurements if arguments.measure else of_runs)(seeds, Path(folder, "run.sqlite"))
    for name, each in held.items():
        print(f"{name}: {np.mean(each):.1%}, {sum(each)} of {len(each)}")
