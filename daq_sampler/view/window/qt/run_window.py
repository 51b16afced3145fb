"""The window of a run, live or stored."""

from dataclasses import replace
from functools import cache, partial

from PySide6.QtCore import QPointF, QSignalBlocker, Qt, Signal
from PySide6.QtGui import QShortcut
from PySide6.QtWidgets import QPushButton

from daq_sampler.response.table import UNKNOWN, frequency_digits, gain_unit, ratio_name, rows
from daq_sampler.view.charts.chart import BLUE, FAINT, MUTED
from daq_sampler.view.charts.response import PER_HZ, ResponseCharts
from daq_sampler.view.charts.sampling import schedule_chart
from daq_sampler.view.content.outline import Prediction
from daq_sampler.view.content.responses import Responses
from daq_sampler.view.content.scene import Experiment, Findings, Frame, History, Status
from daq_sampler.view.window.qt.base import Window, stacked
from daq_sampler.view.window.qt.cards import MOST_SIDE, Deck, MatrixCard, Pile
from daq_sampler.view.window.qt.panel import Panel
from daq_sampler.view.window.qt.theme import ALARM, GOOD
from daq_sampler.view.window.qt.widgets import Bar, Chooser, Line, Switch, WarningList, badge

_ORIGIN_COLOURS = {"hardware": GOOD, "simulated": MUTED, "emulated": "#7a4f9e"}
_STATE_COLOURS = {"running": BLUE, "analysing": FAINT, "following": BLUE, "complete": GOOD, "incomplete": ALARM}


class RunWindow(Window):
    stop_requested = Signal()

    def __init__(self, experiment: Experiment) -> None:
        origin = experiment.setup.origin
        super().__init__(experiment.path, experiment.rig, badge(origin, _ORIGIN_COLOURS.get(origin, MUTED)))
        self.prediction: Prediction | None = None
        self.history = History()
        self._experiment = experiment
        self._true_curves = cache(experiment.true_curves)
        self._status: Status | None = None
        self._findings: Findings | None = None
        self._tone: int | None = None
        self._is_stopping = False
        self.activity, self._bar = Line(look="strong"), Bar()
        self.outputs, self.stop_button = Chooser(), QPushButton("Stop")
        self.sides = Switch(("output", "input"), small=True)
        self.magnitude, self.phase, self.nyquist = self._response_panels = Panel(), Panel(), Panel()
        self.uncertainty, self.samples, self.residuals, self.schedule = Panel(), Panel(), Panel(), Panel()
        self.warnings, self.matrix = WarningList(), MatrixCard()
        self.layouts = Switch(("Grid", "One"))
        self.of_lines = Deck(("Uncertainty", "Nyquist"), (self.uncertainty, self.nyquist))
        second = "Coherence" if self._experiment.is_broadband else "Residuals"
        self.of_samples = Deck(("Samples", second), (self.samples, self.residuals))
        self._lay_out_header()
        self._lay_out_cards()
        for changed in (self.units.changed, self.sides.changed, self.outputs.currentIndexChanged):
            changed.connect(self._draw_findings)
        self.outputs.currentIndexChanged.connect(self._reset_zoom)
        self.layouts.changed.connect(self._draw_findings)

    def begin_round(self, experiment: Experiment) -> None:
        self._experiment, self._status = experiment, None

    def show_frame(self, frame: Frame) -> None:
        before, self._status = self._status, frame.status
        self._draw_status(frame.status)
        outline = self._experiment.outline
        if outline and (before is None or before.stored != frame.status.stored or frame.status.is_over):
            self.schedule.show_chart(schedule_chart(outline, frame.status.stored))
        if frame.findings:
            self._findings = frame.findings
            self.history = frame.findings.history or self.history
            if not (frame.status.is_over or frame.findings.overall or frame.findings.history):
                self.history.add(frame.findings.estimate)
            self._draw_findings()

    def point_at(self, panel: Panel, point: QPointF | None) -> None:
        self._tone = panel.nearest_tone(point) if point is not None else None
        super().point_at(panel, point)
        self._draw_cursor()

    def _lay_out_header(self) -> None:
        for channel in self._experiment.setup.channels[1:]:
            if channel.role != "reference":
                self.outputs.addItem(f"Output {channel.name}")
        self.outputs.setMaximumWidth(180)
        self.stop_button.setObjectName("stop")
        self.stop_button.setFixedWidth(104)
        self.stop_button.setToolTip("Ramp the output down and keep the samples taken (Esc)")
        self.stop_button.clicked.connect(self._stop)
        QShortcut(Qt.Key.Key_Escape, self).activated.connect(self._stop)
        self.header.addLayout(stacked(self.activity, self._bar, spacing=5), 4)
        self.header.addSpacing(8)
        for widget in (self.layouts, self.outputs, self.units, self.save_button, self.stop_button):
            self.header.addWidget(widget)
        self.outputs.setVisible(self.outputs.count() > 1)
        self.layouts.setVisible(False)

    def _lay_out_cards(self) -> None:
        self.of_samples.header.addWidget(self.sides)
        self.add_card(Pile(self.magnitude, self.phase), 0, 0, columns=2, rows=2)
        has_samples = self._experiment.has_samples
        self.add_card(self.of_lines, 0, 2, rows=1 if has_samples else 2)
        self.add_card(self.of_samples, 1, 2, columns=int(has_samples))
        self.of_lines.switch.buttons[not has_samples].setChecked(True)
        self.add_card(self.schedule, 2, 0, columns=3)
        for index in range(3):
            self.grid.setColumnStretch(index, 1)
            self.grid.setRowStretch(index, 20)
        for leader, follower in ((self.magnitude, self.phase), (self.phase, self.magnitude)):
            leader.box.sigRangeChangedManually.connect(partial(follower.zoom_like, leader))
            leader.zoom_was_reset.connect(follower.reset_zoom)

    def _draw_status(self, status: Status) -> None:
        is_running = status.state == "running"
        self.activity.set_text("Stopping: the output ramps down" if self._is_stopping and is_running else status.text)
        self.sentence.set_text(status.purpose)
        self.sentence.setVisible(self._experiment.is_round or bool(status.purpose))
        self._bar.set_progress(status.fraction, _STATE_COLOURS[status.state])
        saving = "From" if self._experiment.config is None else "Saved in" if status.is_over else "Saving to"
        self.subheading.set_text(f"{saving} {self._experiment.path}")
        self.stop_button.setEnabled(is_running and not self._is_stopping)
        self.stop_button.setVisible(status.state in ("running", "analysing"))
        self.warnings.show_warnings(status.warnings)
        self.remark.setText("" if status.warnings else "No warnings")
        for_schedule = 0 if self._experiment.outline is None else 1 if status.warnings else 3
        self.place_card(self.schedule, 2, 0, columns=for_schedule)
        self.place_card(self.warnings, 2, min(for_schedule, 1), columns=3 - for_schedule if status.warnings else 0)
        self.grid.setRowStretch(
            2, min(14, max(9, 2 + 3 * len(status.warnings))) if for_schedule or status.warnings else 0
        )

    def _draw_findings(self) -> None:
        if self._findings is None or self._status is None:
            return
        findings, experiment, estimate = self._findings, self._experiment, self._findings.response
        # A measurement shows the simulated plant only at its end, so that what it has found can be seen.
        shows_truth = self._status.is_over or not experiment.goal
        responses = Responses(experiment, findings, self._true_curves if shows_truth else lambda _: (), self.unit)
        if estimate.inputs > 1 and self._draw_matrix(responses):
            return
        output = self.outputs.currentIndex()
        response, uncertainty = responses.charts(output), responses.uncertainty(output, self.history, self.prediction)
        samples, residuals = responses.signals(output, of_input=self.sides.is_second)
        charts = {
            self.magnitude: replace(response.magnitude(), remark=self._steady_gain()),
            self.phase: response.phase(),
            self.nyquist: response.nyquist(),
            self.uncertainty: uncertainty,
            self.samples: samples,
            self.residuals: residuals,
        }
        for panel, chart in charts.items():
            panel.show_chart(chart, is_final=self._status.is_over)
        for panel in charts:
            panel.point_again()

    def _draw_matrix(self, responses: Responses) -> bool:
        """Returns whether the grid is in view, in place of the plots of one response."""
        assert self._status
        estimate, is_grid = responses.findings.response, not self.layouts.is_second
        if self.layouts.isHidden():
            with QSignalBlocker(self.outputs):
                self.outputs.clear()
                self.outputs.addItems([ratio_name(estimate, row) for row in range(len(estimate.response))])
            self.layouts.setVisible(True)
        self.outputs.setVisible(not is_grid)
        self.cover_plots(self.matrix if is_grid else None)
        if is_grid:
            self.matrix.show_charts(responses.grid(ResponseCharts.magnitude, MOST_SIDE), is_final=self._status.is_over)
        return is_grid

    def _steady_gain(self) -> str:
        assert self._findings
        estimate, output = self._findings.response, self.outputs.currentIndex()
        if 0 not in estimate.frequencies_hz:
            return ""
        (row,) = rows(estimate, output, slice(1))
        sign = "−" if estimate.response[output, 0].real < 0 else ""
        return f"G(0) = {sign}{_with_margin(row.magnitude, row.magnitude_margin)}"

    def _draw_cursor(self) -> None:
        for panel in self._response_panels:
            panel.ring_tone(self._tone)
        if self._tone is None or self._findings is None or not len(self._findings.response.frequencies_hz):
            return
        estimate, output = self._findings.response, self.outputs.currentIndex()
        line = self._tone + int(0 in estimate.frequencies_hz)
        if not (found := rows(estimate, output, slice(line, line + 1))):
            return
        row = found[0]
        frequency = estimate.frequencies_hz[line] * PER_HZ[self.unit]
        self.readout.set_text(
            f"{frequency:.{frequency_digits(estimate.frequencies_hz)}g} {self.unit}     "
            f"|G| = {_with_margin(row.magnitude, row.magnitude_margin)} {gain_unit(estimate, output)} "
            f"({row.magnitude_db} dB)     phase = {_with_margin(row.phase_deg, row.phase_margin_deg)} deg"
        )

    def _reset_zoom(self) -> None:
        for panel in (*self._response_panels, self.uncertainty, self.samples, self.residuals):
            panel.reset_zoom()

    def _stop(self) -> None:
        if self._status and self.stop_button.isEnabled():
            self._is_stopping = True
            self.stop_requested.emit()
            self._draw_status(self._status)


def _with_margin(value: str, margin: str) -> str:
    return value if margin == UNKNOWN else f"{value} ± {margin}"
