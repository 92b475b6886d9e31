"""The entropy relative to a prior image."""

from typing import Any

import numpy as np

from ...settings import Settings
from ..problem import FLOOR, Problem
from ..slabs import at_least, dot, part, total
from .base import Penalty

# The prior stays above this share of the mean signal, so that no pixel is forced to zero.
_PRIOR_FLOOR = 1e-4


class Entropy(Penalty):
    """Σ x·ln(x/p) − x + p (Bonettini and Serafini 2009, eq. 30).

    The prior p is by default the data above the background, as in the paper. U and V are the
    two signs of ln(p/x), each plus 1, which keeps a multiplicative step from overshooting p.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        if settings.prior is None:
            signal = problem.data - problem.background
            if problem.valid is not None:
                signal[~problem.valid] = problem.level
            prior = problem.extend(signal)
        else:
            prior = problem.to_object("prior", settings.prior)
        floor = max(_PRIOR_FLOOR * problem.level, FLOOR)
        self._prior = at_least(prior, floor) if np.ndim(prior) else max(prior, FLOOR)

    def _logarithm(self, x: np.ndarray, rows: slice) -> np.ndarray:
        return np.log(x[rows].clip(FLOOR) / part(self._prior, rows))

    def value(self, x: np.ndarray, rows: slice) -> float:
        return dot(x[rows], self._logarithm(x, rows)) + total(part(self._prior, rows) - x[rows])

    def split(self, x: np.ndarray, rows: slice) -> tuple[Any, np.ndarray]:
        logarithm = self._logarithm(x, rows)
        return 1 - np.minimum(logarithm, 0), 1 + np.maximum(logarithm, 0)

    def hessian(self, x: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return vector * self.diagonal(x)

    def diagonal(self, x: np.ndarray) -> Any:
        return 1 / x.clip(FLOOR)
