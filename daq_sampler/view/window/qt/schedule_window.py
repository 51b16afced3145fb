"""The window of a schedule."""

from daq_sampler.view.charts.chart import BLUE
from daq_sampler.view.charts.design import density_chart, error_chart, leakage_chart
from daq_sampler.view.content.design import DesignScene
from daq_sampler.view.window.qt.base import Window
from daq_sampler.view.window.qt.panel import Panel
from daq_sampler.view.window.qt.widgets import Line, badge


class ScheduleWindow(Window):
    def __init__(self, scene: DesignScene) -> None:
        super().__init__(scene.path, scene.heading, badge("schedule", BLUE))
        self._scene = scene
        self.density, self.leakage, self.errors = Panel(), Panel(), Panel()
        self.header.addWidget(Line(scene.verdict, "strong"), 4)
        self.header.addWidget(self.units)
        self.header.addWidget(self.save_button)
        self.add_card(self.density, 0, 0, columns=2)
        self.add_card(self.leakage, 1, 0)
        self.add_card(self.errors, 1, 1)
        for index, (width, height) in enumerate(zip((3, 2), (1, 1), strict=True)):
            self.grid.setColumnStretch(index, width)
            self.grid.setRowStretch(index, height)
        self.units.changed.connect(self._draw)
        self.density.show_chart(density_chart(scene))
        self._draw()

    def _draw(self) -> None:
        self.leakage.show_chart(leakage_chart(self._scene, self.unit))
        self.errors.show_chart(error_chart(self._scene, self.unit))
