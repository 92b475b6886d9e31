"""A blur that varies with position: H = Σₖ Hₖ Wₖ, and Hᵀ = Σₖ Wₖ Hₖᵀ.

Each Hₖ is a convolution, and each Wₖ a smooth diagonal weight. The weights act on the object, so a
point is spread by the PSF of its own position, keeps its flux, and meets no seam.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from .blur import Blur, Sink, Source
from .geometry import Geometry
from .slabs import Threads, slabs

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
        self._convolution = convolution
        shape = geometry.object_shape
        self._terms = [
            (convolution(geometry, term, dtype, threads), np.broadcast_to(weight, shape))
            for term, weight in zip(kernels, (np.asarray(w, dtype) for w in weights), strict=True)
            if weight.any()
        ]

    def apply(self, source: Source, sink: Sink, *, adjoint: bool = False) -> list[Any]:
        start, end = self._shapes(adjoint)
        self.applications += len(self._terms)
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
        return self.threads.map(lambda rows: sink(rows, total[rows]), slabs(end))

    def squared(self) -> Blur:
        """Interpolate the squared kernels, which bounds the squared entries closely from above."""
        kernels, weights = zip(*((b.kernel**2, w) for b, w in self._terms), strict=True)
        return VaryingBlur(
            self.geometry,
            self.kernel**2,
            self.dtype,
            self.threads,
            kernels,
            weights,
            self._convolution,
        )

    def rest(self) -> None:
        for blur, _ in self._terms:
            blur.rest()
