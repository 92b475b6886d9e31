"""The blur operator H, from the object to the field, and its exact adjoint.

Solvers hand their pointwise work to the operator as functions of a slab of rows. `Blur`
calls them once, with all rows; `SlabBlur` calls them between its transforms, in the cache.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from .geometry import Geometry
from .slabs import Threads

Source = Callable[[slice], np.ndarray]
"""Gives the rows of an input. The operator does not modify them."""

Sink = Callable[[slice, np.ndarray], Any]
"""Takes rows of an output, which it may modify but not keep."""

Relay = Callable[[slice, np.ndarray], tuple[np.ndarray, Any]]
"""Takes rows of Hx; gives the rows that go back through the adjoint, and a result."""


class Blur:
    """Convolution by whole-array real FFTs. One thread at a time may use an instance."""

    def __init__(
        self, geometry: Geometry, kernel: np.ndarray, dtype: np.dtype, threads: Threads
    ) -> None:
        self.geometry = geometry
        self.kernel = kernel
        self.dtype = dtype
        self.threads = threads
        self.applications = 0
        """How many blurs and adjoints have been computed; each takes two transforms."""
        self._prepare()

    def forward(self, x: np.ndarray) -> np.ndarray:
        """Return Hx."""
        blurred = np.empty(self.geometry.field_shape, self.dtype)
        self.apply(x.__getitem__, blurred.__setitem__)
        return blurred

    def adjoint(self, residual: np.ndarray) -> np.ndarray:
        """Return Hᵀ times an array of the field's shape."""
        projected = np.empty(self.geometry.object_shape, self.dtype)
        self.apply(residual.__getitem__, projected.__setitem__, adjoint=True)
        return projected

    def squared(self) -> "Blur":
        """Return the operator whose matrix entries are the squares of this one's."""
        return type(self)(self.geometry, self.kernel**2, self.dtype, self.threads)

    def apply(self, source: Source, sink: Sink, *, adjoint: bool = False) -> list[Any]:
        """Pass the source through H or Hᵀ into the sink, and return the sink's results."""
        start, end = self._shapes(adjoint)
        self.applications += 1
        with np.errstate(all="ignore"):
            return [sink(slice(0, end[0]), self._convolve(source(slice(0, start[0])), adjoint))]

    def round_trip(self, source: Source, relay: Relay, sink: Sink) -> tuple[list[Any], list[Any]]:
        """Apply H, the relay and Hᵀ, and return the results of the relay and of the sink."""
        [(back, result)] = self.apply(source, relay)
        return [result], self.apply(back.__getitem__, sink, adjoint=True)

    def rest(self) -> None:
        """Give back threads and working memory. They are taken again when needed."""
        self.threads.close()

    def _shapes(self, adjoint: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
        shapes = self.geometry.object_shape, self.geometry.field_shape
        return (shapes[1], shapes[0]) if adjoint else shapes

    def _transfer_function(self) -> np.ndarray:
        placed = self.geometry.place(self.kernel, self.dtype)
        return scipy.fft.rfftn(placed, workers=self.threads.count)

    def _prepare(self) -> None:
        self._transfer = self._transfer_function()

    def _convolve(self, array: np.ndarray, adjoint: bool) -> np.ndarray:
        spectrum = scipy.fft.rfftn(array, self.geometry.grid)
        spectrum *= self._transfer.conj() if adjoint else self._transfer
        whole = scipy.fft.irfftn(spectrum, self.geometry.grid, overwrite_x=True)
        return np.ascontiguousarray(whole[tuple(map(slice, self._shapes(adjoint)[1]))])


class NoBlur(Blur):
    """The identity, for denoising: exact, and with no transform."""

    def _prepare(self) -> None:
        """There is no transfer function to compute."""

    def _convolve(self, array: np.ndarray, adjoint: bool) -> np.ndarray:
        return array.astype(self.dtype)
