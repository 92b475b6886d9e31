"""Choosing the blur operator for a PSF, and keeping it for the next frame of the same shape."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Protocol

import numpy as np

from ..settings import Settings
from .blur import Blur, NoBlur
from .geometry import Geometry
from .slab_blur import SlabBlur
from .slabs import SLAB_SIZE, Threads, at_least

_KEPT = 2


class Kernel(Protocol):
    """A PSF of sum 1, and the index in it that stands for no shift."""

    @property
    def kernel(self) -> np.ndarray: ...

    @property
    def origin(self) -> tuple[int, ...]: ...


class Operator:
    """A blur, and what all frames that use it have in common."""

    def __init__(self, blur: Blur) -> None:
        self.blur = blur

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """Hᵀ1, for a frame whose pixels are all valid."""
        ones = np.ones(self.blur.geometry.field_shape, self.blur.dtype)
        return at_least(self.blur.adjoint(ones), 0)


class OperatorCache:
    """The latest operators. One thread at a time may use it."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Operator] = {}

    def get(self, psf: Kernel, shape: tuple[int, ...], settings: Settings) -> Operator:
        """Return the operator of this PSF on a field of this shape."""
        kernel, periodic = psf.kernel, settings.boundary == "periodic"
        dtype = np.dtype(settings.dtype)
        key = (kernel.tobytes(), kernel.shape, psf.origin, shape, periodic, dtype, settings.threads)
        if key not in self._kept:
            while len(self._kept) >= _KEPT:
                del self._kept[next(iter(self._kept))]
            geometry = Geometry.fit(shape, kernel, psf.origin, periodic)
            large = kernel.ndim > 1 and math.prod(geometry.grid) > SLAB_SIZE // 16
            engine = NoBlur if kernel.size == 1 else SlabBlur if large else Blur
            self._kept[key] = Operator(engine(geometry, kernel, dtype, Threads(settings.threads)))
        return self._kept[key]

    def clear(self) -> None:
        """Give back the memory."""
        self._kept.clear()
