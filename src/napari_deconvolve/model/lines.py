"""Arrays as lines along their last axis: the form that kernels take, and one that can be shared."""

from dataclasses import dataclass
from typing import Any

import numpy as np


def lines_of(array: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
    """Return the lines of an array; they are a view if it is contiguous and of this type."""
    return np.ascontiguousarray(array, dtype).reshape(-1, array.shape[-1])


@dataclass(frozen=True)
class SharedLines:
    """An array that keeps equal lines once. `index` has its shape but for the last axis."""

    lines: np.ndarray
    index: np.ndarray

    @classmethod
    def of(cls, value: Any, shape: tuple[int, ...]) -> "SharedLines":
        """Wrap a number, or an array of this shape."""
        if not np.ndim(value):
            return cls(np.full((1, shape[-1]), value, np.float32), np.zeros(shape[:-1], np.int64))
        lines = lines_of(value)
        return cls(lines, np.arange(len(lines), dtype=np.int64).reshape(shape[:-1]))

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.lines[self.index[rows]]
