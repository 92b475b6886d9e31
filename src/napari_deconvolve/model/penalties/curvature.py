"""The curvature of the object's square root."""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from ...settings import Settings
from ..camera import pixel_variance, read_lift
from ..problem import Problem
from ..slabs import total
from .base import Penalty

_SOFTNESS = 0.01  # in photons; below its root a curvature is penalised quadratically
_ANSCOMBE = 0.375  # photons; keeps the root's derivative finite on a black sky
_HALO = 2  # the gradient at a pixel depends on pixels this far away

Index = tuple[slice, ...]


class Curvature(Penalty):
    """Σ √(‖∇²u‖² + 0.01) with u = √(x + b + ⅜) in photons, and the Hessian's Frobenius norm.

    Photon noise has the same size everywhere in u, so faint regions are smoothed much and bright
    ones little, and slopes cost nothing. b is the median background with the read noise. A second
    difference that would reach past a free boundary is left out. The penalty is convex in u, but
    not in x.

    V is the gradient's positive part plus x times half a bound on the second derivative, so that
    a multiplicative step is as long on a high background as on none.
    """

    degree = 0.5

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self._terms = list(self._differences())
        background, photons = problem.background, problem.photons
        if np.ndim(background):
            background = np.median(background[... if problem.valid is None else problem.valid])
        if isinstance(settings.noise_curve, tuple):  # Count in the photons that the noise shows.
            slope, intercept, floor, _ = pixel_variance(settings, problem.data.shape)
            slope = max(slope, 0.01 * math.sqrt(floor))
            photons = problem.unit / slope
            lift = np.mean(read_lift(settings, problem.data.shape)) + problem.shift * problem.unit
            dark = background + (intercept / slope - lift) / problem.unit
            background = max(dark, background)
        self._pedestal = float(background) + _ANSCOMBE / photons
        self._softness = max(_SOFTNESS / photons, 1e-24)

    def value(self, x: np.ndarray, rows: slice) -> float:
        block, inner = self._block(x, rows)
        return total(self._length(list(self._bends(np.sqrt(block + self._pedestal))))[inner])

    def split(self, x: np.ndarray, rows: slice) -> tuple[Any, np.ndarray]:
        block, inner = self._block(x, rows)
        root = np.sqrt(block + self._pedestal)
        bends = list(self._bends(root))
        inverse = 1 / self._length(bends)
        gradient = self._spread([bend * inverse for bend in bends])[inner] / (2 * root[inner])
        # Each difference has coefficients whose sizes add up to 4.
        stiffness = self._spread([inverse] * len(bends), signed=False)[inner] / 2
        own = x[rows] * stiffness / (x[rows] + self._pedestal)
        return own + (-gradient).clip(0), own + gradient.clip(0)

    def hessian(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        block, inner = self._block(x, slice(0, len(x)))
        root = np.sqrt(block + self._pedestal)
        change = self._block(vector, slice(0, len(x)))[0] / (2 * root)
        bends, changes = list(self._bends(root)), list(self._bends(change))
        inverse = 1 / self._length(bends)
        normals = [bend * inverse for bend in bends]
        along = sum(w * n * c for (_, w), n, c in zip(self._terms, normals, changes, strict=True))
        flows = [inverse * (c - n * along) for n, c in zip(normals, changes, strict=True)]
        return ((self._spread(flows) - self._spread(normals) * change / root) / (2 * root))[inner]

    def _block(self, x: np.ndarray, rows: slice) -> tuple[np.ndarray, Index]:
        """Return the rows with their surroundings, and their place in that block."""
        if not self.periodic:
            first = max(rows.start - _HALO, 0)
            return x[first : rows.stop + _HALO], (slice(rows.start - first, rows.stop - first),)
        block = x.take(range(rows.start - _HALO, rows.stop + _HALO), axis=0, mode="wrap")
        block = np.pad(block, [(0, 0)] + [(_HALO, _HALO)] * (x.ndim - 1), mode="wrap")
        return block, (slice(_HALO, -_HALO),) * x.ndim

    def _differences(self) -> Iterator[tuple[list[tuple[Index, int]], float]]:
        """Yield each second difference as its taps, with its weight in the squared norm.

        The first tap is the pixel to which the difference belongs.
        """

        def at(parts: dict[int, slice]) -> Index:
            return tuple(parts.get(axis, slice(None)) for axis in range(len(self.spacing)))

        early, late = slice(None, -1), slice(1, None)
        # A single pixel has one difference, which is zero.
        for a, b in combinations_with_replacement(self.axes or [0], 2):
            weight = 1 / float(self.spacing[a] * self.spacing[b]) ** 2
            if a == b:
                taps = [(slice(1, -1), -2), (slice(None, -2), 1), (slice(2, None), 1)]
                yield [(at({a: part}), factor) for part, factor in taps], weight
            else:
                corners = [(early, early, 1), (late, late, 1), (early, late, -1), (late, early, -1)]
                yield [(at({a: p, b: q}), factor) for p, q, factor in corners], 2 * weight

    def _bends(self, u: np.ndarray) -> Iterator[np.ndarray]:
        for taps, _ in self._terms:
            bend = np.zeros_like(u)
            for index, factor in taps:
                _add(bend[taps[0][0]], u[index], factor)
            yield bend

    def _length(self, bends: list[np.ndarray]) -> np.ndarray:
        squares = np.full_like(bends[0], self._softness)
        for bend, (_, weight) in zip(bends, self._terms, strict=True):
            _add(squares, bend * bend, weight)
        return np.sqrt(squares, out=squares)

    def _spread(self, flows: list[np.ndarray], *, signed: bool = True) -> np.ndarray:
        """Apply the weighted adjoint of each difference to its flow, and add them up."""
        result = np.zeros_like(flows[0])
        for flow, (taps, weight) in zip(flows, self._terms, strict=True):
            weighted = weight * flow[taps[0][0]]
            for index, factor in taps:
                _add(result[index], weighted, factor if signed else abs(factor))
        return result


def _add(target: np.ndarray, array: np.ndarray, factor: float) -> None:
    if factor == -1:
        target -= array
    else:
        target += array if factor == 1 else factor * array
