"""Where the field, the object and the PSF lie on the grid of the Fourier transforms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

# An object pixel that sends less than this share of its light to valid data is left out.
NEGLIGIBLE = 1e-5


@dataclass(frozen=True)
class Geometry:
    """The shapes of one blur.

    With a free boundary the object exceeds the field by `margins`, a pair for each axis, and
    the grid is just large enough that no light wraps round into the field.
    """

    field_shape: tuple[int, ...]
    margins: tuple[tuple[int, int], ...]
    grid: tuple[int, ...]
    origin: tuple[int, ...]
    periodic: bool = False

    @classmethod
    def fit(
        cls,
        shape: tuple[int, ...],
        kernel: np.ndarray,
        origin: tuple[int, ...],
        periodic: bool,
        reach: tuple[int, ...] | None = None,
    ) -> "Geometry":
        """Lay out a field of this shape for a kernel of sum 1, with no margin beyond `reach`."""
        if periodic:
            return cls(shape, ((0, 0),) * len(shape), shape, origin, True)
        margins, grid = [], []
        for axis, (length, centre) in enumerate(zip(shape, origin, strict=True)):
            profile = kernel.sum(axis=tuple(set(range(kernel.ndim)) - {axis}))
            ahead, behind = profile[:centre:-1], profile[:centre]
            before, after = (int(np.sum(np.cumsum(tail) > NEGLIGIBLE)) for tail in (ahead, behind))
            if reach is not None:
                before, after = min(before, reach[axis]), min(after, reach[axis])
            margins.append((before, after))
            padding = max(ahead.size + after, behind.size + before)
            grid.append(next_fast_len(length + padding, real=True))
        return cls(shape, tuple(margins), tuple(grid), origin)

    @property
    def object_shape(self) -> tuple[int, ...]:
        """The shape of the unknown."""
        return tuple(n + sum(pair) for n, pair in zip(self.field_shape, self.margins, strict=True))

    @property
    def field(self) -> tuple[slice, ...]:
        """The part of the object that lies in the field."""
        pairs = zip(self.field_shape, self.margins, strict=True)
        return tuple(slice(before, before + n) for n, (before, _) in pairs)

    @property
    def positions(self) -> list[np.ndarray]:
        """Where the object's pixels lie along each axis, counted from the field's first."""
        pairs = zip(self.object_shape, self.margins, strict=True)
        return [np.arange(n) - before for n, (before, _) in pairs]

    def distinct_lines(self, kernel_shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Group the object's lines by which part of the kernel falls into the field.

        Return True for the first line of each group, and the group of each line.
        """
        first: Any = np.ones((), bool)
        group = np.zeros((), np.int64)
        for axis, size in enumerate(kernel_shape[:-1]):
            start = self.origin[axis] - self.positions[axis]
            new = np.diff(np.clip([start, start + self.field_shape[axis]], 0, size), prepend=-1)
            first = np.logical_and.outer(first, new := new.any(axis=0))
            group = np.add.outer(group * new.sum(), new.cumsum() - 1)
        return first, group

    def place(self, kernel: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Wrap the kernel onto the grid so that object and field both begin at index 0."""
        rows, filled = self.place_rows(kernel, dtype)
        placed = np.zeros(self.grid, dtype)
        placed[rows] = filled
        return placed

    def place_rows(self, kernel: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of `place` that the kernel fills: their indices, and the rows."""
        axes = zip(kernel.shape, self.origin, self.margins, self.grid, strict=True)
        indices = [(np.arange(n) - centre - before) % size for n, centre, (before, _), size in axes]
        rows, indices[0] = np.unique(indices[0], return_inverse=True)
        placed = np.zeros((len(rows), *self.grid[1:]), dtype)
        if all(n <= size for n, size in zip(kernel.shape, self.grid, strict=True)):
            placed[np.ix_(*indices)] = kernel
        else:
            np.add.at(placed, np.ix_(*indices), kernel)
        return rows, placed
