"""Smoothed total variation."""

from typing import Any

import numpy as np

from ...settings import Settings
from ..compiled import stencils
from ..problem import Problem
from ..slabs import total
from .base import Penalty, opposite


class EdgePenalty(Penalty):
    """A penalty built on ψ(t) = √(t + δ²) (Staglianò et al. 2011, eq. 26)."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        assert settings.delta is not None
        self.delta_squared = max((settings.delta / problem.unit) ** 2, 1e-24)


class Hypersurface(EdgePenalty):
    """Σ ψ(|∇x|²), with forward differences (Staglianò et al. 2011, eq. 24).

    Each pair of neighbours has the weight 1/ψ of the earlier one. U sums the weighted
    neighbours, and V is x times the sum of the weights (eq. 48).
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._compiled = problem.compiled
        self._weights = np.zeros(3, np.float32)
        for axis, (_, weight) in zip(self.axes, self.steps, strict=True):
            self._weights[axis + 3 - len(self.spacing) if axis else 0] = weight

    def _compiled_length(self, x: np.ndarray, first: int, stop: int) -> np.ndarray:
        length = np.empty((stop - first, *x.shape[1:]), np.float32)
        arguments = self._weights, self.delta_squared, self.periodic
        stencils.lengths(_stack(x), first, *arguments, _stack(length))
        return length

    def _compiled_split(self, x: np.ndarray, rows: slice) -> tuple[Any, np.ndarray]:
        inverse = self._compiled_length(x, rows.start - 1, rows.stop)
        np.divide(1, inverse, out=inverse)
        u, v = np.empty_like(inverse[1:]), np.empty_like(inverse[1:])
        arguments = self._weights, sum(weight for _, weight in self.steps), self.periodic
        stencils.split(_stack(x), rows.start, *arguments, _stack(inverse), _stack(u), _stack(v))
        return u, v

    def _length(self, x: np.ndarray, rows: slice) -> np.ndarray:
        if self._compiled:
            return self._compiled_length(x, rows.start, rows.stop)
        length = np.full_like(x[rows], self.delta_squared)
        for offset, weight in self.steps:
            difference = self.neighbour(x, rows, offset) - x[rows]
            difference *= difference
            length += _scaled(difference, weight)
        return np.sqrt(length, out=length)

    def value(self, x: np.ndarray, rows: slice) -> float:
        return total(self._length(x, rows))

    def split(self, x: np.ndarray, rows: slice) -> tuple[Any, np.ndarray]:
        if self._compiled:
            return self._compiled_split(x, rows)
        before = (rows.start - 1) % len(x) if self.periodic else max(rows.start - 1, 0)
        inverses = 1 / np.concatenate(
            [self._length(x, r) for r in (slice(before, before + 1), rows)]
        )
        inverse, own = inverses[1:], slice(1, len(inverses))
        later = np.zeros_like(inverse)
        earlier = np.zeros_like(inverse)
        weights = sum(weight for _, weight in self.steps) * inverse
        for offset, weight in self.steps:
            later += _scaled(self.neighbour(x, rows, offset), weight)
            pair = _scaled(self.neighbour(inverses, own, opposite(offset)), weight)
            weights += pair
            earlier += pair * self.neighbour(x, rows, opposite(offset))
        later *= inverse
        later += earlier
        weights *= x[rows]
        return later, weights

    def hessian(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        rows = slice(0, len(x))
        inverse = 1 / self._length(x, rows)
        terms = [
            (
                offset,
                weight,
                (self.neighbour(x, rows, offset) - x) * inverse,
                self.neighbour(vector, rows, offset) - vector,
            )
            for offset, weight in self.steps
        ]
        along = sum(weight * normal * change for _, weight, normal, change in terms)
        product = np.zeros_like(vector)
        for offset, weight, normal, change in terms:
            flow = weight * inverse * (change - normal * along)
            # At a free boundary the flow that rolls round is zero.
            product += np.roll(flow, offset, range(x.ndim)) - flow
        return product


def _stack(array: np.ndarray) -> np.ndarray:
    """Return a stack as the kernels take it. An image's rows become planes of one line."""
    return np.ascontiguousarray(array, np.float32).reshape(len(array), -1, array.shape[-1])


def _scaled(array: np.ndarray, factor: float) -> np.ndarray:
    return array if factor == 1 else factor * array
