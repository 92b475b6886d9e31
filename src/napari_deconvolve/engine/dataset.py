"""An image with its PSFs and settings, from which frames and tiles are cut."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..data.arrays import as_array, load, take, take_later
from ..data.layout import Frame, Index, Layout, Region
from ..errors import InputError
from ..psf.checks import check_size
from ..psf.prepare import PreparedPsf, prepare
from ..settings import ARRAY_FIELDS, Settings


@dataclass(frozen=True, eq=False)
class Cutout:
    """What a run needs for one frame or tile. Lazy arrays in it have not been read yet."""

    arrays: dict[str, Any]
    psf: PreparedPsf
    fields: dict[str, Any]

    def read(self) -> tuple[np.ndarray, Settings]:
        """The pixels, and the settings with arrays of their shape."""
        arrays: dict[str, Any] = {name: load(array) for name, array in self.arrays.items()}
        image = arrays.pop("image")
        for name, array in arrays.items():
            if array.shape != image.shape:
                arrays[name] = np.broadcast_to(array, image.shape)
        return image, Settings(**self.fields | arrays)


class Dataset:
    """Checks that image, PSFs and settings fit together, without reading the image."""

    def __init__(
        self, image: Any, psf: Any, settings: Settings, prepared: list[PreparedPsf] | None = None
    ) -> None:
        self.image = as_array(image, "image")
        self.settings = settings
        shape = tuple(self.image.shape)
        if len(shape) > limits.MAX_AXES:
            raise InputError(
                f"The image has {len(shape)} axes, and the limit is {limits.MAX_AXES}. "
                "Merge some of its leading axes."
            )
        given = _psfs(psf, shape, settings.axes)
        self.layout = Layout.of(shape, given[0].ndim, settings.axes)
        self._check_channels(len(given))
        self.spacing = self.layout.frame_spacing(settings.spacing)
        self.psf_spacing = self.layout.frame_spacing(settings.psf_spacing)
        for name in ARRAY_FIELDS:
            if hasattr(array := getattr(settings, name), "shape"):
                self._axes_of(array, name)
        origin = settings.psf_origin
        self.psfs = prepared or [
            prepare(each, origin=origin, spacing=self.spacing, psf_spacing=self.psf_spacing)
            for each in given
        ]

    def psf(self, frame: Frame) -> PreparedPsf:
        return self.psfs[self.layout.channel(frame) if len(self.psfs) > 1 else 0]

    def pixels(self, frame: Frame, window: Region | None = None) -> np.ndarray:
        return load(take(self.image, self.layout.index(frame, window)))

    def cut(
        self,
        frame: Frame,
        window: Region | None = None,
        settings: Settings | None = None,
        *,
        pixels: np.ndarray | None = None,
    ) -> Cutout:
        """Cut a frame, or a window of it that may wrap round, from the image and the settings.

        `pixels` are the window's, if they have been read before.
        """
        index = self.layout.index(frame, window)
        fields = (settings or self.settings).changed()
        fields.update(axes=None, spacing=self.spacing, psf_spacing=self.psf_spacing)
        arrays = {"image": take_later(self.image, index) if pixels is None else pixels}
        for name in ARRAY_FIELDS:
            if hasattr(fields.get(name), "shape"):
                array = fields.pop(name)
                arrays[name] = self._part(array, name, index)
        return Cutout(arrays, self.psf(frame), fields)

    def notes(self) -> list[str]:
        """Warnings about axes that were probably meant otherwise."""
        shape, blurred = self.layout.shape, self.layout.blurred
        colours = len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 8
        if self.settings.axes is None and colours and len(shape) - 1 in blurred:
            return [
                f"The last axis, of length {shape[-1]}, was blurred as a spatial one. "
                "If it holds colours, name the axes, as in axes='YXS'."
            ]
        return []

    def _axes_of(self, array: Any, name: str) -> tuple[int, ...]:
        """The image axes that those of an array setting stand for."""
        shape, own = self.layout.shape, tuple(array.shape)
        if own == self.layout.frame_shape:
            return self.layout.blurred
        axes = tuple(range(len(shape) - len(own), len(shape)))
        if len(own) <= len(shape) and all(
            n in (1, shape[a]) for n, a in zip(own, axes, strict=True)
        ):
            return axes
        raise InputError(
            f"{name} has shape {own}, but the image has shape {shape}. "
            f"Give {name} the shape of the image or of one frame, {self.layout.frame_shape}."
        )

    def _part(self, array: Any, name: str, index: Index) -> Any:
        parts: list[int | slice] = []
        for length, axis in zip(array.shape, self._axes_of(array, name), strict=True):
            constant = slice(0, 1) if axis in self.layout.blurred else 0
            parts.append(index[axis] if length > 1 else constant)
        return take_later(array, tuple(parts))

    def _check_channels(self, psfs: int) -> None:
        if psfs == 1:
            return
        axis = self.layout.channel_axis
        if axis is None:
            raise InputError(
                f"There are {psfs} PSFs, but the image has no channel axis. "
                "Name one, as in axes='CZYX', or give a single PSF."
            )
        channels = self.layout.shape[axis]
        if self.layout.axes[axis] == "S" and channels == 4:
            channels = 3
        if psfs != channels:
            raise InputError(
                f"There are {psfs} PSFs for {channels} channels. "
                "Give one for each channel, or one for all."
            )


def _psfs(psf: Any, shape: tuple[int, ...], axes: str | None) -> list[np.ndarray]:
    """One PSF, or one for each channel, without axes of length 1 that the image lacks."""
    listed = isinstance(psf, list | tuple) and any(getattr(item, "ndim", 0) for item in psf)
    spatial = sum(letter in "ZYX" for letter in axes) if axes else min(len(shape), 3)
    if listed and len(psf) > 1 and spatial > 1 and all(np.ndim(item) == 1 for item in psf):
        listed = False  # The rows of one PSF.
    psfs = []
    for item in psf if listed else [psf]:
        array = as_array(item, "PSF")
        check_size(array.shape, "Crop it, and check that image and PSF are not swapped.")
        array = load(array)
        while array.ndim > max(spatial, 1) and 1 in array.shape:
            array = array.squeeze(array.shape.index(1))
        psfs.append(array)
    if len({array.ndim for array in psfs}) > 1:
        raise InputError("Some of the PSFs have more axes than others. Give all 2-D or all 3-D.")
    return psfs
