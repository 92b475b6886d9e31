"""From the user's settings to the one solve that gives the result."""

from collections.abc import Generator
from dataclasses import dataclass, field

from ..choices import METHODS
from ..model.problem import Problem
from ..results import Trial
from ..settings import Settings
from .solve import Solve
from .stopping import Converged, Count, Discrepancy, LeastError, Rule


@dataclass
class Log:
    """What planning has to tell the user; it grows while the search runs."""

    notes: list[str] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)


def plan(problem: Problem, settings: Settings, log: Log) -> Generator[Solve | None, None, Solve]:
    """Resolve method, beta and stop, and return the final solve, not yet begun.

    Pilot solves of the whole frame are passed on with ``yield from``, so that the user sees
    them. Other long work yields None now and then, so that it can be stopped.
    """
    if settings.method == "auto":
        method = "sgp" if settings.noise == "gaussian" and not settings.acceleration else "rl"
        method = "isra" if settings.noise == "gaussian" and method == "rl" else method
        acceleration = None if method == "sgp" else settings.acceleration or "nesterov"
        settings = settings.replace(method=method, acceleration=acceleration)
    if settings.penalty and isinstance(settings.beta, str):
        settings = settings.replace(beta=1e-3 / problem.photons)
    if not METHODS[settings.method].iterative:
        settings = settings.replace(iterations=1)
    elif settings.stop in (None, "auto") and not settings.penalty:
        settings = settings.replace(iterations=settings.iterations or 30, stop=None)
    yield None
    return Solve(problem, settings, _rule(settings))


def _rule(settings: Settings) -> Rule:
    if settings.stop is None and settings.iterations:
        return Count()
    if settings.stop in ("discrepancy", "discrepancy-kl"):
        return Discrepancy()
    if settings.stop == "min-error":
        return LeastError()
    return Converged(settings.tolerance)
