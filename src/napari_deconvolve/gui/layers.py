"""The adapter between napari's layers and plain arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox
from napari.layers import Image, Layer
from qtpy.QtWidgets import QComboBox

SAMPLE_PIXELS = 200_000


def plain(thing: Any) -> Any:
    """Take off the proxy in which napari hands out its viewer, as it defeats ``is``."""
    return getattr(thing, "__wrapped__", thing)


def full_data(layer: Layer) -> Any:
    """Return the layer's array at full resolution, without reading a lazy one."""
    return layer.data[0] if layer.multiscale else layer.data


def placement(layer: Layer, corner: Sequence[int] | None = None) -> dict[str, Any]:
    """Return the keywords that lay a new layer on ``layer``, from its pixel ``corner`` on."""
    translate = np.array(layer.translate, float)
    if corner is not None:
        world = np.subtract(layer.data_to_world(corner), layer.data_to_world([0] * layer.ndim))
        translate += np.linalg.solve(layer.affine.linear_matrix, world)
    return {
        "scale": np.array(layer.scale),
        "translate": translate,
        "rotate": np.array(layer.rotate),
        "shear": np.array(layer.shear),
        "affine": np.array(layer.affine.affine_matrix),
        "units": tuple(layer.units),
        "axis_labels": tuple(layer.axis_labels),
    }


def value_range(data: Any) -> tuple[float, float, float]:
    """Return the least value, a good upper contrast limit and the greatest value of an array."""
    values = np.asarray(data).ravel()
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    if not np.isfinite(high - low):
        return value_range(values[np.isfinite(values)])
    if high <= low:  # a constant image shows mid-grey
        width = abs(high) or 1.0
        return low - width, high + width, high + width
    # Deconvolution piles light into a few pixels, which must not turn the rest black.
    bright = float(np.quantile(values[:: values.size // SAMPLE_PIXELS | 1].astype(float), 0.9995))
    return low, max(bright, low + 0.2 * (high - low)), high


class LayerChoice(ComboBox):
    """A choice among the viewer's layers that survives renaming, reordering and deleting.

    Parameters
    ----------
    viewer : napari.Viewer
    accepts : callable, optional
        Says whether a layer is offered. By default image layers are.
    extras : sequence of (label, value), optional
        Further entries, such as ``[("none", None)]``. They come first.
    """

    def __init__(
        self,
        viewer: Any,
        accepts: Callable[[Layer], bool] = lambda layer: isinstance(layer, Image),
        *,
        extras: Sequence[tuple[str, Any]] = (),
        **options: Any,
    ) -> None:
        self._layers, self._accepts, self._extras = plain(viewer).layers, accepts, list(extras)
        self._entries: list[tuple[str, Any]] | None = None
        super().__init__(**options)
        narrow(self)
        self._entries = []
        self.reset_choices()
        for event in ("inserted", "removed", "reordered", "renamed"):
            getattr(self._layers.events, event).connect(self.reset_choices)

    @property
    def layer(self) -> Any:
        """The chosen layer, or None if there is none or an extra entry is chosen."""
        return self.value if isinstance(self.value, Layer) else None

    def reset_choices(self, *_: Any) -> None:
        if self._entries is None:
            return
        offered = [(layer.name, layer) for layer in self._layers if self._accepts(layer)]
        names = {name for name, _ in offered}
        # magicgui tells entries apart by their text, and a layer can have any name.
        entries = [(text + " " * (text in names), value) for text, value in self._extras] + offered
        if entries == self._entries:
            return
        try:
            before = self.value
        except RuntimeError:  # Qt has deleted the widget, and the viewer lives on
            return
        self._entries = entries
        with self.changed.blocked():
            self.native.clear()
            self.choices = entries
            if any(value is before or value == before for _, value in entries):
                self.value = before
        if self.value != before:
            self.changed.emit(self.value)


def narrow(box: ComboBox) -> None:
    """Keep a long entry from widening the dock."""
    box.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
    box.native.setMinimumContentsLength(6)


class LiveLayer:
    """An image layer of our own that is made by its first frame and follows the later ones.

    Its contrast follows the data until the user sets it. If the user deletes the layer, the next
    frame makes a new one. Further keywords go to ``viewer.add_image``.
    """

    def __init__(self, viewer: Any, name: str, *, like: Layer | None = None, **keywords: Any):
        self._viewer = plain(viewer)
        self._keywords = {"name": name, "rgb": False}
        if like is not None:
            self._keywords |= placement(like) | {"rgb": like.rgb, "gamma": like.gamma}
            self._keywords |= {"blending": like.blending, "colormap": like.colormap}
        self._keywords |= keywords
        self._layer: Any = None
        self._limits: list[float] = []

    @property
    def layer(self) -> Any:
        """The layer, or None before the first frame and once it is deleted."""
        if self._layer is not None and self._layer not in self._viewer.layers:
            self._layer = None
        return self._layer

    def show(self, data: Any, limits: Sequence[float] | None = None, **keywords: Any) -> Any:
        """Draw ``data`` and return the layer.

        ``limits`` is what `value_range` gives, best computed in the worker. ``keywords`` are set
        on the layer. With another number of dimensions the layer is made anew.
        """
        if isinstance(data, np.ndarray) and not data.dtype.isnative:
            data = data.astype(data.dtype.newbyteorder("="))
        low, bright, high = value_range(data) if limits is None else limits
        if self.layer is not None and self.layer.data.ndim != data.ndim:
            self.remove()
        layer = self.layer
        if layer is None:
            keywords = self._keywords | keywords | {"contrast_limits": (low, bright)}
            layer = self._layer = self._viewer.add_image(data, **keywords)
        else:
            untouched = list(layer.contrast_limits) == self._limits
            if layer.data is data:
                layer.refresh()
            else:
                layer.data = data
            for name, value in keywords.items():
                setattr(layer, name, value)
            if not untouched:
                return layer
            layer.contrast_limits = (low, bright)
        layer.contrast_limits_range = (low, high)
        self._limits = list(layer.contrast_limits)
        return layer

    def remove(self) -> None:
        if self.layer is not None:
            layer, self._layer = self._layer, None
            self._viewer.layers.remove(layer)
