"""From the user's settings to the one solve that gives the result."""

from collections.abc import Generator
from dataclasses import dataclass, field
from functools import partial

from ..choices import METHODS
from ..model.objective import Objective
from ..model.problem import Problem
from ..results import Trial
from ..settings import Settings
from ..solvers.wiener import WienerDistance
from .automatic import automatic_solve
from .beta import at_beta, find_beta, unseen
from .existence import fit_of
from .solve import Solve, switched
from .stopping import Converged, Count, Discrepancy, Kept, Least, OnTarget, Rule, Settled

Plan = Generator[Solve | None, None, Solve]


@dataclass
class Log:
    """What planning has to tell the user; it grows while the search runs."""

    notes: list[str] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)


def plan(problem: Problem, settings: Settings, log: Log) -> Plan:
    """Resolve method, beta and stop, and return the final solve, not yet begun.

    Pilot solves of the whole frame are passed on with ``yield from``, so that the user sees
    them. Other long work yields None now and then, so that it can be stopped.
    """
    if settings.method == "auto":
        settings = _with_method(settings)
    if not METHODS[settings.method].iterative:
        return Solve(problem, settings.replace(iterations=1), Count("Applied the filter once."))
    stop = settings.stop or (None if settings.iterations else "auto")
    if not (settings.penalty and isinstance(settings.beta, str)):
        return (yield from _solve(problem, settings, stop, settings.tolerance))

    found = yield from find_beta(problem, settings, log.trials)
    chosen = at_beta(settings, found.beta)
    if found.on_target and stop:
        solve = Solve(problem, chosen, OnTarget(settings.tolerance))
    else:
        solve = yield from _solve(problem, chosen, stop, settings.tolerance)
    solve.preface = f"{found.sentence} {solve.preface}"
    return solve


def _with_method(settings: Settings) -> Settings:
    """Choose the multiplicative method of the noise model, or SGP to converge with a penalty."""
    if settings.penalty and settings.beta != 0 and not settings.acceleration:
        return settings.replace(method="sgp")
    method = "isra" if settings.noise == "gaussian" else "rl"
    return settings.replace(method=method, acceleration=settings.acceleration or "nesterov")


def _solve(problem: Problem, settings: Settings, stop: str | None, tolerance: float | None) -> Plan:
    rule: Rule
    if stop is None:
        rule = Count()
    elif stop == "converged":
        rule = Converged(tolerance)
    elif stop == "auto" and settings.penalty and settings.beta:
        rule = Settled(tolerance)
    elif stop == "wiener":
        found = "The spectrum was nearest to the Wiener filter's at iteration {}."
        rule = Least(WienerDistance(problem, settings), found)
    elif stop == "min-error":
        rule = Least(problem.error, "The error was least at iteration {}.", patience=2.0)
    elif stop == "auto":
        return (yield from automatic_solve(problem, settings))
    else:
        return (yield from _to_discrepancy(problem, settings))
    return Solve(problem, settings, rule)


def _to_discrepancy(problem: Problem, settings: Settings) -> Plan:
    """Stop where the discrepancy crosses 1, or at the best image if it never does."""
    objective = Objective(problem, settings)
    first = fit_of(objective, objective.confine(problem.start())).discrepancy
    if first > 1 or settings.initial is not None:
        return Solve(problem, settings, Discrepancy(partial(_best_within, problem, settings)))
    solve = yield from automatic_solve(problem, settings)
    solve.preface = (
        f"The discrepancy is {first:.3g} from the start, so it never crosses 1: there is too "
        "little signal, or the gain is too low or the read noise or variance too high. "
        "Try gain='auto'. The automatic stop was used instead. "
    )
    return solve


def _best_within(problem: Problem, settings: Settings, limit: int) -> Generator[None, None, Kept]:
    solve = yield from unseen(automatic_solve(problem, switched(settings, iterations=limit)))
    for _ in solve:
        yield None
    return solve.best
