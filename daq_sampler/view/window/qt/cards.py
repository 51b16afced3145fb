"""Cards that hold several plots."""

from PySide6.QtWidgets import QGridLayout, QHBoxLayout, QStackedLayout, QVBoxLayout, QWidget

from daq_sampler.view.window.qt.panel import Panel
from daq_sampler.view.window.qt.widgets import Switch

MOST_SIDE = 4
"""Of rows and of columns. The rest are seen one at a time."""


class PanelGrid(QWidget):
    """Plots in rows and columns, of which one can take the room of all."""

    def __init__(self) -> None:
        super().__init__()
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(8)
        self.panels: dict[tuple[int, int], Panel] = {}

    def add(self, panel: Panel, row: int, column: int = 0) -> None:
        self.panels[row, column] = panel
        self._grid.addWidget(panel, row, column)

    def show_only(self, enlarged: Panel | None) -> None:
        shown = [place for place, panel in self.panels.items() if panel.is_needed and enlarged in (None, panel)]
        for place, panel in self.panels.items():
            panel.setVisible(place in shown)
            panel.axes[0].show_name(all(row <= place[0] for row, _ in shown))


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
