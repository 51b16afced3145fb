"""`measure` with designed, random and even instants, on a slow and on a fast sampler.

python -m benchmarks.samplers [SEEDS]

The plant has three modes between 5 and 500 Hz, and little noise. A measurement counts if it reaches 2% and its model is
within 5% everywhere.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import daq_sampler as daq
from daq_sampler.thresholds import REGION_95
from tests.planning.plants import measure_config, modal, squared_distances, truth

PLANT = modal((23.3, 0.02, 1), (97.1, 0.01, 0.12), (311, 0.005, 0.02)) | {"noise_std": 1e-5, "input_noise_std": 1e-5}
MIN_GAPS_S = {"10 a second": 0.1, "2,000 a second": 5e-4}
METHODS = {"designed": {}, "random": {"method": "random"}, "even": {"method": "uniform"}}


def score(min_gap_s, design, seed):
    config = measure_config(PLANT | {"seed": seed}, max_time_s=300.0)
    config = config.updated(sampling={"min_gap_s": min_gap_s, "rate_limit": None}, design=design | {"seed": 100 * seed})
    with tempfile.TemporaryDirectory() as folder:
        result = daq.measure(config, path=Path(folder, "m.sqlite"))
    dense_hz, model = np.geomspace(5, 500, 5000), result.model
    counts = result.reached and model and np.abs(model.response(dense_hz) / truth(config, dense_hz) - 1).max() < 0.05
    return bool(counts), result.rig_time_s, np.mean(squared_distances(config, result.estimate) < REGION_95)


def main(seeds):
    print(f"{'sampler':16}{'instants':10}count  median rig time  95% regions that hold")
    for sampler, min_gap_s in MIN_GAPS_S.items():
        for name, design in METHODS.items():
            counts, times_s, held = zip(*(score(min_gap_s, design, seed) for seed in range(seeds)), strict=True)
            print(f"{sampler:16}{name:10}{sum(counts):3}/{seeds} {np.median(times_s):14.1f} s {np.mean(held):22.0%}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
