"""A comparison of designs as plain text."""

import math

from daq_sampler.jobs.schedules.compare import Comparison
from daq_sampler.jobs.schedules.design import variance_text
from daq_sampler.tables import Table


def comparison_summary(comparison: Comparison) -> str:
    methods = list(dict.fromkeys(point.method for point in comparison.points))
    rows = [("Samples", *methods)]
    for size in dict.fromkeys(point.samples for point in comparison.points):
        points = (point for point in comparison.points if point.samples == size)
        rows.append(
            (
                str(size),
                *(f"{variance_text(p.simulated_total_variance)} ({variance_text(p.total_variance)})" for p in points),
            )
        )
    lines = [
        f"Total variance over {comparison.runs} runs with noise of {comparison.noise_std:g}, and in brackets by theory",
        "",
        *Table("", rows[0], rows[1:]).lines(),
        "",
        "With 95% probability, for instants drawn at random from the optimal density:",
    ]
    for bound in comparison.bounds:
        verdict = "says nothing" if math.isinf(bound.total_variance) else f"gives at most {bound.total_variance:.3g}"
        lines.append(
            f"  {bound.name} {verdict} at {bound.samples:,} samples; it applies from {bound.fewest_samples:,}."
        )
    return "\n".join(lines)
