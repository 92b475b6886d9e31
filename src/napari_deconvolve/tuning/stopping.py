"""Stopping rules: each watches the estimates of one solve."""

from typing import NamedTuple

import numpy as np

from ..solvers import Estimate

DEFAULT_TOLERANCE = 1e-6


class Kept(NamedTuple):
    """A copy of an earlier estimate."""

    iteration: int
    x: np.ndarray


class Rule:
    """Never stops a solve before its limit."""

    kept: Kept | None = None
    """The estimate to return, if it is not the last."""

    def watch(self, iteration: int, estimate: Estimate, figures: dict[str, float]) -> str | None:
        """Return the reason to stop, or None. A rule may add its "criterion" to the figures."""
        return None

    def at_limit(self, limit: int) -> str:
        """Return the reason for a solve that has used all of its iterations."""
        return f"Reached the limit of {limit:,} iterations before the stopping rule was met."


class Count(Rule):
    """Runs all of the iterations."""

    def at_limit(self, limit: int) -> str:
        return f"Ran the {limit:,} iteration{'s' * (limit != 1)} asked for."


class Converged(Rule):
    """Stops when the objective's relative change stays within the tolerance.

    One small change proves little where step lengths vary, so several in a row are needed.
    """

    _IN_A_ROW = 5

    def __init__(self, tolerance: float | None) -> None:
        self._tolerance = tolerance or DEFAULT_TOLERANCE
        self._last = np.inf
        self._calm = 0

    def watch(self, iteration: int, estimate: Estimate, figures: dict[str, float]) -> str | None:
        value = estimate.fit.value
        rounding = float(np.finfo(estimate.x.dtype).eps) ** 2 * estimate.x.size
        calm = abs(value - self._last) <= self._tolerance * abs(value) + rounding
        self._calm = self._calm + 1 if calm else 0
        self._last = value
        if self._calm < self._IN_A_ROW:
            return None
        return f"Converged: the objective changes by less than {self._tolerance:g} of its value."


class Discrepancy(Rule):
    """Stops when the discrepancy reaches 1 (Staglianò et al. 2011, eq. 50)."""

    def watch(self, iteration: int, estimate: Estimate, figures: dict[str, float]) -> str | None:
        if figures["discrepancy"] > 1:
            return None
        return "The discrepancy reached 1: the residuals are as small as the noise."


class LeastError(Rule):
    """Keeps the estimate nearest to the truth, and stops when it is long past."""

    def __init__(self) -> None:
        self._least = np.inf

    def watch(self, iteration: int, estimate: Estimate, figures: dict[str, float]) -> str | None:
        if self.kept is None or figures["error"] < self._least:
            self._least, self.kept = figures["error"], Kept(iteration, estimate.x.copy())
        if iteration < 1.5 * self.kept.iteration + 20:
            return None
        return f"The error was least at iteration {self.kept.iteration:,}."
