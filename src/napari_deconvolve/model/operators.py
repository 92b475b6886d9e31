"""Choosing the blur operator for a PSF, and keeping it for the next frame of the same shape."""

import math
from collections.abc import Hashable
from typing import Protocol

import numpy as np

from ..settings import Settings
from .blur import Blur, NoBlur, PlainBlur
from .geometry import Geometry
from .slab_blur import SlabBlur
from .slabs import SLAB_SIZE, Threads

_KEPT = 2


class Kernel(Protocol):
    """A PSF of sum 1, and the index in it that stands for no shift."""

    @property
    def kernel(self) -> np.ndarray: ...

    @property
    def origin(self) -> tuple[int, ...]: ...


def convolution(geometry: Geometry, kernel: np.ndarray, dtype: np.dtype, threads: Threads) -> Blur:
    """Return the fastest operator for one kernel."""
    large = kernel.ndim > 1 and math.prod(geometry.grid) > SLAB_SIZE // 16
    engine = NoBlur if kernel.size == 1 else SlabBlur if large else PlainBlur
    return engine(geometry, kernel, dtype, threads)


class OperatorCache:
    """The latest operators. One thread at a time may use it."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Blur] = {}

    def get(self, psf: Kernel, shape: tuple[int, ...], settings: Settings) -> Blur:
        """Return the operator of this PSF on a field of this shape."""
        kernel, periodic = psf.kernel, settings.boundary == "periodic"
        dtype = np.dtype(settings.dtype)
        key = (kernel.tobytes(), kernel.shape, psf.origin, shape, periodic, dtype, settings.threads)
        if key not in self._kept:
            while len(self._kept) >= _KEPT:
                del self._kept[next(iter(self._kept))]
            geometry = Geometry.fit(shape, kernel, psf.origin, periodic)
            self._kept[key] = convolution(geometry, kernel, dtype, Threads(settings.threads))
        return self._kept[key]

    def clear(self) -> None:
        """Give back the memory."""
        self._kept.clear()
