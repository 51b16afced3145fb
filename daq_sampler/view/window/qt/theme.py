"""How the windows look. It is the same on every system, light or dark, so that pictures of them print well."""

import importlib.util
from pathlib import Path

from PySide6.QtGui import QColor, QFontDatabase, QPalette
from PySide6.QtWidgets import QApplication

from daq_sampler.view.charts.chart import BLUE, FAINT, INK, MUTED

BACKDROP, EDGE = "#eef1f5", "#d5dbe3"
ALARM, CAUTION, GOOD = "#b8420a", "#8a5a00", "#007a59"
_FAMILIES = ["Segoe UI", "Inter", "Noto Sans", "Liberation Sans"]

_STYLE_SHEET = f"""
#card {{ background: white; border: 1px solid {EDGE}; border-radius: 6px; }}
#warnings {{ background: #fff8e6; border: 1px solid #e0b34d; border-radius: 6px; }}
#warnings QTextEdit {{ background: #fff8e6; }}
#card QTextEdit {{ background: white; }}
#heading {{ font-size: 16px; font-weight: 600; }}
#strong {{ font-weight: 600; }}
#note {{ color: {MUTED}; background: rgba(255, 255, 255, 215); border-radius: 4px; padding: 5px 8px; }}
#muted {{ color: {MUTED}; }}
QPushButton, QComboBox {{ background: white; border: 1px solid {FAINT}; border-radius: 5px; padding: 6px 11px; }}
QComboBox {{ combobox-popup: 0; }}
QComboBox QAbstractItemView {{ background: white; outline: none; }}
QComboBox QAbstractItemView::item {{ padding: 4px 6px; }}
QComboBox QAbstractItemView::item:selected {{ background: {BLUE}; color: white; }}
QComboBox::drop-down {{ border: 0; width: 18px; }}
QPushButton:hover, QComboBox:hover {{ border-color: {BLUE}; }}
QPushButton:focus, QComboBox:focus {{ border-color: {INK}; outline: none; }}
QPushButton:checked {{ background: #dcecf7; border-color: {BLUE}; color: #004f7c; }}
QPushButton[side="left"] {{ border-top-right-radius: 0; border-bottom-right-radius: 0; }}
QPushButton[side="right"] {{ border-top-left-radius: 0; border-bottom-left-radius: 0; }}
QPushButton[small="true"] {{ padding: 1px 7px; font-size: 12px; }}
#stop {{ background: {ALARM}; border-color: {ALARM}; color: white; font-size: 15px; font-weight: 600; padding: 8px 0; }}
#stop:hover {{ background: #963406; }}
#stop:disabled {{ background: {FAINT}; border-color: {FAINT}; }}
QToolTip {{ background: white; color: {INK}; border: 1px solid {FAINT}; }}
"""


def application() -> QApplication:
    if isinstance(existing := QApplication.instance(), QApplication):
        return existing
    app = QApplication(["daq-sampler"])
    app.setStyle("Fusion")
    palette = QPalette(QColor("white"), QColor(BACKDROP))
    for role in (QPalette.ColorRole.WindowText, QPalette.ColorRole.Text, QPalette.ColorRole.ButtonText):
        palette.setColor(role, QColor(INK))
    palette.setColor(QPalette.ColorRole.Highlight, QColor(BLUE))
    palette.setColor(QPalette.ColorRole.HighlightedText, QColor("white"))
    app.setPalette(palette)
    font = app.font()
    installed = QFontDatabase.families() or _borrow_font()
    preferred = [family for family in _FAMILIES if family in installed]
    font.setFamilies([*preferred, font.family(), "DejaVu Sans"])
    font.setPixelSize(13)
    app.setFont(font)
    app.setStyleSheet(_STYLE_SHEET)
    return app


def _borrow_font() -> list[str]:
    """Qt brings no font, and finds none on a bare server or offscreen on Windows. Matplotlib brings one."""
    spec = importlib.util.find_spec("matplotlib")
    if spec and spec.origin:
        for name in ("DejaVuSans.ttf", "DejaVuSans-Bold.ttf"):
            QFontDatabase.addApplicationFont(str(Path(spec.origin).parent / "mpl-data/fonts/ttf" / name))
    return QFontDatabase.families()
