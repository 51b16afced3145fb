"""Painting a chart's series.

One item paints them all, in screen pixels. Qt's smooth strokes wider than a pixel are slow, and slower the more
they cross, so a wide line is painted as a few thin ones side by side, and a marker is stamped from a pixmap.
"""

import math
from functools import cache

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QLineF, QPointF, QRectF, Qt
from PySide6.QtGui import QColor, QPainter, QPen, QPixmap

from daq_sampler.arrays import Floats
from daq_sampler.view.charts.chart import Series

_FAR_PIXELS = 1e6  # Qt's rasteriser overflows on what lies much farther out


class Marks(pg.GraphicsObject):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self._series: list[tuple[Series, Floats, Floats]] = []
        self._ring: tuple[Series, Floats, Floats] | None = None

    def show_series(self, placed: list[tuple[Series, Floats, Floats]]) -> None:
        """Each series with its points in the plot's coordinates."""
        self._series = placed
        self.update()

    def ring(self, centre: tuple[float, float] | None, colour: str) -> None:
        if centre or self._ring:
            x, y = np.reshape(centre or (), (2, -1))
            self._ring = (Series("ring", colour, 15, x, y), x, y) if centre else None
            self.update()

    def boundingRect(self) -> QRectF:
        return self.viewRect() or QRectF()

    def viewTransformChanged(self) -> None:
        super().viewTransformChanged()
        self.prepareGeometryChange()

    def paint(self, painter: QPainter, *_: object) -> None:
        to_screen = painter.transform()
        painter.resetTransform()
        for series, x, y in self._series + ([self._ring] if self._ring else []):
            with np.errstate(invalid="ignore", over="ignore"):
                across, up = x * to_screen.m11() + to_screen.dx(), y * to_screen.m22() + to_screen.dy()
            across, up = np.clip([across, up], -_FAR_PIXELS, _FAR_PIXELS)
            paint_series(painter, series, across, up, to_screen.dy())


def paint_series(painter: QPainter, series: Series, x: Floats, y: Floats, baseline: float) -> None:
    if not len(x):
        return
    if series.style == "area":
        _fill_steps(painter, series, x, y, baseline)
    elif series.style in ("line", "dashed", "guide", "bars", "loops"):
        _stroke(painter, series, x, y)
    else:
        _stamp(painter, series, x, y)


def paint_key(painter: QPainter, series: Series, centre: QPointF) -> None:
    """The sample of a series that stands in a legend."""
    shapes = {
        "line": ([-7, 7], [0, 0]),
        "dashed": ([-7, 7], [0, 0]),
        "bars": ([2, 2], [-6, 6]),
        "loops": (1 + 6 * np.cos(np.linspace(0, math.tau, 25)), 4 * np.sin(np.linspace(0, math.tau, 25))),
        "area": ([-4, 6], [-5, -5]),
    }
    across, up = np.array(shapes.get(series.style, ([2], [0])), dtype=float)
    size = series.size if series.style in shapes else 7
    key = Series(series.style, series.colour, size, across, up)
    paint_series(painter, key, across + centre.x(), up + centre.y(), centre.y() + 5)


def _fill_steps(painter: QPainter, series: Series, x: Floats, y: Floats, baseline: float) -> None:
    painter.setRenderHint(QPainter.RenderHint.Antialiasing, False)
    outline = pg.arrayToQPath(np.concatenate([x[:1], x, x[-1:]]), np.concatenate([[baseline], y, [baseline]]))
    painter.fillPath(outline, QColor(series.colour))


def _stroke(painter: QPainter, series: Series, x: Floats, y: Floats) -> None:
    density = painter.device().devicePixelRatioF()
    pen = QPen(QColor(series.colour), 0)
    if series.style == "dashed":
        pen.setDashPattern([5 * density, 4 * density])
    painter.setPen(pen)
    painter.setBrush(Qt.BrushStyle.NoBrush)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing)
    path = pg.arrayToQPath(x, y, connect=np.isfinite(x + y) & np.roll(np.isfinite(x + y), -1))
    for shift in _shifts(series.size, density):
        painter.drawPath(path.translated(shift))


@cache
def _shifts(width: float, density: float) -> list[QPointF]:
    """Where to repeat a line one device pixel wide so that it looks `width` wide."""
    radius = (width * density - 1) / 2
    if radius < 0.1:
        return [QPointF()]
    count = 3 if radius < 0.6 else 4 if radius < 1.1 else 6
    angles = [math.tau * (k + 0.5) / count for k in range(count)]
    around = [QPointF(math.cos(angle), math.sin(angle)) * (radius / density) for angle in angles]
    return around + [QPointF()] * (radius > 0.6)


def _stamp(painter: QPainter, series: Series, x: Floats, y: Floats) -> None:
    density = painter.device().devicePixelRatioF()
    pixmap = _marker(series.style, series.colour, series.size, density)
    known = np.isfinite(x + y)
    fragments = pg.Qt.internals.PrimitiveArray(QPainter.PixmapFragment, 10)
    fragments.resize(int(known.sum()))
    table = fragments.ndarray()
    table[:, 0], table[:, 1] = x[known], y[known]
    table[:, 2:] = (0, 0, pixmap.width(), pixmap.height(), 1 / density, 1 / density, 0, 1)
    painter.setRenderHint(QPainter.RenderHint.Antialiasing, False)
    if len(table):
        painter.drawPixmapFragments(*fragments.drawargs(), pixmap)  # type: ignore[call-arg]


@cache
def _marker(style: str, colour: str, size: float, density: float) -> QPixmap:
    side = math.ceil((size + 2) * density)
    pixmap = QPixmap(side, side)
    pixmap.fill(Qt.GlobalColor.transparent)
    with QPainter(pixmap) as painter:
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.translate(side / 2, side / 2)
        painter.scale(density, density)
        radius = size / 2
        painter.setPen(Qt.PenStyle.NoPen if style == "dots" else QPen(QColor(colour), 1.5))
        painter.setBrush(QColor(colour) if style == "dots" else Qt.BrushStyle.NoBrush)
        if style == "crosses":
            painter.drawLines([QLineF(-radius, -radius, radius, radius), QLineF(-radius, radius, radius, -radius)])
        else:
            painter.drawEllipse(QPointF(), radius, radius)
    return pixmap
