"""The windows, offscreen. Some versions of Qt abort after a few hundred updates, and some draw no curves."""

import re
import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.image import imread
from PySide6.QtCore import QPoint, QPointF, QSize, Qt
from PySide6.QtGui import QImage, QWheelEvent
from PySide6.QtTest import QTest
from PySide6.QtWidgets import QApplication, QFileDialog

from daq_sampler import analyse_loop, fit_model
from daq_sampler.data.samples import Channel
from daq_sampler.errors import DaqWarning
from daq_sampler.estimation.tones.plain import StreamingEstimator
from daq_sampler.jobs.analysis.cached import Analysis
from daq_sampler.runfile.reader import open_run
from daq_sampler.view.charts.chart import BLUE, FAINT, ORANGE, SKY
from daq_sampler.view.content.scene import Experiment, Findings, Frame, Status
from daq_sampler.view.content.stored import Stored
from daq_sampler.view.window.link import Screenshot, WindowLink
from daq_sampler.view.window.qt.panel import Panel
from daq_sampler.view.window.qt.run_window import RunWindow
from daq_sampler.view.window.qt.theme import application
from tests.view.rigs import RESONANT_HZ, pixels_near, resonant_response

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture
def show(resonant_run, monkeypatch):
    """Opens a window on the resonant run. Qt only prints what a paint event raises, so that is collected."""
    faults, windows = [], []
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: faults.append(error))
    app, stored = application(), open_run(resonant_run.path)

    def show(estimate=resonant_run.estimate, warnings=(), **changes):
        windows.append(window := RunWindow(replace(Experiment.of(stored), **changes)))
        window.show_frame(
            Frame(Status("running", "Sampling", 0.5, 1200, warnings), Findings(estimate, stored.samples()))
        )
        window.show()
        app.processEvents()
        return window

    yield show
    for window in windows:
        window.close()
    assert not faults


def picture_of(widget):
    image = widget.grab().toImage().convertToFormat(QImage.Format.Format_RGBA8888)
    return np.array(image.constBits()).reshape(image.height(), image.width(), 4)


def place_of(panel, x, y):
    return panel.plot.mapFromScene(panel.box.mapViewToScene(QPointF(x, y)))


def has_dots_at(panel, x, y):
    blue = pixels_near(picture_of(panel.plot), BLUE)
    places = [place_of(panel, *point) for point in zip(x, y, strict=True)]
    return all(blue[p.y() - 1 : p.y() + 2, p.x() - 1 : p.x() + 2].sum() >= 7 for p in places)


def scroll(panel, spot):
    keys = (Qt.MouseButton.NoButton, Qt.KeyboardModifier.NoModifier, Qt.ScrollPhase.NoScrollPhase, False)
    viewport = panel.plot.viewport()
    QApplication.sendEvent(viewport, QWheelEvent(spot, viewport.mapToGlobal(spot), QPoint(), QPoint(0, 480), *keys))
    return viewport


def test_dots_are_painted_where_the_plant_puts_them(show):
    window, truth = show(), resonant_response(RESONANT_HZ)
    decades, decibels = np.log10(RESONANT_HZ), 20 * np.log10(np.abs(truth))
    assert has_dots_at(window.magnitude, decades, decibels)
    assert not has_dots_at(window.magnitude, decades, decibels + 3)
    assert has_dots_at(window.phase, decades, np.degrees(np.unwrap(np.angle(truth))))
    QTest.mouseClick(window.of_lines.switch.buttons[1], LEFT)
    QApplication.processEvents()
    assert has_dots_at(window.nyquist, truth.real, truth.imag)
    assert window.nyquist.box.viewPixelSize()[0] == pytest.approx(window.nyquist.box.viewPixelSize()[1], rel=0.01)
    QTest.mouseClick(window.units.buttons[1], LEFT)
    QTest.keyClick(window.outputs, Qt.Key.Key_Down)
    assert window.magnitude.chart.x.label == "frequency (rad/s)"
    assert has_dots_at(window.magnitude, decades + np.log10(2 * np.pi), decibels - 40)


def test_qt_keeps_count_of_its_references(show, resonant_run):
    """One that loses a few in each frame aborts Python in a long run."""
    window, findings, counts = show(), Findings(resonant_run.estimate, open_run(resonant_run.path).samples()), []
    for frame in range(40):
        window.show_frame(Frame(Status("running", f"{frame}", frame / 40, frame, ()), findings))
        window.paint_now()
        counts.append([sys.getrefcount(each) for each in (None, True, False)])
    assert np.median(np.diff(counts, axis=0), axis=0).min() >= 0


def test_a_stream_of_updates_is_drawn(resonant_run, tmp_path):
    stored = open_run(resonant_run.path)
    estimator, samples = StreamingEstimator(stored.setup), stored.samples()
    with closing(WindowLink(offscreen=True)) as link:
        link.send(Experiment.of(stored))
        for end in range(50, 2250, 50):
            estimator.add(samples[end - 50 : end])
            findings = Findings(estimator.estimate(), samples[max(0, end - 200) : end])
            link.send(Frame(Status("running", f"{end}", end / 2400, end, ()), findings))
            assert link.answered(120), link.last_words()
        link.send(Screenshot(tmp_path / "late.png"))
        assert link.answered(120)
    picture = np.rint(255 * imread(tmp_path / "late.png"))
    assert picture.shape[:2] == (720, 1280)
    upper, lower, strip = picture[95:270], picture[355:520], picture[610:660]
    left, right = slice(85, 820), slice(945, 1250)
    for plot in (upper[:, left], lower[:, left]):
        assert pixels_near(plot, ORANGE).sum() > 150
        assert pixels_near(plot, BLUE).sum() > 80
    assert pixels_near(lower[:, right], SKY).sum() > 50
    for plot in (upper[:, right], lower[:, right]):
        assert pixels_near(plot, BLUE).sum() > 100
    taken, waiting = (pixels_near(strip, colour).sum(axis=0) > 5 for colour in (BLUE, FAINT))
    assert taken.sum() / (taken | waiting).sum() == pytest.approx(2200 / 2400, abs=0.025)


def test_magnitude_and_phase_have_most_of_the_room(show):
    window = show()
    areas = [panel.width() * panel.height() for panel in window.findChildren(Panel) if panel.isVisible()]
    assert 2 * window.magnitude.width() * window.magnitude.height() > 0.55 * sum(areas)


def test_the_cursor_reads_the_nearest_tone(show):
    window = show()
    window.phase.plot.scene().sigMouseMoved.emit(QPointF(place_of(window.phase, np.log10(58), -100)))
    words = window.readout.text.split()
    assert words[:2] == ["60", "Hz"]
    assert float(words[4]) == pytest.approx(abs(resonant_response(60.0)), rel=1e-3)
    assert float(words[words.index("phase") + 2]) == pytest.approx(
        np.angle(resonant_response(60.0), True) - 360, abs=0.1
    )
    QTest.mouseClick(window.units.buttons[1], LEFT)
    assert window.readout.text.startswith("376.991 rad/s")


def test_a_zoom_is_shared_kept_and_reset(show, resonant_run):
    window = show()
    before, spot = window.phase.box.viewRange()[0], QPointF(200, 80)
    viewport = scroll(window.magnitude, spot)
    findings = Findings(resonant_run.estimate, open_run(resonant_run.path).samples())
    window.show_frame(Frame(Status("running", "", 0.6, 1500, ()), findings))
    assert window.phase.box.viewRange()[0] == pytest.approx(window.magnitude.box.viewRange()[0])
    assert np.ptp(window.phase.box.viewRange()[0]) < 0.5 * np.ptp(before)
    QTest.mouseDClick(viewport, LEFT, pos=spot.toPoint())
    QTest.mouseRelease(viewport, LEFT, pos=spot.toPoint())
    assert window.phase.box.viewRange()[0] == pytest.approx(before)


def test_scrolling_zooms_the_frequency_and_keeps_the_peak_in_view(show):
    window = show()
    scroll(window.magnitude, QPointF(place_of(window.magnitude, 1.0, -25)))
    truth = resonant_response(np.logspace(*window.magnitude.box.viewRange()[0], 200))
    gains_db, phases_deg = 20 * np.log10(np.abs(truth)), np.degrees(np.unwrap(np.angle(truth)))
    for panel, values in ((window.magnitude, gains_db), (window.phase, phases_deg)):
        assert panel.box.viewRange()[1] == pytest.approx([values.min(), values.max()], abs=0.15 * np.ptp(values))
        assert panel.box.viewRange()[1][1] > values.max()


def test_an_enlarged_plot_grows_both_ways_and_goes_back(show):
    window = show()
    for panel in (window.phase, window.samples, window.schedule):
        before = panel.size()
        for size in (QSize(window.width(), window.height() - 80), before):
            QTest.mouseDClick(panel.caption, LEFT)
            QApplication.processEvents()
            QApplication.processEvents()
            assert (panel.width(), panel.height()) == pytest.approx((size.width(), size.height()), rel=0.07)


def test_modes_and_margins_are_listed_as_text(show, resonant_run, stage_run):
    assert not show().answers.isVisible()
    models = tuple(replace(each, output="<b>") for each in fit_model(resonant_run.estimate, poles=2, delay=True))
    stored, window = Stored(Analysis(stage_run.path), models), show()
    window.show_frame(Frame(stored.status(), stored.findings(stored.experiment())))
    text, loop = window.answers.body.toPlainText(), analyse_loop(stage_run.path)
    assert window.answers.isVisible()
    assert "Model of <b>" in text
    numbers = {name: float(value) for name, value in re.findall(r"^(Mode|Phase margin)\s+(\S+)", text, re.MULTILINE)}
    assert numbers == pytest.approx({"Mode": np.sqrt(4000) / (2 * np.pi), "Phase margin": loop.phase_margin_deg}, 1e-3)


def test_stop_and_close_are_reported(show):
    window, heard = show(), []
    window.stop_requested.connect(lambda: heard.append("stop"))
    window.closed.connect(lambda: heard.append("closed"))
    QTest.mouseClick(window.stop_button, LEFT)
    assert window.activity.text.startswith("Stopping")
    window.close()
    assert heard == ["stop", "closed"]


def test_warnings_appear_and_users_text_stays_text(show, resonant_run):
    assert not show().warnings.isVisible()
    channels = (Channel("u"), Channel("<b>y</b>", "<i>"), Channel("z"))
    warning = DaqWarning("clipping", "<h1>y</h1> & more", "Turn it down.")
    setup = replace(open_run(resonant_run.path).setup, channels=channels)
    window = show(replace(resonant_run.estimate, channels=channels), (warning,), setup=setup)
    QTest.mouseDClick(window.magnitude.caption, LEFT)
    assert (window.magnitude.isVisible(), window.samples.isVisible()) == (True, False)
    assert window.warnings.isVisible()
    assert "<h1>y</h1> & more Turn it down." in window.warnings.body.toPlainText()
    assert window.samples.axes[1].label.toPlainText().strip() == "<b>y</b> (<i>)"


def test_an_output_with_no_usable_samples_is_drawn_empty(show, resonant_run):
    found = resonant_run.estimate
    window = show(replace(found, response=found.response * np.nan, covariance=found.covariance * np.nan))
    window.point_at(window.magnitude, QPointF(1, 0))
    assert not pixels_near(picture_of(window.magnitude.plot), BLUE).any()
    assert "No estimate" in window.magnitude.chart.note


def test_save_picture(show, tmp_path):
    window = show()
    QTest.mouseClick(window.save_button, LEFT)
    dialog = window.findChild(QFileDialog)
    assert not dialog.isModal()
    dialog.fileSelected.emit(str(tmp_path / "missing" / "a.png"))
    assert window.readout.text.startswith("Not saved")
    dialog.fileSelected.emit(str(tmp_path / "a.png"))
    dialog.close()
    assert pixels_near(255 * imread(tmp_path / "a.png"), ORANGE).sum() > 500
