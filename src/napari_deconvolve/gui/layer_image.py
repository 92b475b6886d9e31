"""Layers as observations, and back.

An observation keeps its file's order of axes. Its layer is a view with the spatial axes last.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..data.layout import Region, guess_axes
from ..data.observation import SPATIAL, Observation, described, display_order, steps

LayerData = tuple[Any, dict[str, Any], str]

# The metadata key that gives, for each axis of a layer, its place in the observation.
ORDER = "axis_order"

_views: WeakKeyDictionary[Any, tuple[Any, Any]] = WeakKeyDictionary()


class LayerImage:
    """An image layer of any origin, at full resolution. Nothing here reads a lazy one.

    Attributes
    ----------
    data
        The pixels, in the observation's order of axes.
    order
        For each axis of the layer's data, its place in `data`.
    """

    def __init__(self, data: Any, state: Mapping[str, Any], layer: Any = None) -> None:
        self.layer, self._state = layer, state
        shown = data[0] if state.get("multiscale") else data
        self._metadata = dict(state.get("metadata") or {})
        order = self._metadata.pop(ORDER, ())
        natural = list(range(len(shown.shape)))
        self.order = tuple(order if sorted(order) == natural else natural)
        self.data = _transposed(shown, np.argsort(self.order))

    @classmethod
    def of(cls, layer: Any) -> LayerImage:
        """While the layer keeps its array, `data` stays one object, by which caches know it."""
        data, state, _ = layer.as_layer_data_tuple()
        image = cls(data, state, layer)
        if layer not in _views or _views[layer][0] is not layer.data:
            _views[layer] = (layer.data, image.data)
        image.data = _views[layer][1]
        return image

    def guess_axes(self, psf_ndim: int | None = None) -> str:
        """Return the letters that the layer states, and a guess for the others."""
        shape = [self.data.shape[axis] for axis in self.order]
        labels = self._metadata.get("axes")
        if not (isinstance(labels, str) and len(labels) == len(shape)):
            labels = self._state.get("axis_labels")
        letters = guess_axes(shape, psf_ndim, labels=labels, rgb=bool(self._state.get("rgb")))
        return "".join(letters[at] for at in np.argsort(self.order))

    def observation(self, axes: str | None = None) -> Observation:
        """Return the pixels with all that the layer says of them."""
        axes, state = axes or self.guess_axes(), self._state
        metadata = {k: v for k, v in self._metadata.items() if k not in ("axes", "pixel_size")}
        stated = metadata.pop("unit", None)
        each = zip(self.order, state.get("scale", ()), state.get("units", ()), strict=False)
        scale = {axes[axis]: (abs(step), own) for axis, step, own in each if axes[axis] in SPATIAL}
        known, unit = {}, None
        for letter, (step, own) in scale.items():
            if converted := _physical(step, own):
                known[letter], unit = converted
        if not known and any(step != 1 for step, _ in scale.values()):
            # Without units it is in the file's unit, or in micrometres as napari users have it.
            known = {letter: step for letter, (step, _) in scale.items()}
            unit = "arcsec" if stated == "arcsec" else "um"
        return described(self.data, axes, known, unit, metadata)

    def view(self, array: Any) -> Any:
        """Return an array with the observation's axes as the layer shows it."""
        return _transposed(array, self.order)

    def metadata_of(self, image: Observation) -> dict[str, Any]:
        """Return the metadata of a layer that shows `image` as this one shows its own."""
        axes = "".join(image.axes[axis] for axis in self.order)
        return image.metadata | {"axes": axes, ORDER: self.order}

    def aligned(self, array: Any) -> Any:
        """Give the observation's axes to an array that has the last ones of the layer."""
        if list(self.order) == sorted(self.order) or len(array.shape) > len(self.order):
            return array
        return array[(None,) * (len(self.order) - len(array.shape))].transpose(
            np.argsort(self.order).tolist()
        )

    def corner(self, part: Region) -> list[int]:
        """Return the layer's pixel at which a part of the observation starts."""
        return [part[axis].start for axis in self.order][: self.layer.ndim]

    def position(self, viewer: Any) -> tuple[int, ...]:
        """Return the index into the observation that is in the middle of the canvas."""
        point, displayed = list(viewer.dims.point), viewer.dims.displayed
        for axis, at in zip(displayed, viewer.scene.camera.center[-len(displayed) :], strict=True):
            point[axis] = at
        pixel = dict(zip(self.order, self.layer.world_to_data(point), strict=False))
        return tuple(
            int(np.clip(round(pixel.get(axis, 0)), 0, length - 1))
            for axis, length in enumerate(self.data.shape)
        )


def layer_data(image: Observation, name: str | None = None) -> LayerData:
    """Return an observation as the arguments of a layer."""
    order, metadata = display_order(image.axes), dict(image.metadata)
    levels = [_transposed(level, order) for level in metadata.pop("levels", ())]
    spatial = [letter for letter in image.axes if letter in SPATIAL]
    corner = dict(zip(spatial, metadata.get("translation", ()), strict=False))
    known, unit = steps(image), metadata.get("unit", "pixel")
    axes = "".join(image.axes[axis] for axis in order)
    letters = axes.removesuffix("S")
    options = {
        "name": name or metadata.get("name"),
        "metadata": metadata | {"axes": axes, ORDER: order},
        "rgb": axes.endswith("S"),
        "multiscale": bool(levels),
        "scale": [known.get(letter, 1.0) for letter in letters],
        "translate": [corner.get(letter, 0.0) for letter in letters],
        "units": [unit if letter in known else "pixel" for letter in letters],
        "axis_labels": list(letters),
    }
    return levels or _transposed(image.data, order), options, "image"


def _transposed(array: Any, order: Any) -> Any:
    order = [int(axis) for axis in order]
    return array if order == sorted(order) else array.transpose(order)


def _physical(step: float, unit: Any) -> tuple[float, str] | None:
    """A step in micrometres or arcseconds; None for one in pixels."""
    import pint

    quantity = pint.get_application_registry().Quantity(step, str(unit))
    is_angle = str(quantity.to_root_units().units) == "radian"
    if not (is_angle or quantity.check("[length]")):
        return None
    ours = "arcsec" if is_angle else "um"
    value = float(quantity.m_as(ours))
    return (value if value == step else float(f"{value:.15g}")), ours
