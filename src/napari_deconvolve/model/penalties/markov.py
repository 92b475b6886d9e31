"""The Markov random field penalty."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from ...settings import Settings
from ..problem import Problem
from ..slabs import total
from .base import Offset, opposite
from .hypersurface import EdgePenalty


class MarkovField(EdgePenalty):
    """Σ ψ((difference/distance)²) over all pairs of touching pixels, diagonal ones included.

    Staglianò et al. 2011, eqs. 25 and 49. A pair has the weight 1/(distance²·ψ); U sums the
    weighted neighbours, and V is x times the sum of the weights.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        moves = [(-1, 0, 1) if axis in self.axes else (0,) for axis in range(len(self.spacing))]
        self._all = [self.weighted(offset) for offset in product(*moves) if any(offset)]
        self._forward = [pair for pair in self._all if pair[0] > opposite(pair[0])]

    def _pairs(
        self, x: np.ndarray, rows: slice, offsets: list[tuple[Offset, float]]
    ) -> Iterator[tuple[Offset, float, np.ndarray, np.ndarray]]:
        """Yield each offset with its 1/distance², the neighbours there, and ψ."""
        for offset, weight in offsets:
            other = self.neighbour(x, rows, offset)
            yield (
                offset,
                weight,
                other,
                np.sqrt(weight * (other - x[rows]) ** 2 + self.delta_squared),
            )

    def value(self, x: np.ndarray, rows: slice) -> float:
        return sum(total(length) for *_, length in self._pairs(x, rows, self._forward))

    def split(self, x: np.ndarray, rows: slice) -> tuple[Any, np.ndarray]:
        neighbours, weights = np.zeros_like(x[rows]), np.zeros_like(x[rows])
        for _, weight, other, length in self._pairs(x, rows, self._all):
            pair = weight / length
            weights += pair
            neighbours += pair * other
        return neighbours, weights * x[rows]

    def hessian(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        rows = slice(0, len(x))
        result = np.zeros_like(vector)
        for offset, weight, _, length in self._pairs(x, rows, self._all):
            stiffness = weight * (self.delta_squared / length**2) / length
            result += stiffness * (vector - self.neighbour(vector, rows, offset))
        return result
