"""Frames a second and memory of the live window, with 100 tones and a million samples in.

    python -m benchmarks.view_speed

Every frame brings a new estimate and 2,000 new samples, and the plots in view are drawn again. The baseline draws the
same charts with pyqtgraph's stock items. Without a screen, set QT_QPA_PLATFORM=offscreen; QT_SCALE_FACTOR=2 stands
for a high-density one. The memory and CPU time of the window's process are read on Linux only.
"""

import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from daq_sampler.estimation.tones.plain import StreamingEstimator
from daq_sampler.jobs.rig.run import run
from daq_sampler.runfile.reader import Run, open_run
from daq_sampler.view.content.outline import Prediction
from daq_sampler.view.content.scene import Experiment, Findings, Frame, Status
from daq_sampler.view.window.link import WindowLink
from daq_sampler.view.window.qt.run_window import RunWindow
from daq_sampler.view.window.qt.theme import application

SAMPLES, STEP, PASSES = 1_000_000, 2_000, 4
CONFIG = {
    "excitation": {
        "frequencies_hz": {"start": 1.0, "stop": 400.0, "count": 100, "spacing": "log"},
        "amplitudes": 0.1,
        "phases": "random",
    },
    "sampling": {"window_s": 500.0, "samples": SAMPLES, "tick_s": 1e-6, "settle_s": 3.0},
    "design": {"method": "random"},
    "driver": {"kind": "simulator"},
    "plant": {"numerator": [35530.0], "denominator": [1.0, 15.0, 35530.0], "noise_std": 0.02},
}


def frames_of(stored: Run) -> Iterator[Frame]:
    estimator, samples = StreamingEstimator(stored.setup), stored.samples()
    for end in range(STEP, SAMPLES + 1, STEP):
        estimator.add(block := samples[end - STEP : end])
        yield Frame(Status("running", f"{end:,}", end / SAMPLES, end, ()), Findings(estimator.estimate(), block))


def resident_mb(pid: int) -> float:
    if sys.platform != "linux":
        return np.nan
    return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1000


def cpu_s(pid: int) -> float:
    if sys.platform != "linux":
        return np.nan
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def through_the_pipe(experiment: Experiment, frames: list[Frame]) -> None:
    with closing(WindowLink()) as link:
        link.send(experiment)
        for done in range(1, PASSES + 1):
            began, used_s = time.perf_counter(), cpu_s(link.pid)
            for frame in frames:
                link.send(frame)
                assert link.answered(60), link.last_words()
            rate = len(frames) / (time.perf_counter() - began)
            cost = (
                f"{1000 * (cpu_s(link.pid) - used_s) / len(frames):.1f} ms of CPU each, {resident_mb(link.pid):.0f} MB"
            )
            print(f"after {done * len(frames):,} frames: {rate:.1f} frames/s, {cost}")


def against_stock_items(experiment: Experiment, frames: list[Frame]) -> None:
    import pyqtgraph as pg

    app, window = application(), RunWindow(experiment)
    window.prediction = Prediction.of(experiment.outline, experiment.tones_hz)
    window.show()
    panels = [window.magnitude, window.nyquist, window.samples, window.phase, window.uncertainty, window.residuals]
    panels.append(window.schedule)
    charts, began = [], time.process_time()
    for frame in frames:
        window.show_frame(frame)
        window.paint_now()
        app.processEvents()
        charts.append([panel.chart for panel in panels])
    ours_ms = 1000 * (time.process_time() - began) / len(frames)
    window.hide()

    stock, items = pg.GraphicsLayoutWidget(show=True, size=(1280, 720)), {}
    plots = [stock.addPlot(k // 3, k % 3) for k in range(len(panels))]
    began = time.process_time()
    for shown in charts:
        for plot, chart in zip(plots, shown, strict=True):
            for number, series in enumerate(chart.series):
                if (plot, number) not in items:
                    dots = {"pen": None, "symbol": "o", "symbolSize": series.size, "symbolPen": None}
                    look = dots if series.style == "dots" else {"pen": pg.mkPen(series.colour, width=series.size)}
                    items[plot, number] = plot.plot(antialias=True, connect="finite", **look)
                    plot.setLogMode(chart.x.scale == "log", chart.y.scale == "log")
                    plot.showGrid(True, True)
                items[plot, number].setData(series.x, series.y)
        app.processEvents()
        app.processEvents()
    stock_ms = 1000 * (time.process_time() - began) / len(frames)
    print(f"CPU time a frame: {ours_ms:.1f} ms, which includes working out the charts")
    print(f"stock items, given the charts: {stock_ms:.1f} ms, {stock_ms / ours_ms:.1f} times as long")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        stored = open_run(run(CONFIG, path=Path(folder) / "run.sqlite").path)
        experiment, frames = Experiment.of(stored), list(frames_of(stored))
        through_the_pipe(experiment, frames)
        against_stock_items(experiment, frames[-100:])


if __name__ == "__main__":
    main()
