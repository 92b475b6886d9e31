"""The image that a PSF is for: what its layer knows, and the layers that are laid on it."""

import math
import numbers
from typing import Any

import numpy as np

from ...data.observation import Observation, steps
from ...errors import InputError
from ...psf.measured import USED
from ..files import layer_data, layer_image
from .making import Made

_USED_COLOUR, _REJECTED_COLOUR = "#35d0ff", "#ff8c1a"


class Target:
    """An image layer, as the PSF dock sees it."""

    def __init__(self, layer: Any) -> None:
        self.layer = layer
        self._image = image = layer_image(layer)
        self._steps = steps(image)
        self.unit: str | None = image.metadata.get("unit")
        self.is_stack = "Z" in image.axes and image.data.shape[image.axes.index("Z")] > 1
        self.is_sky = self.unit == "arcsec" or "fits_header" in image.metadata
        self.aspect = self._steps.get("Y", 1.0) / self._steps.get("X", 1.0)
        self._channel_axis = next((image.axes.index(a) for a in "CS" if a in image.axes), None)
        count = 1 if self._channel_axis is None else image.data.shape[self._channel_axis]
        names = image.metadata.get("channel_names")
        if not (isinstance(names, tuple | list) and len(names) == count):
            names = [""] * count
        self.channels = [f"{index} {name or ''}".strip() for index, name in enumerate(names)]

    def facts(self, channel: int) -> dict[str, float]:
        """The fields of the form that the layer can fill in, in the library's units."""
        facts: dict[str, Any] = {"pixel": self._steps.get("X"), "step": self._steps.get("Z")}
        for name in ("na", "immersion_index", "wavelength", "excitation", "saturation"):
            value = self._image.metadata.get(name)
            if isinstance(value, tuple | list):
                value = value[channel] if channel < len(value) else None
            facts[name] = value
        return {
            name: float(value)
            for name, value in facts.items()
            if isinstance(value, numbers.Real) and 0 < float(value) < math.inf
        }

    def has_spacing(self, spacing: tuple[float, ...], unit: str) -> bool:
        """Whether the layer has this voxel size already, on those of the axes that it has."""
        own = [(self._steps.get(letter, 0), step) for letter, step in self._by_letter(spacing)]
        return unit == self.unit and all(math.isclose(a, b, rel_tol=1e-4) for a, b in own)

    def set_spacing(self, spacing: tuple[float, ...], unit: str) -> None:
        scale, units = list(self.layer.scale), list(self.layer.units)
        for letter, step in self._by_letter(spacing):
            axis = self._image.axes.index(letter)
            scale[axis], units[axis] = math.copysign(step, scale[axis]), unit
        self.layer.units, self.layer.scale = units, scale

    def _by_letter(self, spacing: tuple[float, ...]) -> list[tuple[str, float]]:
        pairs = zip("ZYX"[-len(spacing) :], spacing, strict=True)
        return [(letter, step) for letter, step in pairs if letter in self._image.axes]

    def frame(self, viewer: Any, channel: int, ndim: int) -> tuple[int | slice, ...]:
        """The index of one channel's plane or stack, where the sliders stand."""
        if ndim == 3 and not self.is_stack:
            raise InputError(f"{self.layer.name} is not a stack; choose one, or a 2-D PSF.")
        current = self.layer.world_to_data(viewer.dims.point)
        index: list[int | slice] = []
        for axis, (letter, size) in enumerate(
            zip(self._image.axes, self._image.data.shape, strict=True)
        ):
            if letter in "ZYX"[-ndim:]:
                index.append(slice(None))
            else:
                position = channel if axis == self._channel_axis else round(current[axis])
                index.append(min(max(position, 0), size - 1))
        return tuple(index)

    def data(self, index: tuple[int | slice, ...]) -> Any:
        """That frame, to be read when it is needed."""
        return _Unread(self._image.data, index)

    def points(self, layer: Any, index: tuple[int | slice, ...]) -> np.ndarray:
        """The points of a layer in the pixels of that frame."""
        if not len(layer.data):
            raise InputError(f"{layer.name} has no points; click on some beads or stars.")
        pixels = np.array([self.layer.world_to_data(layer.data_to_world(p)) for p in layer.data])
        first = self.layer.ndim - layer.ndim  # A layer of fewer dimensions has the last ones.
        return pixels[:, [axis for axis in _whole_axes(index) if axis >= first]]

    def sources_layer(self, made: Made, index: tuple[int | slice, ...]) -> dict[str, Any]:
        """The keywords of a Points layer that rings each source, and says why it was left out."""
        assert made.measurement is not None
        verdicts = made.measurement.verdicts
        fixed = [0 if isinstance(i, slice) else i for i in index[: self.layer.ndim]]
        positions = np.tile(np.array(fixed, float), (len(verdicts), 1))
        positions[:, _whole_axes(index)] = made.measurement.positions
        # Without the leading axes, the rings show in every plane.
        kept = slice(min(self._image.axes.index(letter) for letter in "YX"), None)
        scale = np.array(self.layer.scale)[kept]
        return {
            "data": np.array([self.layer.data_to_world(p) for p in positions])[:, kept] / scale,
            "scale": scale,
            "units": self.layer.units[kept],
            "name": "Sources (blue: used)",
            "features": {"verdict": list(verdicts)},
            "size": 4 * float(np.nan_to_num(made.widths[-1], nan=3)),
            "face_color": "transparent",
            "border_color": [_USED_COLOUR if v == USED else _REJECTED_COLOUR for v in verdicts],
            "border_width": 0.08,
        }

    def placement(self, shape: tuple[int, ...]) -> dict[str, Any]:
        """The keywords that put a PSF on this image's pixels, in its middle."""
        layer, letters = self.layer, self._image.axes
        keywords: dict[str, list[Any]] = {"scale": [], "units": [], "translate": []}
        for letter, own in zip("ZYX"[-len(shape) :], shape, strict=True):
            axis = letters.index(letter if letter in letters else "X")
            corner = self._image.data.shape[axis] // 2 - own // 2 if letter in letters else 0
            keywords["scale"].append(layer.scale[axis])
            keywords["units"].append(layer.units[axis])
            keywords["translate"].append(layer.translate[axis] + corner * layer.scale[axis])
        return keywords


def psf_layer(made: Made, target: Target | None, channel: int) -> dict[str, Any]:
    """The keywords of the PSF's layer. It is hidden if it would cover its image."""
    request = made.request
    metadata: dict[str, Any] = {"unit": request.unit} if request.spacing else {}
    if made.pupil is not None:
        metadata["zernike"] = made.pupil.zernike
    name = f"PSF {request.kind.replace('_', ' ')}"
    if target is not None and len(target.channels) > 1:
        name += f", channel {channel}"
    image = Observation(made.psf, "ZYX"[-made.psf.ndim :], request.spacing, metadata)
    data, keywords, _ = layer_data(image, name)
    keywords |= {"data": data, "gamma": 0.5, "contrast_limits": (0, float(data.max()))}
    if target is not None:
        keywords |= target.placement(data.shape) | {"visible": False}
    return keywords


class _Unread:
    """A part of an array that is read by `np.asarray`, and whose size can be checked before."""

    def __init__(self, array: Any, index: tuple[int | slice, ...]) -> None:
        self._array, self._index = array, index
        self.shape = tuple(array.shape[axis] for axis in _whole_axes(index))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._array[self._index], dtype)


def _whole_axes(index: tuple[int | slice, ...]) -> list[int]:
    return [axis for axis, part in enumerate(index) if isinstance(part, slice)]
