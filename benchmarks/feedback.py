"""How often 95% regions hold the truth under feedback, with a load that goes round the loop.

python -m benchmarks.feedback [RUNS]
"""

import sys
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
    two_axes_config,
)


def main(runs, path):
    held = defaultdict(list)
    for seed in range(runs):
        draws = {"plant": {"seed": seed}, "design": {"seed": seed}}
        config = stage_config(**draws, loop={"injection": ("input", "set-point")[seed % 2]})
        loop = daq.analyse_loop(daq.run(config, path=path, overwrite=True))
        for name, truth in loop_truth(config, loop.plant.frequencies_hz).items():
            held[name] += list(squared_distances(getattr(loop, name), truth) < 5.991)
        held["margins"] += list(np.abs(margin_errors(config, loop)) < 1.96)
        if seed % 4 == 0:
            config = two_axes_config(**draws)
            estimate = daq.run(config, path=path, overwrite=True).estimate
            held["2 by 2"] += list(squared_distances(estimate, modal_matrix(config, estimate.frequencies_hz)) < 5.991)
    for name, each in held.items():
        print(f"{name}: {np.mean(each):.1%} of {len(each)}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(int(sys.argv[1]) if sys.argv[1:] else 100, Path(folder, "run.sqlite"))
