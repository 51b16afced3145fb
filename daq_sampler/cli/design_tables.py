"""Designs and comparisons as plain text."""

import math
from typing import TYPE_CHECKING

import numpy as np

from daq_sampler.config.schema import Config
from daq_sampler.jobs.design import Design

if TYPE_CHECKING:
    from daq_sampler.jobs.compare import Comparison

_MOST_TONES = 24


def design_summary(design: Design, config: Config) -> str:
    schedule, ours, uniform = design.schedule, design.accuracy, design.uniform
    noise_std = config.design.noise_std or 1.0
    worst = np.sort(np.argsort(-np.maximum(ours.variances, uniform.variances))[:_MOST_TONES])
    rows: list[tuple[str, ...]] = [
        ("", "this schedule", "uniform"),
        ("Information per sample", f"{ours.information:.4f}", f"{uniform.information:.4f}"),
        ("Total variance", _number(noise_std**2 * ours.total_variance), _number(noise_std**2 * uniform.total_variance)),
    ]
    for tone in worst:
        variances = (_number(noise_std**2 * accuracy.variances[tone]) for accuracy in (ours, uniform))
        rows.append((f"Variance at {schedule.frequencies_hz[tone]:.6g} Hz", *variances))
    lines = [
        f"{len(schedule):,} instants in {schedule.window_s:g} s, on ticks of {schedule.tick_s:g} s ({schedule.method})",
        "",
        *_aligned(rows),
        "",
        f"Variances are of G, for white noise of standard deviation {noise_std:g} on the output.",
    ]
    if len(worst) < len(ours.variances):
        lines.append(
            f"These are the {len(worst)} least accurate of {len(ours.variances)} tones; --json gives them all."
        )
    lines.append(f"D-efficiency: at least {math.floor(design.efficiency_bound * 1e4) / 100:g}% of the best possible.")
    if design.density:
        lines.append(f"The density is within {design.density.gap:.1e} of the optimum, by the equivalence theorem.")
    if (needed := design.uniform_samples_needed) and needed > len(schedule):
        lines.append(f"Uniform sampling needs about {needed:,} samples for the same total variance.")
    elif needed:
        lines.append("Uniform sampling has no more total variance with as many samples.")
    return "\n".join(lines)


def comparison_summary(comparison: "Comparison") -> str:
    methods = list(dict.fromkeys(point.method for point in comparison.points))
    rows = [("Samples", *methods)]
    for size in dict.fromkeys(point.samples for point in comparison.points):
        points = (point for point in comparison.points if point.samples == size)
        rows.append(
            (str(size), *(f"{_number(p.simulated_total_variance)} ({_number(p.total_variance)})" for p in points))
        )
    lines = [
        f"Total variance over {comparison.runs} runs with noise of {comparison.noise_std:g}, and in brackets by theory",
        "",
        *_aligned(rows),
        "",
        "With 95% probability, for instants drawn at random from the optimal density:",
    ]
    for bound in comparison.bounds:
        verdict = "says nothing" if math.isinf(bound.total_variance) else f"gives at most {bound.total_variance:.3g}"
        lines.append(
            f"  {bound.name} {verdict} at {bound.samples:,} samples; it applies from {bound.fewest_samples:,}."
        )
    return "\n".join(lines)


def _number(value: float) -> str:
    return "singular" if math.isinf(value) else f"{value:.3g}"


def _aligned(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
