"""The quadratic penalties."""

from typing import Any

import numpy as np

from ..slabs import dot
from .base import Penalty, opposite


class Tikhonov(Penalty):
    """½·Σ x², with U = 0 and V = x (Staglianò et al. 2011, eqs. 22 and 46)."""

    degree = 2

    def value(self, x: np.ndarray, rows: slice) -> float:
        return dot(x[rows], x[rows]) / 2

    def split(self, x: np.ndarray, rows: slice) -> tuple[Any, np.ndarray]:
        return 0.0, x[rows]

    def hessian(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return vector


class TikhonovGradient(Penalty):
    """½·Σ |∇x|² (Staglianò et al. 2011, eq. 23).

    U is the sum of the neighbours, and V = 2·ndim·x on a cubic grid (eq. 47).
    """

    degree = 2

    def value(self, x: np.ndarray, rows: slice) -> float:
        squares = 0.0
        for offset, weight in self.steps:
            difference = self.neighbour(x, rows, offset) - x[rows]
            squares += weight * dot(difference, difference)
        return squares / 2

    def split(self, x: np.ndarray, rows: slice) -> tuple[Any, np.ndarray]:
        neighbours = sum(
            weight * (self.neighbour(x, rows, offset) + self.neighbour(x, rows, opposite(offset)))
            for offset, weight in self.steps
        )
        return neighbours, 2 * sum(weight for _, weight in self.steps) * x[rows]

    def hessian(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        neighbours, own = self.split(vector, slice(0, len(x)))
        return own - neighbours
