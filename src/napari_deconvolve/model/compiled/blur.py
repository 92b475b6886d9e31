"""The blur on compiled transforms."""

import math
import threading
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..geometry import Geometry
from ..slab_blur import SplitBlur
from ..slabs import Threads, cut
from . import convolution
from .convolution import ROWS
from .fft import CELL, plan
from .vectors import LANES

SLAB_SIZE = 1 << 17


class CompiledBlur(SplitBlur):
    """The same operator as `PlainBlur`, in float32, for the geometries that it `suits`."""

    @staticmethod
    def suits(geometry: Geometry) -> bool:
        """Return whether the planes hold a whole tile, and all lengths factor into 2, 3 and 5."""
        shape = geometry.field_shape
        smooth = all(length > 1 and 30**64 % int(length) == 0 for length in geometry.grid)
        return smooth and len(shape) > 1 and min(shape[-2:]) >= ROWS

    def __init__(
        self, geometry: Geometry, kernel: np.ndarray, dtype: np.dtype, threads: Threads
    ) -> None:
        super().__init__(geometry, kernel, dtype, threads)
        self._blocks = geometry.grid[-1] // 2 // LANES + 1
        self._scratch = threading.local()
        self._psf_rows, self._psf = self._transformed_kernel()
        self._blocks = len(self._psf)
        self._psf = self._psf.reshape(-1, *self._psf.shape[-2:])
        self._columns = cut(len(self._psf), SLAB_SIZE * 2 // CELL // geometry.grid[0])
        self._spectrum = _Spectrum(0, geometry.grid, self._blocks)  # no rows at rest

    def rest(self) -> None:
        super().rest()
        self._spectrum = _Spectrum(0, self.geometry.grid, self._blocks)
        self._scratch = threading.local()

    def _transformed_kernel(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows that the kernel fills, and their spectra by block, y, row and lane."""
        grid = self.geometry.grid
        rows, placed = self.geometry.place_rows(self.kernel / (4 * math.prod(grid)), self.dtype)
        if len(grid) == 2 and len(rows) < ROWS:
            placed = np.pad(placed, [(0, ROWS - len(rows)), (0, 0)])
        spectrum = _Spectrum(len(placed), grid, self._blocks)
        self.threads.map(
            lambda part: self._visit(convolution.store, placed[part], spectrum, part),
            self._slabs(placed.shape),
        )
        cells = spectrum.cells()[:, :, : len(rows)]
        # This bounds the transfer function in each block. Below eps it is rounding error.
        strength = np.array([np.einsum("yrl->yl", np.abs(block)).max() for block in cells])
        passed = np.flatnonzero(strength >= np.finfo(self.dtype).eps * strength.max())[-1] + 1
        return rows, np.ascontiguousarray(cells[:passed])

    def _slabs(self, shape: tuple[int, ...]) -> list[slice]:
        most = SLAB_SIZE // math.prod(shape[1:])
        if len(shape) == 3:
            return cut(shape[0], most)
        starts = [ROWS * groups.start for groups in cut(shape[0] // ROWS, most // ROWS)]
        return [slice(*pair) for pair in pairwise([*starts, shape[0]])]

    def _wake(self) -> None:
        if not self._spectrum.rows:
            rows = self.geometry.object_shape[0]
            self._spectrum = _Spectrum(rows, self.geometry.grid, self._blocks)

    def _store(self, rows: slice, slab: np.ndarray, shape: tuple[int, ...]) -> None:
        if slab.shape != (rows.stop - rows.start, *shape[1:]):  # The kernels check no index.
            raise ValueError(f"Rows of shape {slab.shape} do not fit an array of shape {shape}.")
        self._visit(convolution.store, np.ascontiguousarray(slab, self.dtype), self._spectrum, rows)

    def _fetch(self, rows: slice, shape: tuple[int, ...]) -> np.ndarray:
        shape = (rows.stop - rows.start, *shape[1:])
        slab = self._buffer("slab", math.prod(shape)).reshape(shape)
        self._visit(convolution.fetch, slab, self._spectrum, rows)
        return slab

    def _visit(
        self, visit: Callable[..., None], slab: np.ndarray, spectrum: "_Spectrum", rows: slice
    ) -> None:
        grid = self.geometry.grid
        along_y = plan(grid[1] if len(grid) == 3 else 1)
        visit(
            slab if slab.ndim == 3 else slab[None],
            spectrum.data[rows.start * spectrum.row_step :],
            spectrum.row_step,
            spectrum.block_step,
            self._blocks,
            *plan(grid[-1]),
            along_y.stages,
            along_y.twiddles,
            self._buffer("line", grid[-1] * CELL),
        )

    def _filter(self, adjoint: bool) -> None:
        spectrum, length = self._spectrum, self.geometry.grid[0]
        filled, wanted = (shape[0] for shape in self._shapes(adjoint))

        def visit(columns: slice) -> None:
            convolution.filter_columns(
                spectrum.data[columns.start * spectrum.column_step :],
                spectrum.row_step,
                spectrum.column_step,
                filled,
                wanted,
                self._psf[columns],
                self._psf_rows,
                adjoint,
                *plan(length)[:2],
                self._buffer("line", length * CELL),
                self._buffer("transfer", length * CELL),
            )

        self.threads.map(visit, self._columns)

    def _buffer(self, name: str, size: int) -> np.ndarray:
        """Return working memory of this thread, which stays in its cache from slab to slab."""
        buffers = vars(self._scratch)
        if len(buffers.get(name, ())) < size:
            buffers[name] = _aligned(size)
        return buffers[name][:size]


class _Spectrum:
    """Cells by plane, block and y; for an image, by block and row. Steps count floats.

    An odd number of cells between neighbours keeps them from competing for one cache set.
    """

    def __init__(self, rows: int, grid: tuple[int, ...], blocks: int) -> None:
        self.rows = rows
        if len(grid) == 3:
            self.column_step, self.block_step = CELL, grid[1] * CELL
            self.row_step = (blocks * grid[1] | 1) * CELL
            self.data = _aligned(rows * self.row_step)
        else:
            self.row_step = CELL
            self.column_step = self.block_step = (rows | 1) * CELL
            self.data = _aligned(blocks * self.block_step)
        self._shape = blocks, math.prod(grid[1:-1]), rows, CELL

    def cells(self) -> np.ndarray:
        """Return a view by block, y, index along the first axis, and lane."""
        steps = self.block_step, CELL, self.row_step, 1
        return np.ndarray(self._shape, np.float32, self.data, strides=[4 * step for step in steps])


def _aligned(size: int) -> np.ndarray:
    """Return floats that begin on a cache line."""
    array = np.empty(size + CELL, np.float32)
    return array[-array.ctypes.data // 4 % CELL :][:size]
