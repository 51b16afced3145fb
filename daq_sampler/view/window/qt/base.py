"""What the run window and the schedule window share: a header, a grid of cards and a read-out."""

from functools import partial
from pathlib import Path

from PySide6.QtCore import QEvent, QPointF, Qt, Signal
from PySide6.QtGui import QCloseEvent, QKeySequence, QShortcut
from PySide6.QtWidgets import (
    QApplication,
    QFileDialog,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from daq_sampler.errors import DaqSamplerError
from daq_sampler.files.atomic import atomic_path
from daq_sampler.view.charts.response import FrequencyUnit
from daq_sampler.view.window.link import check_picture_name
from daq_sampler.view.window.qt.cards import PanelGrid
from daq_sampler.view.window.qt.panel import Panel
from daq_sampler.view.window.qt.widgets import Line, Switch
from daq_sampler.view.window.requirements import is_offscreen

WIDTH, HEIGHT = 1280, 720
_HINT = "Point at a plot to read it. Scroll to zoom, drag to pan, double-click to reset, or on a title to enlarge."


class Window(QWidget):
    closed = Signal()

    def __init__(self, path: Path, heading: str, label: QWidget) -> None:
        super().__init__()
        self._path = path
        self._cards: dict[QWidget, tuple[int, int, int, int]] = {}
        self._enlarged: Panel | None = None
        self._notice: QWidget | None = None
        """A card that nothing may cover."""
        self.setWindowTitle(f"{path.name} - daq-sampler")
        self.subheading = Line(str(path), "muted", Qt.TextElideMode.ElideMiddle)
        self.readout = Line(_HINT, "muted")
        self.sentence = Line(look="strong")
        self.remark = QLabel()
        self.remark.setObjectName("muted")
        self.units = Switch(("Hz", "rad/s"))
        self.save_button = QPushButton("Save picture")
        self.save_button.clicked.connect(self._ask_where_to_save)
        QShortcut(QKeySequence.StandardKey.Save, self).activated.connect(self._ask_where_to_save)
        QShortcut(QKeySequence("Ctrl+W"), self).activated.connect(self.close)
        self.header, self.grid = QHBoxLayout(), QGridLayout()
        self.header.setSpacing(12)
        self.header.addWidget(label)
        self.header.addLayout(stacked(Line(heading, "heading"), self.subheading), 5)
        self.grid.setSpacing(8)
        column = QVBoxLayout(self)
        column.setContentsMargins(12, 10, 12, 6)
        column.setSpacing(7)
        column.addLayout(self.header)
        column.addWidget(self.sentence)
        self.sentence.setVisible(False)
        column.addLayout(self.grid, 1)
        footer = QHBoxLayout()
        footer.addWidget(self.readout, 1)
        footer.addWidget(self.remark)
        column.addLayout(footer)
        self.setMinimumSize(900, 560)
        self._fit_screen()
        self.setFocus()  # so that a stray space bar presses nothing

    @property
    def unit(self) -> FrequencyUnit:
        return "rad/s" if self.units.is_second else "Hz"

    def add_card(self, card: QWidget, row: int, column: int, columns: int = 1, rows: int = 1) -> None:
        self.place_card(card, row, column, columns, rows)
        for panel in [card] if isinstance(card, Panel) else card.findChildren(Panel):
            self.adopt(panel)

    def adopt(self, panel: Panel) -> None:
        panel.hovered.connect(partial(self.point_at, panel))
        panel.caption.double_clicked.connect(partial(self._toggle_enlarged, panel))

    def place_card(self, card: QWidget, row: int, column: int, columns: int, rows: int = 1) -> None:
        """A card of no `columns` is hidden."""
        if self._cards.get(card) != (row, column, rows, columns):
            self._cards[card] = (row, column, rows, columns)
            self.arrange()

    def arrange(self) -> None:
        """An enlarged plot takes all the room but that of the notice."""
        enlarged, width = self._enlarged, self.grid.columnCount()
        places = {card: place for card, place in self._cards.items() if place[3]}
        holder = next((card for card in places if enlarged and card.isAncestorOf(enlarged)), None)
        if holder and enlarged and enlarged.is_needed:
            notice = {card: (place[0], 0, 1, width) for card, place in places.items() if card is self._notice}
            places = {holder: (0, 0, self.grid.rowCount() - len(notice), width)} | notice
        else:
            self._enlarged = None
        for card in self._cards:
            self.grid.removeWidget(card)
            if card in places:
                self.grid.addWidget(card, *places[card])
            card.setVisible(card in places)
            if isinstance(card, PanelGrid):
                card.show_only(self._enlarged)

    def point_at(self, panel: Panel, point: QPointF | None) -> None:
        self.readout.set_text((panel.coordinates(point) if point is not None else "") or _HINT)

    def paint_now(self) -> None:
        """Do the painting that is due, but leave clicks and keys to the event loop."""
        QApplication.sendPostedEvents(self, QEvent.Type.LayoutRequest)
        for scene in (panel.plot.scene() for panel in self.findChildren(Panel) if panel.isVisible()):
            scene.prepareForPaint()  # or a plot whose range has changed is painted twice
            QApplication.sendPostedEvents(scene, QEvent.Type.MetaCall)
        QApplication.sendPostedEvents(self, QEvent.Type.UpdateRequest)

    def save_picture(self, path: Path) -> None:
        self.grab()  # axes find out how much room their labels need while they are painted
        QApplication.processEvents()
        with atomic_path(path, overwrite=True) as scratch:
            if not self.grab().save(str(scratch)):
                raise OSError("the picture could not be stored")

    def closeEvent(self, event: QCloseEvent) -> None:
        self.closed.emit()

    def _fit_screen(self) -> None:
        room = self.screen().availableGeometry()
        self.resize(WIDTH, HEIGHT)
        if not is_offscreen() and (room.width() < WIDTH + 20 or room.height() < HEIGHT + 40):
            self.resize(min(WIDTH, room.width() - 20), min(HEIGHT, room.height() - 40))
            self.setWindowState(Qt.WindowState.WindowMaximized)

    def _toggle_enlarged(self, panel: Panel) -> None:
        self._enlarged = None if self._enlarged else panel
        self.arrange()

    def _ask_where_to_save(self) -> None:
        # Not modal: Stop must stay within reach.
        dialog = QFileDialog(self, "Save picture", str(self._path.with_suffix(".png")), "PNG picture (*.png)")
        dialog.setOption(QFileDialog.Option.DontUseNativeDialog)
        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.setDefaultSuffix("png")
        dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        dialog.fileSelected.connect(self._save_and_tell)
        dialog.show()

    def _save_and_tell(self, name: str) -> None:
        try:
            check_picture_name(Path(name))
            self.save_picture(Path(name))
            self.readout.set_text(f"Saved {name}")
        except DaqSamplerError as error:
            self.readout.set_text(f"Not saved. {error}")


def stacked(*widgets: QWidget, spacing: int = 0) -> QVBoxLayout:
    column = QVBoxLayout()
    column.setSpacing(spacing)
    column.setAlignment(Qt.AlignmentFlag.AlignVCenter)
    for widget in widgets:
        column.addWidget(widget)
    return column
