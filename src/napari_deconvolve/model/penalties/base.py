"""What a penalty supplies, and the neighbours that the smoothing ones compare."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...settings import Settings
from ..problem import Problem

Offset = tuple[int, ...]


class Penalty(ABC):
    """A convex function of the object whose gradient splits as V − U, with U, V ≥ 0.

    Methods keep no state, and several threads call them, each for a slab of rows.
    """

    degree: float = 1
    """Scaling the object and the parameters by c scales the value by c to this power."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.periodic = problem.periodic
        shape = problem.geometry.object_shape
        self.spacing = np.full(len(shape), settings.spacing or 1.0)
        self.axes = [axis for axis, length in enumerate(shape) if length > 1]
        self.spacing /= min(self.spacing[self.axes], default=1)
        identity = np.eye(len(shape), dtype=int)
        self.steps = [self.weighted(tuple(identity[axis].tolist())) for axis in self.axes]
        """The offset to the next pixel along each axis, with 1/distance²."""

    @abstractmethod
    def value(self, x: np.ndarray, rows: slice) -> float:
        """Return the rows' share of f₁(x)."""

    @abstractmethod
    def split(self, x: np.ndarray, rows: slice) -> tuple[Any, np.ndarray]:
        """Return U and V."""

    @abstractmethod
    def hessian(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Return the Hessian at x times a vector, for all rows."""

    def diagonal(self, x: np.ndarray) -> Any:
        """Return the Hessian's diagonal, or an estimate that serves a preconditioner."""
        return self.split(x, slice(0, len(x)))[1] / x.clip(1e-30)

    def weighted(self, offset: Offset) -> tuple[Offset, float]:
        """Pair an offset with 1/distance², in units of the finest spacing."""
        return offset, 1 / float(np.sum((self.spacing * offset) ** 2))

    def neighbour(self, x: np.ndarray, rows: slice, offset: Offset) -> np.ndarray:
        """Return x at the offset from each pixel of the rows; the result may be a view.

        Past a free boundary a pixel is its own neighbour, so that the difference is zero.
        """
        first, last = rows.start + offset[0], rows.stop + offset[0]
        if first >= 0 and last <= len(x):
            result = x[first:last]
        else:
            result = x.take(range(first, last), axis=0, mode="wrap")
        if any(offset[1:]):
            result = np.roll(result, [-step for step in offset[1:]], range(1, x.ndim))
        if not self.periodic:
            for axis, step in enumerate(offset):
                if step and (axis or first < 0 or last > len(x)):
                    edge = (slice(None),) * axis + (-1 if step > 0 else 0,)
                    result[edge] = x[rows][edge]
        return result


def opposite(offset: Offset) -> Offset:
    """Return the offset that undoes this one."""
    return tuple(-step for step in offset)
