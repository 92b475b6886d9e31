"""The run on one frame or tile, and the report that it leaves behind."""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.layout import Region
from ..errors import Cancelled
from ..model.operators import OperatorCache
from ..results import Result
from ..run import Run
from ..settings import Settings
from .agreement import Pins
from .dataset import Cutout
from .survey import why_empty


@dataclass(frozen=True, eq=False)
class Report:
    """A result without its image. `choices` are the settings that the run filled in.

    `pixels` weighs its figures in a mean, `truth_power` its error, and `share` is the part of
    its objective that no other tile counts too. A piece that was not run has no `pixels`.
    """

    iterations: int
    stop_reason: str
    history: dict[str, np.ndarray]
    choices: dict[str, Any]
    notes: tuple[str, ...] = ()
    noise_matches: bool = True
    pixels: int = 0
    share: float = 1.0
    truth_power: float = 0.0


Outcome = tuple[np.ndarray, Report]

# Their values describe the frame or the machine, and are no choices.
_NOT_CHOICES = ("axes", "spacing", "psf_spacing", "threads")


def choices_of(given: Settings, resolved: Settings) -> dict[str, Any]:
    """The fields that a run replaced, such as an "auto" by a number."""
    choices = {}
    for name in (given.changed() | resolved.changed()).keys() - set(_NOT_CHOICES):
        before, after = getattr(given, name), getattr(resolved, name)
        arrays = name == "spectra" or hasattr(before, "shape") or hasattr(after, "shape")
        if (before is not after) if arrays else (before != after):
            choices[name] = after
    return choices


def outcome_of(result: Result, given: Settings, inner: Region | None = None) -> Outcome:
    image = result.image if inner is None else result.image[inner].copy()
    truth = given.truth if given.truth is None or inner is None else given.truth[inner]
    report = Report(
        result.iterations,
        result.stop_reason,
        result.history,
        choices_of(given, result.settings),
        result.notes,
        result.noise_matches,
        pixels=image.size,
        share=image.size / result.image.size,
        truth_power=0.0 if truth is None else float(np.square(truth, dtype=np.float64).sum()),
    )
    return image, report


def empty_outcome(shape: tuple[int, ...], settings: Settings, why: str) -> Outcome:
    return np.zeros(shape, settings.dtype), Report(0, why, {}, {}, (why,))


def solve_piece(
    cutout: Cutout,
    cancel: threading.Event,
    operators: OperatorCache,
    *,
    inner: Region | None = None,
    pins: Pins | None = None,
) -> Outcome:
    """Deconvolve a frame; or a tile, pinned to its frame, and keep its `inner` part."""
    image, settings = cutout.read()
    if why := why_empty(image, settings):
        return empty_outcome(image[inner or ...].shape, settings, why)
    if pins is not None:
        settings = pins.apply(settings)
    run = Run(image, cutout.psf, settings, cancel=cancel, operators=operators)
    if pins is not None:
        run.problem.schedule = pins.schedule
    result = run.finish()
    if cancel.is_set():
        raise Cancelled
    pixels, report = outcome_of(result, settings, inner)
    # What one tile notices about noise or pedestal is said once, by the pilot run.
    if inner is not None:
        report = replace(report, choices={}, notes=(), noise_matches=True)
    return pixels, report
