"""Small pyqtgraph plots in napari's theme, which report where the user clicks or drags."""

import math
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt, Signal

# Apart for colour-blind eyes, and readable on both themes.
COLOURS = ("#2aa1e0", "#e08a00", "#12a67f", "#d6548f", "#8f7be8", "#d9532b", "#94941f")
GUIDE_COLOUR = "#8b939c"
MOST_POINTS = 1500  # longer curves are thinned to suit the zoom


def pen(colour: str, width: float = 1, *, dashed: bool = False) -> Any:
    style = Qt.PenStyle.DashLine if dashed else Qt.PenStyle.SolidLine
    return pg.mkPen(colour, width=width, style=style)


class _Axis(pg.AxisItem):
    """Short labels that do not crowd a small plot. If ``log``, positions are logarithms."""

    log = False

    def tickValues(self, low: float, high: float, size: float) -> list[tuple[float, list[float]]]:
        low, high = sorted((low, high))
        ticks = self._ticks(low, high, size)
        if len(ticks) < 2:  # The round values lie too far apart, so take finer ones.
            ticks = self._ticks(low, high, 2 * size + 100)
            ticks = [ticks[0], ticks[-1]] if ticks[1:] else ticks
        return [(1.0, ticks)]

    def _ticks(self, low: float, high: float, size: float) -> list[float]:
        most = max(3, int(size / (28 if self.orientation == "left" else 42)))
        if not self.log:
            return _round_values(low, high, most)
        low, high = max(low, -300), min(high, 300)
        if high - low < 1:
            return [math.log10(v) for v in _round_values(10**low, 10**high, most) if v > 0]
        decades = range(math.floor(low), math.ceil(high) + 1)
        fine = (0, math.log10(3)) if 2 * (high - low) <= most else (0,)
        step = math.ceil((high - low) / most)
        ticks = [decade + part for decade in decades if decade % step == 0 for part in fine]
        return [tick for tick in ticks if low <= tick <= high]

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:
        numbers = [10**value if self.log else value for value in values]
        return [_short(number) for number in numbers]


def _round_values(low: float, high: float, most: int) -> list[float]:
    if not 0 < high - low < math.inf:
        return []
    unit = 10.0 ** math.floor(math.log10((high - low) / most))
    step = next(unit * size for size in (1, 2, 5, 10, 20) if (high - low) / (unit * size) <= most)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _short(number: float) -> str:
    if number == 0 or 1e-3 <= abs(number) < 1e4:
        return f"{number:.6g}"
    digits, exponent = f"{number:.4e}".split("e")
    return f"{digits.rstrip('0').rstrip('.')}e{int(exponent)}"


class _View(pg.ViewBox):
    picked = Signal(float)
    zoomed = Signal(bool)

    def mouseClickEvent(self, event: Any) -> None:
        event.accept()
        if event.button() == Qt.MouseButton.LeftButton:
            self.picked.emit(self.mapSceneToView(event.scenePos()).x())
        else:
            self.zoomed.emit(False)

    def mouseDragEvent(self, event: Any, axis: Any = None) -> None:
        self.mouseClickEvent(event)

    def wheelEvent(self, event: Any, axis: Any = None) -> None:
        self.zoomed.emit(True)
        super().wheelEvent(event, axis=0)


class Plot(pg.PlotItem):
    """A plot whose curves and guide lines are addressed by key, in the data's own numbers."""

    def __init__(self, title: str, *, log_x: bool = False, log_y: bool = False) -> None:
        axes = {side: _Axis(side) for side in ("left", "bottom")}
        super().__init__(viewBox=_View(enableMenu=False), axisItems=axes, enableMenu=False)
        self.lines: dict[Hashable, Any] = {}
        self.guides: dict[str, Any] = {}
        self.heading, self._x_label, self._colour = title, "", GUIDE_COLOUR
        axes["bottom"].log, axes["left"].log = log_x, log_y
        for axis in axes.values():
            axis.enableAutoSIPrefix(False)
            axis.setStyle(tickLength=3, maxTextLevel=0, hideOverlappingLabels=False)
        axes["left"].setWidth(46)
        # A title has more room if it spans the left axis too.
        self.layout.removeItem(self.titleLabel)
        self.layout.addItem(self.titleLabel, 0, 0, 1, 2)
        self.hideButtons()
        self.vb.setMouseEnabled(x=True, y=False)
        self.vb.setAutoVisible(y=True)

    def describe(self, heading: str | None = None, x_label: str | None = None) -> None:
        """Set the texts, which are markup: never pass a layer's name."""
        texts = (heading or self.heading, x_label or self._x_label)
        if texts != (self.heading, self._x_label):
            self.heading, self._x_label = texts
            self.paint_in(self._colour)

    def paint_in(self, colour: str) -> None:
        self._colour = colour
        self.setTitle(self.heading, color=colour, size="9pt")
        self.getAxis("bottom").setLabel(self._x_label, color=colour)
        for side in ("left", "bottom"):
            self.getAxis(side).setPen(GUIDE_COLOUR)
            self.getAxis(side).setTextPen(colour)

    def set_log_y(self, log: bool) -> None:
        axis = self.getAxis("left")
        if axis.log != log:
            axis.log, axis.picture = log, None

    def draw(self, key: Hashable, x: Any, y: Any, line: Any, *, dots: bool = False) -> None:
        if key not in self.lines:
            self.lines[key] = self.plot()
            # A dot would take the click for itself.
            self.lines[key].scatter.mouseClickEvent = lambda event: event.ignore()
        x, y = self._position(x, "bottom"), self._position(y, "left")
        self.lines[key].setDownsampling(1, auto=len(x) > MOST_POINTS, method="subsample")
        finite = np.isfinite(x) & np.isfinite(y)
        marks = {"symbol": "o" if dots else None, "symbolSize": 6, "symbolPen": None}
        self.lines[key].setData(x[finite], y[finite], pen=line, symbolBrush=line.color(), **marks)

    def keep_only(self, keys: Iterable[Hashable]) -> None:
        for key in self.lines.keys() - set(keys):
            self.removeItem(self.lines.pop(key))

    def guide(
        self, key: str, value: float | None, colour: str = GUIDE_COLOUR, *, level: bool = False
    ) -> None:
        """Draw a dashed line at ``value``, upright unless ``level``; None takes it away."""
        if key not in self.guides:
            self.guides[key] = pg.InfiniteLine(angle=0 if level else 90)
            self.addItem(self.guides[key], ignoreBounds=not level)
        position = self._position(np.nan if value is None else value, "left" if level else "bottom")
        self.guides[key].setVisible(bool(np.isfinite(position)))
        if np.isfinite(position):
            self.guides[key].setPen(pen(colour, dashed=True))
            self.guides[key].setValue(float(position))

    def _position(self, values: Any, side: str) -> np.ndarray:
        values = np.asarray(values, float)
        if not self.getAxis(side).log:
            return values
        return np.log10(np.where(values > 0, values, np.nan))


class Canvas(pg.GraphicsLayoutWidget):
    """A row of plots."""

    def __init__(self, **plots: Plot) -> None:
        super().__init__()
        self.plots = plots
        self._shown: list[str] = []
        self.ci.setContentsMargins(0, 0, 14, 5)
        self.ci.setSpacing(6)
        self.setMinimumHeight(110)
        self.show_only(plots)

    def show_only(self, names: Iterable[str]) -> None:
        shown = [name for name in self.plots if name in set(names)]
        if shown == self._shown:
            return
        for name in self._shown:
            self.ci.layout.removeItem(self.plots[name])
            self.plots[name].hide()
        self._shown = shown
        for column, name in enumerate(shown):
            self.plots[name].setPreferredWidth(200)  # the same for all, whatever the title
            self.ci.layout.addItem(self.plots[name], 0, column)
            self.plots[name].show()

    def paint_in(self, background: str, text: str) -> None:
        self.setBackground(background)
        for plot in self.plots.values():
            plot.paint_in(text)
