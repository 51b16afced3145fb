"""The Qt windows. They run in a process of their own, which window.link starts."""

import PySide6.QtWidgets  # noqa: F401 (pyqtgraph takes whichever binding has been imported before it)
