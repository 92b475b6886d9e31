"""Periodic filters whose weights are computed from the power of a blur's transfer function."""

from typing import Any, Protocol

import numpy as np
import scipy.fft

from .blur import Blur, Sink, Source
from .geometry import Geometry
from .problem import Problem
from .slabs import slabs


class Filter(Protocol):
    """Its arrays of frequencies have an order of its own, in which zero comes first."""

    def power(self) -> np.ndarray:
        """Return |H(u)|²."""

    def arrange(self, values: np.ndarray) -> np.ndarray:
        """Take real values from the order of `rfftn` to this filter's."""

    def weigh(
        self, source: Source, weights: np.ndarray, sink: Sink, *, adjoint: bool = False
    ) -> list[Any]:
        """Multiply the source's spectrum by the weights, and by H*(u) too if `adjoint`."""


def filter_on(problem: Problem, grid: tuple[int, ...]) -> Filter:
    """Return the fastest filter for a problem's blur on a grid."""
    blur = problem.blur
    if problem.fused:
        from .compiled.blur import CompiledFilter

        geometry = Geometry.fit(grid, blur.kernel, blur.geometry.origin, periodic=True)
        if CompiledFilter.suits(geometry):
            return CompiledFilter(geometry, blur.kernel, blur.dtype, blur.threads)
    return PlainFilter(blur, grid)


class PlainFilter:
    """A `Filter` by whole-array real FFTs."""

    def __init__(self, blur: Blur, grid: tuple[int, ...]) -> None:
        self._grid, self._threads, self._transfer = grid, blur.threads, blur.transfer(grid)

    def power(self) -> np.ndarray:
        return np.abs(self._transfer) ** 2

    def arrange(self, values: np.ndarray) -> np.ndarray:
        return values

    def weigh(
        self, source: Source, weights: np.ndarray, sink: Sink, *, adjoint: bool = False
    ) -> list[Any]:
        grid, workers = self._grid, self._threads.count
        spectrum = scipy.fft.rfftn(source(slice(0, grid[0])), workers=workers)
        spectrum *= self._transfer.conj() * weights if adjoint else weights
        whole = scipy.fft.irfftn(spectrum, grid, workers=workers, overwrite_x=True)
        return self._threads.map(lambda rows: sink(rows, whole[rows]), slabs(grid))
