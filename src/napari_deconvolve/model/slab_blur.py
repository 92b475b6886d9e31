"""Fast blurs: transforms split by axis, in cache-sized pieces, on all cores.

A convolution takes three visits. Each slab of rows is transformed along the other axes; each
block of columns is transformed along the first axis, filtered and transformed back; each slab
is transformed back. Rows that are all padding, or that are cropped away, are never transformed,
nor are the frequencies along the last axis that the PSF does not pass.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.fft

from .blur import Blur, Relay, Sink, Source
from .geometry import Geometry
from .slabs import SLAB_SIZE, Threads, cut, slabs


class SplitBlur(Blur):
    """The order of the visits, for two or three dimensions. A subclass holds the spectrum."""

    def apply(self, source: Source, sink: Sink, *, adjoint: bool = False) -> list[Any]:
        start, _ = self._shapes(adjoint)
        self._wake()
        self.threads.map(lambda rows: self._store(rows, source(rows), start), self._slabs(start))
        return self._finish(sink, adjoint)

    def round_trip(self, source: Source, relay: Relay, sink: Sink) -> tuple[list[Any], list[Any]]:
        def turn(rows: slice, blurred: np.ndarray) -> Any:
            back, result = relay(rows, blurred)
            self._store(rows, back, self.geometry.field_shape)
            return result

        return self.apply(source, turn), self._finish(sink, adjoint=True)

    def _finish(self, sink: Sink, adjoint: bool) -> list[Any]:
        _, end = self._shapes(adjoint)
        self.applications += 1
        self._filter(adjoint)
        return self.threads.map(lambda rows: sink(rows, self._fetch(rows, end)), self._slabs(end))

    def _slabs(self, shape: tuple[int, ...]) -> list[slice]:
        return slabs(shape)

    @abstractmethod
    def _wake(self) -> None:
        """Take the memory for the spectrum, if `rest` has given it back."""

    @abstractmethod
    def _store(self, rows: slice, slab: np.ndarray, shape: tuple[int, ...]) -> None:
        """Transform rows of an array of this shape along all axes but the first."""

    @abstractmethod
    def _fetch(self, rows: slice, shape: tuple[int, ...]) -> np.ndarray:
        """Undo `_store`, cropped to the shape. This uses up those rows of the spectrum."""

    @abstractmethod
    def _filter(self, adjoint: bool) -> None:
        """Multiply by the transfer function, between transforms along the first axis."""


class SlabBlur(SplitBlur):
    """The same operator as `PlainBlur`, on `scipy.fft`."""

    def __init__(
        self, geometry: Geometry, kernel: np.ndarray, dtype: np.dtype, threads: Threads
    ) -> None:
        super().__init__(geometry, kernel, dtype, threads)
        transfer = self._transform(geometry)
        strength = np.abs(transfer).max(axis=tuple(range(transfer.ndim - 1)))
        # Below this the transfer function is rounding error.
        passed = np.flatnonzero(strength > np.finfo(self.dtype).eps * strength[0])[-1] + 1
        shape = (*transfer.shape[1:-1], passed)
        columns = transfer[..., :passed].reshape(len(transfer), -1)
        del transfer
        self._blocks = cut(math.prod(shape), SLAB_SIZE // 2 // len(columns))
        self._transfers = {block.start: columns[:, block].copy() for block in self._blocks}
        self._spectrum: np.ndarray = np.empty((0, *shape), columns.dtype)  # no rows at rest

    def _wake(self) -> None:
        if not len(self._spectrum):
            shape = (self.geometry.object_shape[0], *self._spectrum.shape[1:])
            self._spectrum = np.empty(shape, self._spectrum.dtype)

    def rest(self) -> None:
        super().rest()
        self._spectrum = self._spectrum[:0].copy()

    def _store(self, rows: slice, slab: np.ndarray, shape: tuple[int, ...]) -> None:
        spectrum = self._spectrum[rows]
        lines = scipy.fft.rfft(slab, self.geometry.grid[-1])[..., : spectrum.shape[-1]]
        if slab.ndim == 2:
            spectrum[:] = lines
            return
        spectrum[:, : lines.shape[1]] = lines
        spectrum[:, lines.shape[1] :] = 0
        _transform_in_place(scipy.fft.fft, spectrum, axis=1)

    def _fetch(self, rows: slice, shape: tuple[int, ...]) -> np.ndarray:
        lines = self._spectrum[rows]
        if lines.ndim == 3:
            lines = scipy.fft.ifft(lines, axis=1, overwrite_x=True)[:, : shape[1]]
        whole = scipy.fft.irfft(lines, self.geometry.grid[-1])
        return np.ascontiguousarray(whole[..., : shape[-1]])

    def _filter(self, adjoint: bool) -> None:
        filled, wanted = (shape[0] for shape in self._shapes(adjoint))
        columns = self._spectrum.reshape(len(self._spectrum), -1)

        def visit(block: slice) -> None:
            transfer = self._transfers[block.start]
            work = np.empty_like(transfer)
            work[:filled] = columns[:filled, block]
            work[filled:] = 0
            work = scipy.fft.fft(work, axis=0, overwrite_x=True)
            work *= transfer.conj() if adjoint else transfer
            columns[:wanted, block] = scipy.fft.ifft(work, axis=0, overwrite_x=True)[:wanted]

        self.threads.map(visit, self._blocks)


def _transform_in_place(transform: Any, array: np.ndarray, axis: int) -> None:
    result = transform(array, axis=axis, overwrite_x=True)
    if not np.may_share_memory(result, array):  # SciPy may overwrite, but does not promise to.
        array[:] = result
