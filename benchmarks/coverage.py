"""How often the 95% regions hold the truth under each of the simulator's faults, by default and with --plain.

python -m benchmarks.coverage [RUNS]

A region is e' inv(cov) e < 5.991, as a user would take it. Each run has a seed of its own.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from daq_sampler.config.schema import load_config
from daq_sampler.jobs.analysis.estimate import estimate
from daq_sampler.jobs.devices import true_response
from daq_sampler.jobs.rig.run import run
from daq_sampler.jobs.schedules.design import design_schedule

RIGS = {
    "4 close tones, 100 clustered samples": {
        "excitation": {"frequencies_rad_s": [3 * 2**0.5, 3 * np.pi, 12.0, 12.3]},
        "sampling": {"window_s": 5.0, "samples": 100, "tick_s": 1e-4, "min_gap_s": 1e-3, "settle_s": 5.0},
        "plant": {"numerator": [50.0], "denominator": [1.0, 6.0, 100.0]},
    },
    "10 tones, 600 samples": {
        "excitation": {
            "frequencies_hz": {"start": 1.1, "stop": 47.0, "count": 10, "spacing": "log"},
            "amplitudes": 0.5,
        },
        "sampling": {"window_s": 5.0, "samples": 600, "tick_s": 1e-4, "min_gap_s": 1e-3, "settle_s": 5.0},
        "plant": {"numerator": [30.0, 1200.0], "denominator": [1.0, 8.0, 2500.0]},
    },
}
FAULTS = {
    "none": {},
    "input noise": {"input_noise_std": 0.05},
    "coloured noise, 10 ms": {"coloured_noise_std": 0.03, "coloured_noise_time_s": 0.01},
    "coloured noise, 0.5 s": {"coloured_noise_std": 0.03, "coloured_noise_time_s": 0.5},
    "hum": {"hum_v": [0.1, 0.0, 0.03]},
    "drift": {"drift_v_per_s": 0.05},
    "transient": {},
    "nonlinearity, square": {"nonlinearity": [0.05]},
    "10-bit ADC": {"adc_bits": 10, "adc_range_v": 10.0},
    "clipping": {"adc_range_v": 2.5},
    "staircase": {"dac_rate_hz": 937.0},
    "skew": {"skew_s": 1e-4},
    "jitter": {"jitter_s": 1e-4},
    "clock error": {"clock_error_ppm": 3000.0},
    "dropped samples": {"drop_probability": 0.1},
}


def judged(result, config):
    truth = true_response(config, result.frequencies_hz)[0]
    error = (result.response[0] - truth)[:, None].view(float)
    distances = np.einsum("ki,kij,kj->k", error, np.linalg.inv(result.covariance[0]), error)
    return np.mean(distances < 5.991), np.mean(np.sum(error**2, axis=1) / np.abs(truth) ** 2), bool(result.warnings)


def study(config, schedule, runs, path):
    rows = []
    for seed in range(runs):
        result = run(config.updated(plant={"seed": seed}), schedule=schedule, path=path, overwrite=True).estimate
        rows.append([judged(result, config), judged(estimate(path, plain=True), config)])
    (inside, squared, warned), (plain_inside, plain_squared, _) = np.mean(rows, axis=0)
    return f"{inside:.1%} | {plain_inside:.1%} | {np.sqrt(squared / plain_squared):.2f} | {warned:.0%}"


def main(runs):
    with tempfile.TemporaryDirectory() as folder:
        for name, sections in RIGS.items():
            clean = load_config(sections | {"driver": {"kind": "simulator"}}).updated(plant={"noise_std": 0.01})
            schedule = design_schedule(clean).schedule
            print(f"\n{name}\n| Fault | Default | Plain | Error over plain's | Runs that warn |\n|---|---|---|---|---|")
            for fault, keys in FAULTS.items():
                config = clean.updated(plant=keys)
                if fault == "transient":
                    config = config.updated(sampling={"settle_s": 0.0}, excitation={"ramp_s": 0.0})
                print(f"| {fault} | {study(config, schedule, runs, Path(folder) / 'run.sqlite')} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 60)
