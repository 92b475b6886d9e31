"""Pictures of a PSF inside the dock."""

from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import QRectF

from ...psf import widths
from ...psf.origin import peak_index
from ...psf.sources import box_around
from ..plots.canvas import GUIDE_COLOUR

_GAMMA = 0.4  # Brings out the rings.
_WIDTHS_SHOWN = 6


class PsfView(pg.GraphicsLayoutWidget):
    """The focal plane, the axial section of a stack, and a retrieved wavefront."""

    def __init__(self) -> None:
        super().__init__()
        self.setBackground(None)
        self.setStyleSheet("background: transparent; border: none")
        self.setFixedHeight(135)
        self.ci.setContentsMargins(0, 0, 0, 0)
        self.ci.setSpacing(3)
        self.pictures: dict[str, pg.ImageItem] = {}
        self._panes = {}
        for title, colours in (("xy", "inferno"), ("xz", "inferno"), ("wavefront", "CET-D1")):
            pane = self._panes[title] = pg.PlotItem(enableMenu=False)
            pane.setParentItem(self.ci)
            pane.setTitle(title, color=GUIDE_COLOUR, size="9pt")
            pane.showAxes(False)
            pane.hideButtons()
            pane.vb.setAspectLocked()
            pane.vb.invertY()
            pane.vb.setMouseEnabled(False, False)
            self.pictures[title] = pg.ImageItem(axisOrder="row-major", colorMap=colours)
            pane.addItem(self.pictures[title])
            pane.hide()

    def display(self, psf: np.ndarray | None, spacing: Any = None, pupil: Any = None) -> None:
        for pane in self._panes.values():
            if pane.isVisible():
                self.ci.layout.removeItem(pane)
                pane.hide()
        if psf is None:
            return
        peak = np.array(peak_index(psf))
        reach = np.nan_to_num(_WIDTHS_SHOWN * np.array(widths(psf)), nan=max(psf.shape))
        box = box_around(peak, reach.astype(int), psf.shape)
        spacing = spacing or (1.0,) * psf.ndim
        sections = {"xy": ((*peak[:-2], *box[-2:]), spacing[-2:])}
        if psf.ndim == 3:
            sections["xz"] = ((box[0], peak[1], box[2]), spacing[::2])
        for title, (section, pixel) in sections.items():
            self._draw(title, (psf[section] / psf[tuple(peak)]) ** _GAMMA, pixel, (0, 1))
        if pupil is not None:
            wavefront = np.where(pupil.amplitude > 0, pupil.wavefront, np.nan)
            limit = float(np.nanpercentile(np.abs(wavefront), 98)) or 1.0
            self._draw("wavefront", wavefront, (1, 1), (-limit, limit))

    def _draw(
        self, title: str, picture: np.ndarray, pixel: tuple[float, ...], levels: tuple[float, float]
    ) -> None:
        pane = self._panes[title]
        self.ci.layout.addItem(pane, 0, list(self._panes).index(title))
        pane.setPreferredWidth(50)
        pane.show()
        self.pictures[title].setImage(picture, levels=levels)
        height = picture.shape[0] * pixel[0] / pixel[1]
        self.pictures[title].setRect(QRectF(0, 0, picture.shape[1], height))
        pane.vb.setRange(QRectF(0, 0, picture.shape[1], height), padding=0)
