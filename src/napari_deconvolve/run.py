"""One frame from start to end: settings, problem, plan, solve, result."""

import math
import threading
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from . import limits
from .calibration.camera import calibrate
from .choices import METHODS
from .errors import Cancelled, InputError
from .model.operators import OperatorCache
from .model.problem import Problem
from .psf.prepare import PreparedPsf, prepare
from .results import Progress, Result
from .settings import Settings
from .tuning.defaults import scaled_defaults
from .tuning.planning import Log, plan
from .tuning.solve import Solve

_FWHM_IN_SIGMAS = 2 * math.sqrt(2 * math.log(2))


class Run:
    """The deconvolution of one frame. Iterating over it does the work, and yields `Progress`.

    Parameters
    ----------
    image, psf
        Of the same one to three dimensions. The PSF may already be prepared.
    cancel
        Ends the iteration when set. Clear it and iterate again to go on.
    operators
        Kept by a caller who wants runs to share their transfer function, one thread at a time.
    """

    def __init__(
        self,
        image: Any,
        psf: Any,
        settings: Settings,
        *,
        cancel: threading.Event | None = None,
        operators: OperatorCache | None = None,
    ) -> None:
        self._image, self._psf, self._operators = image, psf, operators
        self.settings = settings
        self._cancel = cancel or threading.Event()
        self._log = Log()
        self.notes, self.trials = self._log.notes, self._log.trials
        self.noise_matches = True
        self._planning = self._plan()
        self._final: Solve | None = None
        self._latest: Solve | None = None

    @cached_property
    def problem(self) -> Problem:
        """The frame, checked and calibrated. The first use raises any `InputError` about it."""
        image = _checked_frame(self._image)
        settings, psf = self.settings, self._psf
        if not isinstance(psf, PreparedPsf):
            spacings = {"spacing": settings.spacing, "psf_spacing": settings.psf_spacing}
            _check_dimensions(image, np.ndim(psf), settings)
            psf = prepare(psf, origin=settings.psf_origin, **spacings)  # type: ignore[arg-type]
        calibration = calibrate(image, psf.kernel, settings)
        self.noise_matches = calibration.noise_matches
        settings = calibration.settings.replace(psf_origin=psf.chosen_origin)
        problem = Problem(image, psf, settings, self._operators)
        self.notes += [*psf.notes, *calibration.notes, *problem.notes]
        problem.settings = self.settings = scaled_defaults(problem, settings, self.notes)
        return problem

    def __iter__(self) -> Iterator[Progress]:
        blur = self.problem.blur
        try:
            solves = self._solves()
            while not self._cancel.is_set():
                solve = next(solves, False)
                if solve is False:
                    break
                if isinstance(solve, Solve):
                    self._latest = solve
                    yield _progress(solve)
        finally:
            blur.rest()

    @property
    def alphas(self) -> tuple[float, ...]:
        """The extrapolation factors so far, to be another problem's `schedule`."""
        return tuple(self._latest.estimate.alphas) if self._latest else ()

    def finish(self) -> Result:
        """Run to the end, and return the result."""
        for _ in self:
            pass
        return self.result()

    def extend(self, iterations: int) -> None:
        """Let the next iteration over the run take this many more steps.

        A run that was stopped while it was still searching goes on with the search instead.
        """
        if self._final is not None:
            self._final.extend(iterations)

    def result(self) -> Result:
        """Return the result so far; raise `Cancelled` if there is not yet an estimate."""
        final = self._final
        solve = final if final is not None and (final.iteration or final.reason) else self._latest
        if solve is None:
            raise Cancelled("The run was stopped before its first iteration.")
        iteration, x = solve.best
        reason = solve.reason if solve is final else None
        unfinished = "on request" if solve is final else "on request, during the search,"
        names = solve.figures[0] if solve.figures else ()
        image = self._smoothed(solve.problem.picture(x))
        notes = [*self.notes, *_flux_note(solve, x)]
        solve.problem.blur.rest()
        return Result(
            image=image,
            iterations=iteration,
            stop_reason=reason or f"Stopped {unfinished} after iteration {solve.iteration:,}.",
            history={
                name: np.array([row.get(name, np.nan) for row in solve.figures[:iteration]])
                for name in names
            },
            settings=_repeating(solve.settings, iteration),
            notes=tuple(dict.fromkeys(notes)),
            noise_matches=self.noise_matches,
        )

    def _plan(self) -> Iterator[Solve | None]:
        problem = self.problem
        self._final = yield from plan(problem, self.settings, self._log)

    def _solves(self) -> Iterator[Solve | None]:
        # Not `yield from`, which would close the search when this generator is dropped.
        for solve in self._planning:  # noqa: UP028
            yield solve
        if self._final is not None:
            yield from self._final

    def _smoothed(self, image: np.ndarray) -> np.ndarray:
        if self.settings.smooth is None:
            return image
        from scipy.ndimage import gaussian_filter

        sigma = np.minimum(self.settings.smooth / _FWHM_IN_SIGMAS, image.shape)
        # Both modes keep the flux.
        return gaussian_filter(image, sigma, mode="wrap" if self.problem.periodic else "reflect")


def _progress(solve: Solve) -> Progress:
    beta = float(solve.settings.beta) if solve.settings.penalty else None
    image = partial(solve.problem.picture, solve.estimate.x)
    return Progress(solve.phase, solve.iteration, solve.expected, beta, solve.figures[-1], image)


def _flux_note(solve: Solve, x: np.ndarray) -> list[str]:
    """Say so if a least-squares fit or a penalty has changed the flux."""
    problem, settings = solve.problem, solve.settings
    least_squares = (settings.noise or METHODS[settings.method].noises[0]) == "gaussian"
    if not (least_squares or settings.penalty) or problem.flux < 1e-3 * problem.count:
        return []
    excess = problem.seen_flux(x) / problem.flux - 1
    if abs(excess) < 0.02:
        return []
    remedy = "a smaller beta" if settings.penalty else "more iterations, or method='rl'"
    return [
        f"The result has {abs(excess):.0%} {'more' if excess > 0 else 'less'} flux than the data. "
        f"For true intensities use {remedy}."
    ]


def _repeating(settings: Settings, iterations: int) -> Settings:
    """Return the settings that give this iteration with no automatic choice."""
    beta = settings.beta if settings.penalty else 0.0
    fixed = settings.changed() | {"iterations": max(iterations, 1), "stop": None, "beta": beta}
    keep = {*Settings.applicable(**fixed), "beta"}
    return Settings().replace(**{name: value for name, value in fixed.items() if name in keep})


def _checked_frame(image: Any) -> np.ndarray:
    frame = np.asanyarray(image)
    if frame.dtype.kind not in "biuf":
        raise InputError(f"The image holds {frame.dtype} values. Give one of real numbers.")
    if frame.size == 0 or not 1 <= frame.ndim <= limits.MAX_SPATIAL_AXES:
        raise InputError(
            f"A frame of shape {frame.shape} cannot be deconvolved. "
            "Give one with one to three spatial axes, none of them empty."
        )
    return frame


def _check_dimensions(image: np.ndarray, psf_axes: int, settings: Settings) -> None:
    if psf_axes != image.ndim:
        raise InputError(
            f"The PSF has {psf_axes} axes, but the image has {image.ndim} spatial ones. "
            "Give a PSF with one axis for each."
        )
    if settings.spacing is not None and len(settings.spacing) not in (1, image.ndim):
        raise InputError(
            f"spacing has {len(settings.spacing)} entries, but {image.ndim} axes are blurred. "
            "Give one for each."
        )
