"""The window of a run, live or stored."""

from dataclasses import replace
from functools import cache, partial
from itertools import permutations

from PySide6.QtCore import QPointF, QSignalBlocker, Qt, Signal
from PySide6.QtGui import QShortcut
from PySide6.QtWidgets import QPushButton

from daq_sampler.response.estimate import has_unknown_delay
from daq_sampler.response.table import UNKNOWN, frequency_digits, gain_unit, ratio_name, rows
from daq_sampler.tables import as_text
from daq_sampler.view.charts.chart import BLUE, FAINT, MUTED
from daq_sampler.view.charts.response import PER_HZ, ResponseCharts
from daq_sampler.view.charts.sampling import schedule_chart
from daq_sampler.view.content.outline import Prediction
from daq_sampler.view.content.responses import Responses
from daq_sampler.view.content.scene import Experiment, Findings, Frame, History, Status
from daq_sampler.view.window.qt.base import Window, stacked
from daq_sampler.view.window.qt.cards import MOST_SIDE, Deck, PanelGrid
from daq_sampler.view.window.qt.panel import Panel
from daq_sampler.view.window.qt.theme import ALARM, GOOD
from daq_sampler.view.window.qt.widgets import AnswerList, Bar, Chooser, Line, Switch, WarningList, badge

_COLUMNS = 6  # so that a row divides into halves and into thirds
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
        self.magnitude, self.phase, self.quality = self._bode_panels = Panel(), Panel(), Panel()
        self.nyquist = Panel()
        self.uncertainty, self.samples, self.residuals, self.schedule = Panel(), Panel(), Panel(), Panel()
        self.bode, self.matrix, self.answers, self.warnings = PanelGrid(), PanelGrid(), AnswerList(), WarningList()
        self._notice = self.warnings
        self.layouts = Switch(("Grid", "One"))
        self.of_lines = Deck(("Uncertainty", "Nyquist"), (self.uncertainty, self.nyquist))
        self.of_samples = Deck(("Samples", "Residuals"), (self.samples, self.residuals))
        self.of_samples.switch.setVisible(not experiment.is_broadband)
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
        self._lay_out_last_row(frame.status)

    def point_at(self, panel: Panel, point: QPointF | None) -> None:
        is_of_chosen = not self.matrix.isAncestorOf(panel)
        self._tone = panel.nearest_tone(point) if point is not None and is_of_chosen else None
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
        for row, panel in enumerate(self._bode_panels):
            self.bode.add(panel, row)
        self.quality.is_needed = False
        for card in (self.bode, self.of_lines, self.of_samples, self.schedule):
            self.add_card(card, 0, 0, columns=0)
        self._lay_out_plots(is_grid=False)
        self.of_lines.switch.buttons[not self._experiment.has_samples].setChecked(True)
        for index in range(_COLUMNS):
            self.grid.setColumnStretch(index, 1)
        for row in range(2):
            self.grid.setRowStretch(row, 20)
        for leader, follower in permutations(self._bode_panels, 2):
            leader.box.sigRangeChangedManually.connect(partial(follower.zoom_like, leader))
            leader.zoom_was_reset.connect(follower.reset_zoom)

    def _lay_out_plots(self, *, is_grid: bool) -> None:
        third, has_samples = 0 if is_grid else _COLUMNS // 3, self._experiment.has_samples
        self.place_card(self.matrix, 0, 0, columns=_COLUMNS * is_grid, rows=2)
        self.place_card(self.bode, 0, 0, columns=2 * third, rows=2)
        self.place_card(self.of_lines, 0, 2 * third, columns=third, rows=1 if has_samples else 2)
        self.place_card(self.of_samples, 1, 2 * third, columns=third * has_samples)

    def _lay_out_last_row(self, status: Status) -> None:
        """Once a run is over, its schedule gives way if both the others need the room."""
        answers = self._findings.answers if self._findings else []
        self.answers.show_blocks(answers)
        has_schedule = self._experiment.outline and not (status.is_over and answers and status.warnings)
        wanted = {self.answers: bool(answers), self.schedule: bool(has_schedule), self.warnings: bool(status.warnings)}
        column, share = 0, _COLUMNS // max(1, sum(wanted.values()))
        for card, is_wanted in wanted.items():
            self.place_card(card, 2, column, columns=share * is_wanted)
            column += share * is_wanted
        needed = max(
            9 if has_schedule else 6, 2 + 4 * len(status.warnings), 2 + 3 * len(as_text(answers).splitlines()) // 2
        )
        self.grid.setRowStretch(2, min(14, needed) if column else 0)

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
        magnitude, *lower = response.bode()
        charts = {
            self.magnitude: replace(magnitude, remark=magnitude.remark or self._steady_gain()),
            **{self.phase if chart.title == "Phase" else self.quality: chart for chart in lower},
            self.nyquist: response.nyquist(),
            self.uncertainty: uncertainty,
        }
        signals = responses.signals(output, of_input=self.sides.is_second)
        charts |= zip((self.samples, self.residuals), signals, strict=False)
        for panel in self._bode_panels:
            if panel.is_needed != (panel in charts):
                panel.is_needed = panel in charts
                self.arrange()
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
        self._lay_out_plots(is_grid=is_grid)
        for row, charts in enumerate(responses.grid(ResponseCharts.magnitude, MOST_SIDE) if is_grid else ()):
            for column, chart in enumerate(charts):
                if (row, column) not in self.matrix.panels:
                    self.matrix.add(panel := Panel(), row, column)
                    self.adopt(panel)
                    self.arrange()
                self.matrix.panels[row, column].show_chart(chart, is_final=self._status.is_over)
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
        for panel in (*self._bode_panels, self.nyquist):
            panel.ring_tone(self._tone)
        if self._tone is None or self._findings is None or not len(self._findings.response.frequencies_hz):
            return
        estimate, output = self._findings.response, self.outputs.currentIndex()
        line = self._tone + int(0 in estimate.frequencies_hz)
        if not (found := rows(estimate, output, slice(line, line + 1))):
            return
        row = found[0]
        frequency = estimate.frequencies_hz[line] * PER_HZ[self.unit]
        phase = f"     phase = {_with_margin(row.phase_deg, row.phase_margin_deg)} deg"
        self.readout.set_text(
            f"{frequency:.{frequency_digits(estimate.frequencies_hz)}g} {self.unit}     "
            f"|G| = {_with_margin(row.magnitude, row.magnitude_margin)} {gain_unit(estimate, output)} "
            f"({row.magnitude_db} dB){'' if has_unknown_delay(estimate) else phase}"
        )

    def _reset_zoom(self) -> None:
        for panel in (*self._bode_panels, self.nyquist, self.uncertainty, self.samples, self.residuals):
            panel.reset_zoom()

    def _stop(self) -> None:
        if self._status and self.stop_button.isEnabled():
            self._is_stopping = True
            self.stop_requested.emit()
            self._draw_status(self._status)


def _with_margin(value: str, margin: str) -> str:
    return value if margin == UNKNOWN else f"{value} ± {margin}"
