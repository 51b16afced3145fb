"""Cards that hold several plots."""

from collections.abc import Sequence

from PySide6.QtWidgets import QGridLayout, QHBoxLayout, QStackedLayout, QVBoxLayout, QWidget

from daq_sampler.view.charts.chart import Chart
from daq_sampler.view.window.qt.panel import Panel
from daq_sampler.view.window.qt.widgets import Switch

MOST_SIDE = 4
"""Of rows and of columns. The rest are seen one at a time."""


class Pile(QWidget):
    """One above the other."""

    def __init__(self, *panels: Panel) -> None:
        super().__init__()
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(8)
        for panel in panels:
            column.addWidget(panel, 1)


class Deck(QWidget):
    """One of two at a time, with a switch above them."""

    def __init__(self, names: tuple[str, str], panels: tuple[Panel, Panel]) -> None:
        super().__init__()
        self.switch, self.header, stack = Switch(names, small=True), QHBoxLayout(), QStackedLayout()
        for panel in panels:
            stack.addWidget(panel)
        self.switch.changed.connect(lambda: stack.setCurrentIndex(self.switch.is_second))
        self.header.addWidget(self.switch)
        self.header.addStretch()
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(4)
        column.addLayout(self.header)
        column.addLayout(stack, 1)


class MatrixCard(QWidget):
    """The responses of a plant with several inputs, side by side."""

    def __init__(self) -> None:
        super().__init__()
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(8)
        self.panels: dict[tuple[int, int], Panel] = {}

    def show_charts(self, rows: Sequence[Sequence[Chart]], *, is_final: bool) -> None:
        for row, charts in enumerate(rows):
            for column, chart in enumerate(charts):
                if (row, column) not in self.panels:
                    self.panels[row, column] = Panel()
                    self._grid.addWidget(self.panels[row, column], row, column)
                self.panels[row, column].show_chart(chart, is_final=is_final)
