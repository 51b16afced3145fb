"""How often `fit` finds the order of a random plant, whether its standard errors hold, and how long it takes.

python -m benchmarks.models [PLANTS_OF_EACH_KIND] [KIND...]
"""

import sys
import time

import numpy as np

from daq_sampler import fit_model
from tests.modelling.plants import KINDS, NOT_RATIONAL, chi_square, scores


def baseline_s():
    """The QR factorisation of one step of vector fitting with 20 poles on 300 lines."""
    table, began_s = np.random.default_rng(0).normal(size=(600, 42)), time.process_time()
    for _ in range(200):
        np.linalg.qr(table, mode="r")
    return (time.process_time() - began_s) / 200


def trial(kind, seed):
    plant, lines = KINDS[kind](np.random.default_rng(seed))
    began_s = time.process_time()
    model = fit_model(lines, **plant.options)
    time_s = time.process_time() - began_s
    stated = fit_model(lines, poles=plant.order[0], zeros=plant.order[1], **plant.options)
    order = len(model.denominator) - 1, len(model.numerator) - 1
    return {
        "right": order == plant.order,
        "more": order[0] > plant.order[0],
        # The best fit at the true order is at least as good as the truth.
        "optimal": stated.chi_square <= chi_square(lines, plant.response(lines.frequencies_hz)) + 1,
        "alarm": bool({"poor-fit", "not-rational"} & {warning.code for warning in model.warnings}),
        "scores": scores(plant, model) if order == plant.order else [],
        "time_s": time_s,
    }


def main(count=60, *kinds):
    unit_s = baseline_s()
    print(f"One QR factorisation takes {1e3 * unit_s:.2f} ms.\n")
    print(
        "| Plants | Right order | Too many poles | Called no fit | Optimal at the true order | "
        "Within 1.96 standard errors | CPU s: median, most | In QRs |"
    )
    print("|---" * 8 + "|")
    for kind in kinds or KINDS:
        trials = [trial(kind, seed) for seed in range(int(count))]
        shares = [f"{np.mean([each[key] for each in trials]):.0%}" for key in ("right", "more", "alarm", "optimal")]
        covered = np.mean(np.abs(np.concatenate([each["scores"] for each in trials])) < 1.96)
        times_s = [each["time_s"] for each in trials]
        timing = f"{np.median(times_s):.2f}, {max(times_s):.2f} | {np.median(times_s) / unit_s:.0f}"
        print(f"| {kind} | {' | '.join(shares)} | {covered:.1%} | {timing} |", flush=True)
    for kind, draw in () if kinds else NOT_RATIONAL.items():
        models = [fit_model(draw(np.random.default_rng(seed))) for seed in range(int(count))]
        said = np.mean(
            [bool({"poor-fit", "not-rational"} & {each.code for each in model.warnings}) for model in models]
        )
        print(f"| {kind} | | | {said:.0%} | | | | |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
