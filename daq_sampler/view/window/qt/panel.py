"""One chart on a card, with its title and legend."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QEvent, QPointF, QRectF, Qt, Signal
from PySide6.QtGui import QColor, QFont, QMouseEvent, QPainter, QPaintEvent, QResizeEvent
from PySide6.QtWidgets import QFrame, QHBoxLayout, QLabel, QSizePolicy, QVBoxLayout, QWidget

from daq_sampler.arrays import Floats
from daq_sampler.view.charts.chart import INK, MUTED, Axis, Chart, Limits, Series, equally_scaled
from daq_sampler.view.window.qt.axes import PlotAxis, range_within, steady_range
from daq_sampler.view.window.qt.marks import Marks, paint_key

_KEY_WIDTH, _KEY_GAP = 20, 10


class Caption(QWidget):
    """The title on the left, and as much of the legend as fits on the right."""

    double_clicked = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.title = self.remark = ""
        self.keys: list[Series] = []
        self.setFixedHeight(22)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.setToolTip("Double-click to enlarge this plot, and again to go back")

    def show_chart(self, chart: Chart) -> None:
        keys = [series for series in chart.series if series.label]
        before = (self.title, self.remark, *(key.label for key in self.keys))
        if (chart.title, chart.remark, *(key.label for key in keys)) != before:
            self.title, self.remark, self.keys = chart.title, chart.remark, keys
            self.update()

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        self.double_clicked.emit()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            font = self.font()
            font.setWeight(QFont.Weight.DemiBold)
            painter.setFont(font)
            title = painter.drawText(self.rect(), Qt.AlignmentFlag.AlignVCenter, self.title)
            font.setWeight(QFont.Weight.Normal)
            font.setPixelSize(12)
            painter.setFont(font)
            painter.setPen(QColor(MUTED))
            if self.remark:
                after = self.rect().adjusted(title.right() + _KEY_GAP, 0, 0, 0)
                title = painter.drawText(after, Qt.AlignmentFlag.AlignVCenter, self.remark)
            right, metrics = self.width(), painter.fontMetrics()
            needed = sum(metrics.horizontalAdvance(key.label) + _KEY_WIDTH + _KEY_GAP for key in self.keys)
            gap = _KEY_GAP if needed < right - title.right() else 3
            for key in reversed(self.keys):
                width = metrics.horizontalAdvance(key.label)
                if right - width - _KEY_WIDTH < title.right() + gap:
                    break
                painter.setPen(QColor(MUTED))
                painter.drawText(QRectF(right - width, 0, width + 1, 22), Qt.AlignmentFlag.AlignVCenter, key.label)
                paint_key(painter, key, QPointF(right - width - _KEY_WIDTH / 2, 11))
                right -= width + _KEY_WIDTH + gap


class Panel(QFrame):
    """The user zooms and drags the x axis, and y follows what is then in view. A double-click shows all again."""

    hovered = Signal(object)
    """The point under the mouse in the plot's coordinates, or None."""
    zoom_was_reset = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.setObjectName("card")
        self.chart = Chart("", Axis(""), Axis(""))
        self.caption = Caption()
        self.axes = (PlotAxis("bottom"), PlotAxis("left"))
        self.plot = pg.PlotWidget(background="w", axisItems={axis.orientation: axis for axis in self.axes})
        self.box = self.plot.getViewBox()
        self.marks = Marks()
        self.is_zoomed, self.is_needed = False, True
        self._is_final = False
        self._pointer: QPointF | None = None
        self._ranges: list[Limits | None] = [None, None]
        self._placed: list[tuple[Series, Floats, Floats]] = []
        self._note = QLabel(self.plot)
        self._set_up_plot()
        header = QHBoxLayout()
        header.setContentsMargins(8, 0, 10, 0)
        header.addWidget(self.caption, 1)
        column = QVBoxLayout(self)
        column.setContentsMargins(4, 6, 2, 2)
        column.setSpacing(0)
        column.addLayout(header)
        column.addWidget(self.plot, 1)

    def show_chart(self, chart: Chart, *, is_final: bool = True) -> None:
        self.chart, self._is_final = chart, is_final
        self.caption.show_chart(chart)
        if chart.note != self._note.text():
            self._note.setText(chart.note)
            self._place_note()
        for index, axis in enumerate((chart.x, chart.y)):
            if self.axes[index].show_axis(axis):
                self._ranges[index], self.is_zoomed = None, False
        self.box.setMouseEnabled(y=chart.equal_scales)
        self._placed = [(s, self.axes[0].placed(s.x), self.axes[1].placed(s.y)) for s in chart.series]
        self.marks.show_series(self._placed)
        self._follow_data()

    def reset_zoom(self) -> None:
        self._ranges, self.is_zoomed = [None, None], False
        self._follow_data()

    def zoom_like(self, other: "Panel", *_: object) -> None:
        self.box.setXRange(*other.box.viewRange()[0], padding=0)
        self._zoomed()

    def point_again(self) -> None:
        """What lies under a resting mouse changes with the chart."""
        if self._pointer is not None:
            self._moved(self._pointer)

    def nearest_tone(self, point: QPointF) -> int | None:
        """By distance on the screen; on a frequency axis, by frequency alone."""
        if self.chart.tones is None:
            return None
        x, y = (axis.placed(values) for axis, values in zip(self.axes, self.chart.tones, strict=True))
        distances = np.hypot(x - point.x(), y - point.y()) if self.chart.equal_scales else np.abs(x - point.x())
        return int(np.nanargmin(distances)) if np.isfinite(distances).any() else None

    def ring_tone(self, tone: int | None) -> None:
        centre = None
        if tone is not None and self.chart.tones and tone < len(self.chart.tones[0]):
            x, y = (
                axis.placed(values[tone : tone + 1]) for axis, values in zip(self.axes, self.chart.tones, strict=True)
            )
            centre = (float(x[0]), float(y[0]))
        self.marks.ring(centre, INK)

    def coordinates(self, point: QPointF) -> str:
        axes = zip(self.axes, (point.x(), point.y()), strict=True)
        known = [(axis.shown, axis.value_at(at)) for axis, at in axes if axis.shown.label and axis.shown.limits]
        return "     ".join(f"{axis.label} = {value / axis.unit_size:.6g}" for axis, value in known)

    def leaveEvent(self, event: QEvent) -> None:
        self._pointer = None
        self.hovered.emit(None)

    def resizeEvent(self, event: QResizeEvent) -> None:
        self._place_note()

    def _place_note(self) -> None:
        self._note.setVisible(bool(self.chart.note))
        self._note.adjustSize()
        self._note.move((self.width() + 40 - self._note.width()) // 2, (self.height() - 62 - self._note.height()) // 2)

    def _set_up_plot(self) -> None:
        self.plot.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        self.plot.setMenuEnabled(False)
        self.plot.hideButtons()
        self.plot.showGrid(x=True, y=True, alpha=0.22)
        self.plot.getPlotItem().layout.setContentsMargins(0, 7, 16, 2)
        for axis in self.axes:
            axis.setZValue(-1000)
        self.box.disableAutoRange()
        self.box.addItem(self.marks, ignoreBounds=True)
        self.box.sigRangeChangedManually.connect(self._zoomed)
        self.box.sigResized.connect(self._follow_data)
        self.plot.scene().sigMouseMoved.connect(self._moved)
        self.plot.scene().sigMouseClicked.connect(self._clicked)
        self._note.setObjectName("note")
        self._note.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._note.hide()
        self._note.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)

    def _zoomed(self) -> None:
        self.is_zoomed = True
        self._follow_data()

    def _clicked(self, click: Any) -> None:
        if click.double():
            self.reset_zoom()
            self.zoom_was_reset.emit()

    def _moved(self, position: QPointF) -> None:
        self._pointer = position
        inside = self.box.sceneBoundingRect().contains(position)
        self.hovered.emit(self.box.mapSceneToView(position) if inside else None)

    def _follow_zoom(self) -> None:
        y = self.chart.y
        if y.limits and y.scale != "hidden" and not self.chart.equal_scales:
            whole = tuple(self.axes[1].placed(np.array(y.limits)))
            if wanted := range_within(self._placed, self.box.viewRange()[0], whole):
                self._ranges[1] = span = steady_range(self._ranges[1], wanted, is_final=self._is_final)
                self.box.setYRange(*span, padding=0)

    def _follow_data(self) -> None:
        if self.is_zoomed:
            self._follow_zoom()
            return
        for index, axis in enumerate(self.axes):
            if axis.shown.limits:
                low, high = axis.placed(np.array(axis.shown.limits)).tolist()
                if index == 0 and not self.chart.equal_scales:
                    self._ranges[0] = (low - 0.015 * (high - low), high + 0.015 * (high - low))
                else:
                    self._ranges[index] = steady_range(self._ranges[index], (low, high), is_final=self._is_final)
        x, y = (span or (0.0, 1.0) for span in self._ranges)
        if self.chart.equal_scales:
            x, y = equally_scaled(x, y, max(1.0, self.box.width()), max(1.0, self.box.height()))
        if [list(x), list(y)] != self.box.viewRange():
            self.box.setRange(xRange=x, yRange=y, padding=0)
