"""The blur operator H, from the object to the field, and its exact adjoint.

Solvers hand their pointwise work to the operator as functions of a slab of rows, which a fast
operator calls between its transforms, in the cache and on all cores.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from .geometry import Geometry
from .lines import SharedLines
from .slabs import Threads, at_least

Source = Callable[[slice], np.ndarray]
"""Gives the rows of an input. It is asked once for each row, which the operator does not modify."""

Sink = Callable[[slice, np.ndarray], Any]
"""Takes rows of an output, which it may modify but not keep."""

Relay = Callable[[slice, np.ndarray], tuple[np.ndarray, Any]]
"""Takes rows of Hx; gives the rows that go back through the adjoint, and a result."""


class Blur(ABC):
    """What the model asks of an operator, which must supply `apply`. One thread may use it."""

    uniform = True
    """Whether H is one convolution. If not, `kernel` and `transfer` hold at the field's centre."""

    identity = False
    """Whether H leaves the object as it is."""

    def __init__(
        self, geometry: Geometry, kernel: np.ndarray, dtype: np.dtype, threads: Threads
    ) -> None:
        self.geometry, self.kernel, self.dtype, self.threads = geometry, kernel, dtype, threads
        self.applications = 0
        """How many blurs and adjoints have been computed; each takes two transforms."""

    @abstractmethod
    def apply(self, source: Source, sink: Sink, *, adjoint: bool = False) -> list[Any]:
        """Pass the whole source through H or Hᵀ, then into the sink; return its results."""

    def round_trip(self, source: Source, relay: Relay, sink: Sink) -> tuple[list[Any], list[Any]]:
        """Apply H, the relay and Hᵀ, and return the results of the relay and of the sink."""
        back = np.empty(self.geometry.field_shape, self.dtype)

        def turn(rows: slice, blurred: np.ndarray) -> Any:
            back[rows], result = relay(rows, blurred)
            return result

        return self.apply(source, turn), self.apply(back.__getitem__, sink, adjoint=True)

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

    @cached_property
    def sensitivity(self) -> Any:
        """Hᵀ1, an array or a number; all frames without ignored pixels share it."""
        if self.geometry.periodic and self.uniform:
            return 1.0
        return at_least(self.adjoint(np.ones(self.geometry.field_shape, self.dtype)), 0)

    @cached_property
    def shared_sensitivity(self) -> SharedLines:
        """`sensitivity` in little memory: it changes only within the PSF's reach of an edge."""
        geometry = self.geometry
        if geometry.periodic or not self.uniform:
            return SharedLines.of(self.sensitivity, geometry.object_shape)
        kept, index = geometry.distinct_lines(self.kernel.shape)
        lines = np.empty((np.count_nonzero(kept), geometry.object_shape[-1]), self.dtype)

        def keep(rows: slice, projected: np.ndarray) -> None:
            lines[index[rows][kept[rows]]] = at_least(projected[kept[rows]], 0)

        ones = np.broadcast_to(self.dtype.type(1), geometry.field_shape)
        self.apply(ones.__getitem__, keep, adjoint=True)
        return SharedLines(lines, index)

    def squared(self) -> "Blur":
        """Return the operator whose matrix entries are the squares of this one's."""
        return type(self)(self.geometry, self.kernel**2, self.dtype, self.threads)

    def transfer(self, grid: tuple[int, ...]) -> np.ndarray:
        """Return the real transform H(u) of the kernel on any grid."""
        geometry = Geometry.fit(grid, self.kernel, self.geometry.origin, periodic=True)
        if len(grid) == 1:
            return self._transform(geometry)
        rows, placed = geometry.place_rows(self.kernel, self.dtype)
        spectrum = np.zeros((*grid[:-1], grid[-1] // 2 + 1), np.result_type(placed, 1j))
        workers = self.threads.count
        spectrum[rows] = scipy.fft.rfftn(placed, axes=range(1, len(grid)), workers=workers)
        return scipy.fft.fft(spectrum, axis=0, overwrite_x=True, workers=workers)

    def rest(self) -> None:
        """Give back threads and working memory. They are taken again when needed."""
        self.threads.close()

    def _shapes(self, adjoint: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
        shapes = self.geometry.object_shape, self.geometry.field_shape
        return (shapes[1], shapes[0]) if adjoint else shapes

    def _transform(self, geometry: Geometry) -> np.ndarray:
        return scipy.fft.rfftn(geometry.place(self.kernel, self.dtype), workers=self.threads.count)


class PlainBlur(Blur):
    """Convolution by whole-array real FFTs: for small arrays, and the oracle of the others."""

    def apply(self, source: Source, sink: Sink, *, adjoint: bool = False) -> list[Any]:
        start, end = self._shapes(adjoint)
        self.applications += 1
        with np.errstate(all="ignore"):
            return [sink(slice(0, end[0]), self._convolve(source(slice(0, start[0])), adjoint))]

    @cached_property
    def _transfer(self) -> np.ndarray:
        return self._transform(self.geometry)

    def _convolve(self, array: np.ndarray, adjoint: bool) -> np.ndarray:
        spectrum = scipy.fft.rfftn(array, self.geometry.grid)
        spectrum *= self._transfer.conj() if adjoint else self._transfer
        whole = scipy.fft.irfftn(spectrum, self.geometry.grid, overwrite_x=True)
        return np.ascontiguousarray(whole[tuple(map(slice, self._shapes(adjoint)[1]))])


class NoBlur(PlainBlur):
    """The identity, for denoising: exact, and with no transform."""

    identity = True

    def _convolve(self, array: np.ndarray, adjoint: bool) -> np.ndarray:
        return array.astype(self.dtype)
