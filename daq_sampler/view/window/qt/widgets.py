"""Small parts of the windows. Text from users and devices is never taken for markup."""

import html
from collections.abc import Sequence

from PySide6.QtCore import QPointF, QRectF, QSize, Qt, Signal
from PySide6.QtGui import QColor, QPainter, QPaintEvent, QPen
from PySide6.QtWidgets import (
    QButtonGroup,
    QComboBox,
    QFrame,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QStyledItemDelegate,
    QTextEdit,
    QVBoxLayout,
    QWidget,
)

from daq_sampler.errors import DaqWarning
from daq_sampler.tables import Block, Table
from daq_sampler.view.charts.chart import BLUE, MUTED
from daq_sampler.view.window.qt.theme import CAUTION, EDGE


class Line(QWidget):
    """One line of text that is shortened to fit, and never changes the layout."""

    def __init__(self, text: str = "", look: str = "", elide: Qt.TextElideMode = Qt.TextElideMode.ElideRight) -> None:
        super().__init__()
        self.text, self._elide = "", elide
        self.setObjectName(look)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.set_text(text)

    def set_text(self, text: str) -> None:
        if text != self.text:
            self.text = text
            self.setAccessibleName(text)
            self.setToolTip(f"<p>{html.escape(text)}</p>")
            self.update()

    def sizeHint(self) -> QSize:
        return QSize(0, self.fontMetrics().height() + 2)

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            text = self.fontMetrics().elidedText(self.text, self._elide, self.width())
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignVCenter | Qt.TextFlag.TextSingleLine, text)


class Bar(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setFixedHeight(8)
        self._fraction, self._colour = 0.0, BLUE

    def set_progress(self, fraction: float, colour: str) -> None:
        self._fraction, self._colour = fraction, colour
        self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(Qt.PenStyle.NoPen)
            for fraction, colour in ((1.0, EDGE), (self._fraction, self._colour)):
                painter.setBrush(QColor(colour))
                painter.drawRoundedRect(QRectF(0, 0, fraction * self.width(), self.height()), 4, 4)


class Switch(QWidget):
    """A choice of two."""

    changed = Signal()

    def __init__(self, names: tuple[str, str], *, small: bool = False) -> None:
        super().__init__()
        self.buttons = [QPushButton(name) for name in names]
        self._group = QButtonGroup(self)
        row = QHBoxLayout(self)
        row.setContentsMargins(0, 0, 0, 0)
        row.setSpacing(0)
        for button, side in zip(self.buttons, ("left", "right"), strict=True):
            button.setCheckable(True)
            button.setProperty("side", side)
            button.setProperty("small", small)
            self._group.addButton(button)
            row.addWidget(button)
        self.buttons[0].setChecked(True)
        self.buttons[1].toggled.connect(self.changed)

    @property
    def is_second(self) -> bool:
        return self.buttons[1].isChecked()


class Chooser(QComboBox):
    """A styled combo box loses its arrow, so this paints one."""

    def __init__(self) -> None:
        super().__init__()
        self.setItemDelegate(QStyledItemDelegate(self))  # the usual one ignores the style sheet

    def paintEvent(self, event: QPaintEvent) -> None:
        super().paintEvent(event)
        with QPainter(self) as painter:
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QPen(QColor(MUTED), 1.5))
            painter.translate(self.width() - 14, self.height() / 2)
            painter.drawPolyline([QPointF(-4, -2), QPointF(0, 2), QPointF(4, -2)])


class _TextCard(QFrame):
    def __init__(self, look: str) -> None:
        super().__init__()
        self.setObjectName(look)
        self._html = ""
        self.body = QTextEdit()
        self.body.setReadOnly(True)
        self.body.setFrameShape(QFrame.Shape.NoFrame)
        self.body.document().setDocumentMargin(0)
        self.body.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        column = QVBoxLayout(self)
        column.setContentsMargins(12, 8, 6, 6)
        column.addWidget(self.body)

    def _show(self, text: str) -> None:
        if text != self._html:
            self._html, scrolled = text, self.body.verticalScrollBar().value()
            self.body.setHtml(text)
            self.body.verticalScrollBar().setValue(scrolled)


class AnswerList(_TextCard):
    def __init__(self) -> None:
        super().__init__("card")

    def show_blocks(self, blocks: Sequence[Block]) -> None:
        self._show("".join(map(_rich_text, filter(None, blocks))))


class WarningList(_TextCard):
    def __init__(self) -> None:
        super().__init__("warnings")

    def show_warnings(self, warnings: Sequence[DaqWarning]) -> None:
        paragraphs = [
            f'<p style="margin: 0 0 3px 0"><b style="color: {CAUTION}">{html.escape(warning.code)}</b>&nbsp; '
            f'{html.escape(warning.message)} <span style="color: {MUTED}">{html.escape(warning.remedy)}</span></p>'
            for warning in warnings
        ]
        self._show(_heading(f"Warnings ({len(warnings)})") + "".join(paragraphs))


def _heading(text: str) -> str:
    return f'<p style="margin: 0 0 3px 0; font-weight: 600">{html.escape(text)}</p>'


def _rich_text(block: Block) -> str:
    if not isinstance(block, Table):
        return f'<p style="margin: 0 0 3px 0">{html.escape(block)}</p>'
    rows = ("".join(f'<td style="padding-right: 10px">{html.escape(cell)}</td>' for cell in row) for row in block.rows)
    return f'{_heading(block.title)}<table cellspacing="0">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def badge(text: str, colour: str) -> QLabel:
    label = QLabel(text.upper())
    label.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
    label.setStyleSheet(
        f"background: {colour}; color: white; border-radius: 4px; padding: 5px 8px; font-size: 11px; font-weight: 700;"
    )
    return label
