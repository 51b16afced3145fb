"""The responses of a plant with several inputs, side by side."""

from collections.abc import Sequence

from PySide6.QtWidgets import QGridLayout, QWidget

from daq_sampler.view.charts.chart import Chart
from daq_sampler.view.window.qt.panel import Panel

MOST_SIDE = 4
"""Of rows and of columns. The rest are seen one at a time."""


class MatrixCard(QWidget):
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
