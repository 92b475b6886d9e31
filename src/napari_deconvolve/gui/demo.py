"""The product at a glance: a sample that sharpens in a napari window."""

from typing import Any

import napari
from qtpy.QtCore import QTimer

from napari_deconvolve.gui.dock import DeconvolveDock, open_dock

# Long enough for the window to appear and show the blurred image first.
DELAY_MILLISECONDS = 1200


def start_demo(viewer: Any) -> Any:
    """Open a sample and the dock in ``viewer``, and press Run in a moment. Returns the dock."""
    viewer.open_sample("napari-deconvolve", "cell")
    dock = open_dock(viewer, DeconvolveDock, "Deconvolve")
    QTimer.singleShot(DELAY_MILLISECONDS // 4, viewer.reset_view)
    QTimer.singleShot(DELAY_MILLISECONDS, dock.controls.run.native.click)
    return dock


def show_demo() -> None:
    """Open napari, deconvolve a sample live, and return when the window is closed."""
    viewer = napari.Viewer(title="napari-deconvolve demo")
    start_demo(viewer)
    napari.run()
