"""Puts the plot dock into the window when there is first something to plot."""

from typing import Any

from psygnal import Signal
from qtpy.QtCore import Qt

from napari_deconvolve.explore.run_log import RunLog

NAME = "Convergence"
HEIGHT = 245
_CORNERS = {
    Qt.Corner.BottomLeftCorner: Qt.DockWidgetArea.LeftDockWidgetArea,
    Qt.Corner.BottomRightCorner: Qt.DockWidgetArea.RightDockWidgetArea,
}


class PlotHost:
    """Keeps the plots while their dock is closed, and brings it back for the next run."""

    iteration_picked = Signal(object, int)
    beta_picked = Signal(object, float)

    def __init__(self, viewer: Any) -> None:
        self._viewer = viewer
        self.dock: Any = None

    def logs(self) -> list[RunLog]:
        return [] if self.dock is None else list(self.dock.logs)

    def show(self, log: RunLog | None = None) -> Any:
        """Open the dock, with ``log`` listed and selected."""
        if self.dock is None:
            from napari_deconvolve.gui.plots.dock import PlotDock  # pyqtgraph is slow to import

            self.dock = PlotDock(self._viewer)
            self.dock.iteration_picked.connect(self.iteration_picked.emit)
            self.dock.beta_picked.connect(self.beta_picked.emit)
        if self.dock.parent() is None:
            fitted = self._all_in_view()
            frame = self._viewer.window.add_dock_widget(self.dock, name=NAME, area="bottom")
            window = frame.parent()
            # Under the canvas only: across the whole window it would squeeze the side docks.
            for corner, area in _CORNERS.items():
                window.setCorner(corner, area)
            window.resizeDocks([frame], [HEIGHT], Qt.Orientation.Vertical)
            if fitted:
                window.layout().activate()  # the canvas shrinks now
                self._viewer.fit_to_view(margin=0.1)
        if log is not None:
            self.dock.select(log)
        return self.dock

    def _all_in_view(self) -> bool:
        viewer = self._viewer
        if not viewer.layers or viewer.dims.ndisplay != 2:
            return False
        low, high = viewer.layers.extent.world[:, list(viewer.dims.displayed)]
        return bool(((high - low) * viewer.scene.camera.zoom <= viewer.canvas.size).all())

    def clear_assessment(self) -> None:
        if self.dock is not None:
            self.dock.clear_assessment()

    def remove(self, log: RunLog) -> None:
        if self.dock is not None:
            self.dock.remove(log)

    def refresh(self) -> None:
        if self.dock is not None and self.dock.parent() is not None:
            self.dock.refresh()

    def close(self) -> None:
        dock, self.dock = self.dock, None
        if dock is not None:
            self._viewer.events.theme.disconnect(dock.follow_theme)
            if dock.parent() is not None:
                self._viewer.window.remove_dock_widget(dock)
            dock.release()
            dock.deleteLater()
