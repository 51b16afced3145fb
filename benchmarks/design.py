"""The design command against a plain numpy rank-one greedy on the whole grid, timed in the same run.

    python -m benchmarks.design [quality] [speed] [scale]

`quality` also takes DAQ_SAMPLER_DESIGN_CASES, a JSON file of further cases with their best known information.
"""

import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomli_w

from benchmarks.measuring import run_command
from daq_sampler import design_schedule

PAPER = {"f_hz": [w / (2 * np.pi) for w in (3 * 2**0.5, 3 * np.pi, 12, 12.3)], "window_s": 5.0, "tick_s": 1e-3}
CASES = {
    "4 close tones, 9 samples": PAPER | {"samples": 9, "min_gap_s": 1e-3},
    "4 close tones, 50 samples": PAPER | {"samples": 50, "min_gap_s": 1e-3},
    "4 close tones, 230 samples in 251 places": PAPER | {"samples": 230, "min_gap_s": 0.02},
    "13 tones over two decades, 31 samples": {
        "f_hz": np.geomspace(1.3, 120, 13).tolist(),
        "window_s": 2.0,
        "samples": 31,
        "tick_s": 1e-4,
        "min_gap_s": 2e-3,
    },
    "5 tones to 3.7 kHz, 20 samples at 40/s": {
        "f_hz": [251.3, 977.9, 1618.1, 2903.3, 3701.9],
        "window_s": 0.5,
        "samples": 20,
        "tick_s": 1e-5,
        "min_gap_s": 0.01,
    },
}


def config(case):
    sampling = {key: case[key] for key in ("window_s", "samples", "tick_s", "min_gap_s")}
    return {"excitation": {"frequencies_hz": case["f_hz"]}, "sampling": sampling, "driver": {"kind": "simulator"}}


def whole_command(case):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "config.toml")).write_text(tomli_w.dumps(config(case)))
        output, seconds, megabytes = run_command("design", path, "--json")
    return json.loads(output), seconds, megabytes


def plain_greedy(case):
    """Its information per sample and its time. The information is 0 if it boxes itself in."""
    began_s = time.perf_counter()
    angles = (
        2 * np.pi * np.outer(np.arange(round(case["window_s"] / case["tick_s"]) + 1) * case["tick_s"], case["f_hz"])
    )
    rows = np.column_stack([np.ones(len(angles)), 2**0.5 * np.cos(angles), 2**0.5 * np.sin(angles)])
    gap, size, chosen = round(case["min_gap_s"] / case["tick_s"]), rows.shape[1], []
    inverse, gains = 1e4 * np.eye(size), np.full(len(rows), 1e4 * size)
    while len(chosen) < case["samples"] and gains[best := gains.argmax()] > -np.inf:
        chosen.append(best)
        step = inverse @ rows[best] / np.sqrt(1 + gains[best])
        inverse -= np.outer(step, step)
        gains -= np.square(rows @ step)
        gains[max(0, best - gap + 1) : best + gap] = -np.inf
    information = np.exp(np.linalg.slogdet(rows[chosen].T @ rows[chosen] / len(chosen))[1] / size)
    return information if len(chosen) == case["samples"] else 0.0, time.perf_counter() - began_s


def quality():
    further = os.environ.get("DAQ_SAMPLER_DESIGN_CASES")
    for name, case in (CASES | (json.loads(Path(further).read_text()) if further else {})).items():
        design, seconds, _ = whole_command(case)
        best = (
            case.get("best_known")
            or design_schedule(config(case) | {"design": {"effort": 20.0, "seed": 1}}).accuracy.information
        )
        print(
            f"{name}: {design['information'] / best:.2%} of the best known in {seconds:.1f} s; "
            f"greedy {plain_greedy(case)[0] / best:.2%}, uniform {design['uniform']['information'] / best:.2%}"
        )


def speed():
    case = {
        "f_hz": np.geomspace(0.5, 400, 50).round(4).tolist(),
        "window_s": 20.0,
        "samples": 2000,
        "tick_s": 1e-4,
        "min_gap_s": 2e-3,
    }
    (design, seconds, _), (information, baseline_s) = whole_command(case), plain_greedy(case)
    print(
        f"50 tones, 2,000 of 200,001 ticks: {seconds:.2f} s, {baseline_s / seconds:.1f} times faster than greedy, "
        f"with {design['information'] / information:.2%} of its information"
    )


def scale():
    for name, tones_hz in (("spread", np.geomspace(1, 5000, 100)), ("crowded", np.geomspace(0.05, 200, 100))):
        case = {"f_hz": tones_hz.tolist(), "window_s": 100.0, "samples": 100_000, "tick_s": 1e-8, "min_gap_s": 1e-5}
        design, seconds, megabytes = whole_command(case)
        print(
            f"100 {name} tones, 100,000 of 1e10 ticks: {seconds:.1f} s, {megabytes:.0f} MB; information "
            f"{design['information']:.4f} against uniform's {design['uniform']['information']:.4f}, "
            f"efficiency at least {design['efficiency_bound']:.2%}"
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("quality", "speed", "scale"):
        {"quality": quality, "speed": speed, "scale": scale}[part]()
