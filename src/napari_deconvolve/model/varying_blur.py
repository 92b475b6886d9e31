"""A blur that varies with position: H = Σₖ Hₖ Wₖ, and Hᵀ = Σₖ Wₖ Hₖᵀ.

Each Hₖ is a convolution, and each Wₖ a smooth diagonal weight. The weights act on the object, so a
point is spread by the PSF of its own position, keeps its flux, and meets no seam. A term whose
weight is zero in most of the field is computed on its own patch alone.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from .blur import Blur, Sink, Source
from .geometry import Geometry
from .slabs import Threads, slabs

Box = tuple[slice, ...]
Convolution = Callable[[Geometry, np.ndarray, np.dtype, Threads], Blur]


class VaryingBlur(Blur):
    """`weights` has an array for each of `kernels`, which broadcasts to the object's shape."""

    uniform = False

    def __init__(
        self,
        geometry: Geometry,
        kernel: np.ndarray,
        dtype: np.dtype,
        threads: Threads,
        kernels: Iterable[np.ndarray],
        weights: Iterable[np.ndarray],
        convolution: Convolution,
    ) -> None:
        super().__init__(geometry, kernel, dtype, threads)
        self._convolution, self._kernels = convolution, list(kernels)
        self._weights = [np.asarray(weight, dtype) for weight in weights]
        self._terms: list[tuple[Blur, np.ndarray]] = []
        self._patches: list[_Patch] = []
        for term, weight in zip(self._kernels, self._weights, strict=True):
            if not weight.any():
                continue
            box = _support(weight, geometry.object_shape)
            weight = np.broadcast_to(weight, geometry.object_shape)
            sides = zip(box, term.shape, strict=True)
            grid = tuple(next_fast_len(s.stop - s.start + n - 1, real=True) for s, n in sides)
            if geometry.periodic or math.prod(grid) > 0.6 * math.prod(geometry.grid):
                self._terms.append((convolution(geometry, term, dtype, threads), weight))
            else:
                own = Geometry.fit(grid, term, geometry.origin, periodic=True)
                blur = convolution(own, term, dtype, Threads(1))
                self._patches.append(_Patch(blur, weight[box], box, geometry))

    def apply(self, source: Source, sink: Sink, *, adjoint: bool = False) -> list[Any]:
        start, end = self._shapes(adjoint)
        self.applications += len(self._terms) + len(self._patches)
        given, total = np.empty(start, self.dtype), np.zeros(end, self.dtype)
        self.threads.map(lambda rows: given.__setitem__(rows, source(rows)), slabs(start))

        def weighted(weight: np.ndarray, rows: slice) -> np.ndarray:
            return given[rows] if adjoint else given[rows] * weight[rows]

        def add(weight: np.ndarray, rows: slice, blurred: np.ndarray) -> None:
            if adjoint:
                blurred *= weight[rows]
            total[rows] += blurred

        for blur, weight in self._terms:
            blur.apply(partial(weighted, weight), partial(add, weight), adjoint=adjoint)
        for box, part in self.threads.map(lambda patch: patch.apply(given, adjoint), self._patches):
            total[box] += part
        return self.threads.map(lambda rows: sink(rows, total[rows]), slabs(end))

    def squared(self) -> Blur:
        """Interpolate the squared kernels, which bounds the squared entries closely from above."""
        common = self.geometry, self.kernel**2, self.dtype, self.threads
        squares = [kernel**2 for kernel in self._kernels]
        return VaryingBlur(*common, squares, self._weights, self._convolution)

    def rest(self) -> None:
        super().rest()
        for blur in (*(blur for blur, _ in self._terms), *(patch.blur for patch in self._patches)):
            blur.rest()


class _Patch:
    """One term on the `box` of the object where its weight is not zero.

    The periodic `blur` has room for all the light of that box, so none wraps round.
    """

    def __init__(self, blur: Blur, weight: np.ndarray, box: Box, whole: Geometry) -> None:
        self.blur, self._weight, self._box = blur, weight, box
        origin, grid = np.array(whole.origin), np.array(blur.geometry.grid)
        corner = [side.start - first for side, (first, _) in zip(box, whole.margins, strict=True)]
        corner = corner - origin  # of the grid, in the field
        low, high = np.clip([corner, corner + grid], 0, whole.field_shape)
        self._inner = tuple(map(slice, origin, origin + weight.shape))
        self._field = tuple(map(slice, low, high))
        self._seen = tuple(map(slice, low - corner, high - corner))

    def apply(self, given: np.ndarray, adjoint: bool) -> tuple[Box, np.ndarray]:
        """Return a part of the output, and what this term adds there."""
        padded = np.zeros(self.blur.geometry.grid, given.dtype)
        if adjoint:
            padded[self._seen] = given[self._field]
            return self._box, self.blur.adjoint(padded)[self._inner] * self._weight
        np.multiply(given[self._box], self._weight, out=padded[self._inner])
        return self._field, self.blur.forward(padded)[self._seen]


def _support(weight: np.ndarray, shape: tuple[int, ...]) -> Box:
    """Return the smallest box that holds a weight, which may have axes of length 1."""
    box = []
    for axis, length in enumerate(shape):
        line = weight.any(axis=tuple(set(range(len(shape))) - {axis}))
        (inside,) = np.nonzero(np.broadcast_to(line, length))
        box.append(slice(int(inside[0]), int(inside[-1]) + 1))
    return tuple(box)
