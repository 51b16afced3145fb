"""The design command against a plain numpy rank-one greedy on the whole grid, timed in the same run.

    python -m benchmarks.design [quality] [speed] [scale] [spread] [quick]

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
from daq_sampler import design_schedule, estimate, load_config
from daq_sampler.constraints import Constraints
from daq_sampler.design import methods
from daq_sampler.jobs.devices import driver_for
from daq_sampler.jobs.schedules.design import schedule_to_run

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


def regressors(times_s, f_hz):
    angles = 2 * np.pi * np.outer(times_s, f_hz)
    return np.column_stack([np.ones(len(angles)), 2**0.5 * np.cos(angles), 2**0.5 * np.sin(angles)])


def information_of(rows):
    return np.exp(np.linalg.slogdet(rows.T @ rows / len(rows))[1] / rows.shape[1])


def plain_greedy(case):
    """Its information per sample and its time. The information is 0 if it boxes itself in."""
    began_s = time.perf_counter()
    rows = regressors(np.arange(round(case["window_s"] / case["tick_s"]) + 1) * case["tick_s"], case["f_hz"])
    gap, size, chosen = round(case["min_gap_s"] / case["tick_s"]), rows.shape[1], []
    inverse, gains = 1e4 * np.eye(size), np.full(len(rows), 1e4 * size)
    while len(chosen) < case["samples"] and gains[best := gains.argmax()] > -np.inf:
        chosen.append(best)
        step = inverse @ rows[best] / np.sqrt(1 + gains[best])
        inverse -= np.outer(step, step)
        gains -= np.square(rows @ step)
        gains[max(0, best - gap + 1) : best + gap] = -np.inf
    return information_of(rows[chosen]) if len(chosen) == case["samples"] else 0.0, time.perf_counter() - began_s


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


def errors_with_unknown_tone(times_s, rng):
    """Mean squared errors of G: with no tone, with the tone left out, with it fitted, and by the default estimate."""
    f_hz, noise = np.array(PAPER["f_hz"]), rng.normal(0, 0.02, len(times_s))
    truth, phasors = 2 / (1 + 2j * np.pi * f_hz) ** 2, np.exp(2j * np.pi * rng.random(len(f_hz)))
    other_hz = 0.0
    while np.abs(other_hz - np.append(f_hz, 0)).min() * PAPER["window_s"] < 1:  # no schedule resolves a closer one
        other_hz = rng.uniform(0, 3 * f_hz[-1])
    tones = phasors * np.exp(2j * np.pi * np.outer(times_s, f_hz))
    clean = 2 + (tones @ truth).real + noise
    y = clean + 0.2 * np.cos(2 * np.pi * (other_hz * times_s + rng.random()))

    def least_squares(values, tones_hz):
        cosines, sines = np.linalg.lstsq(regressors(times_s, tones_hz), values, rcond=None)[0][1:].reshape(2, -1)
        return 2**0.5 * (cosines - 1j * sines)[: len(f_hz)] / phasors

    default = estimate((times_s, 1 + tones.sum(axis=1).real, y), frequencies_hz=f_hz).response[0, -len(f_hz) :]
    found = [least_squares(clean, f_hz), least_squares(y, f_hz), least_squares(y, np.append(f_hz, other_hz)), default]
    return np.mean(np.abs(np.array(found) - truth) ** 2, axis=1)


def spread():
    """The paper's example with 100 samples, and a tone of 0.2 V at a random frequency. 10 seeds, 20 tones each."""
    print("| Spread | Information | Warned | No tone | Tone left out | Tone fitted | Default estimate |")
    for share in (0.0, 0.25, 0.5, 1.0):
        sections, rng = config(PAPER | {"samples": 100, "min_gap_s": 1e-3}), np.random.default_rng(0)
        designs = [design_schedule(sections | {"design": {"spread": share, "seed": seed}}) for seed in range(10)]
        squares = [errors_with_unknown_tone(design.schedule.instants_s, rng) for design in designs for _ in range(20)]
        information = np.mean([design.accuracy.information for design in designs])
        warned = sum(warning.code == "blind-schedule" for design in designs for warning in design.warnings)
        errors = " | ".join(f"{error:.4f}" for error in np.sqrt(np.mean(squares, axis=0)))
        print(f"| {share:g} | {information:.4f} | {warned} of 10 | {errors} |", flush=True)


def quick():
    """The search with an effort of 0.02 against one of 1: 400 samples a second, at 80% of a rate limit."""
    for tones, samples in ((10, 100), (10, 10_000), (50, 1000), (100, 300), (200, 500), (200, 1000), (200, 10_000)):
        window_s = samples / 400
        steps_hz = 1.2 / window_s * np.arange(tones)
        f_hz = np.maximum.accumulate(np.geomspace(max(5, 1.5 / window_s), 500, tones) - steps_hz) + steps_hz
        f_hz[1::5] = f_hz[::5] + 0.4 / window_s
        sections = config({"f_hz": f_hz, "window_s": window_s, "samples": samples, "tick_s": 1e-6, "min_gap_s": 2e-4})
        sections["sampling"]["rate_limit"] = {"samples": 16, "span_s": 0.032}
        results = []
        for effort in (0.02, 1.0):
            loaded = load_config(sections | {"design": {"spread": 0.25, "effort": effort}})
            rules = Constraints.of(loaded.sampling, driver_for(loaded).limits())
            began_s = time.process_time()
            problem = methods.checked_problem(methods.model_for(loaded, 1e-6), rules, samples, np.empty(0, np.int64))
            times_s = 1e-6 * methods.solve(problem, loaded.design, lambda _: None)[0]
            results.append((time.process_time() - began_s, information_of(regressors(times_s, f_hz))))
        (quick_s, quick_information), (full_s, full_information) = results
        began_s = time.process_time()
        schedule_to_run(loaded, times_s)
        print(
            f"{tones} tones, {samples:,} samples: {quick_s:.2f} s of CPU, {full_s / quick_s:.1f} times faster, "
            f"with {quick_information / full_information:.1%} of the information; "
            f"a run's checks of the schedule take {time.process_time() - began_s:.2f} s"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (quality, speed, scale, spread, quick)}
    for name in sys.argv[1:] or parts:
        parts[name]()
