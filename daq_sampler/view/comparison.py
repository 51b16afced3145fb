"""The paper's two figures: total variance and det(FIM / N) against N."""

from pathlib import Path

import numpy as np

from daq_sampler.files.atomic import atomic_path
from daq_sampler.jobs.schedules.compare import Comparison

# Okabe-Ito colours, each with a marker of its own.
_STYLES = {
    "uniform": ("#D55E00", "s"),
    "random": ("#999999", "x"),
    "greedy": ("#009E73", "^"),
    "exchange": ("#0072B2", "o"),
}
_DECADES_ABOVE_BEST = 2.0


def draw_comparison(comparison: Comparison, path: Path, *, overwrite: bool) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    variance, fim = figure.subplots(1, 2)
    for method, (colour, marker) in _STYLES.items():
        points = [point for point in comparison.points if point.method == method]
        sizes = [point.samples for point in points]
        for axes, theory, simulated in (
            (variance, [p.total_variance for p in points], [p.simulated_total_variance for p in points]),
            (fim, [p.log10_det_fim for p in points], [p.simulated_log10_det_fim for p in points]),
        ):
            axes.plot(sizes, theory, color=colour)
            axes.plot(sizes, simulated, marker, color=colour, fillstyle="none", label=method)
    variance.set(yscale="log", ylabel="Total variance of the estimate", title="Accuracy (lower is better)")
    fim.set(ylabel="log₁₀ det(FIM / N), for unit noise", title="Information density (higher is better)")
    # Nearly singular schedules would squeeze the others into a line, so they run off the plot.
    best = [point for point in comparison.points if point.method == "exchange" and np.isfinite(point.total_variance)]
    if best:
        variances, dets = [p.total_variance for p in best], [p.log10_det_fim for p in best]
        variance.set_ylim(min(variances) / 2, min(variance.get_ylim()[1], max(variances) * 10**_DECADES_ABOVE_BEST))
        depth = max(6.0, 3 * float(np.ptp(dets)))
        fim.set_ylim(max(fim.get_ylim()[0], max(dets) - depth), max(dets) + 0.05 * depth)
    for axes in (variance, fim):
        axes.set(xscale="log", xlabel="Samples N")
        axes.xaxis.set(
            major_locator=LogLocator(subs=(1, 2, 3, 5)),
            major_formatter=ScalarFormatter(),
            minor_formatter=NullFormatter(),
        )
        axes.grid(alpha=0.3)
    variance.legend()
    figure.suptitle(
        f"Lines: theory. Markers: {comparison.runs} simulated runs with noise of {comparison.noise_std:g}. "
        "Singular schedules are left out.",
        fontsize="medium",
    )
    with atomic_path(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, dpi=110)
