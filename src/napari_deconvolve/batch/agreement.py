"""Which settings give the whole frame's result on a part of it, and what to say of the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..errors import InputError
from ..settings import Settings
from .plan import Plan
from .survey import Summary

_LOCAL_ACCELERATIONS = (None, "nesterov")
# How the notes begin that hold for a part of a frame only.
PARTIAL_NOTES = ("Ignored ", "The data goes below zero")


def check_tileable(settings: Settings) -> None:
    if settings.spectra is not None:
        raise InputError(
            "spectra describe a whole frame, which is cut into tiles here. "
            "Leave spectra out, or leave tile out and raise memory."
        )


def is_local(settings: Settings) -> bool:
    """Whether each pixel's update depends on its neighbourhood alone."""
    multiplicative = settings.method in ("auto", "rl", "isra") and not settings.keep_flux
    return multiplicative and settings.acceleration in _LOCAL_ACCELERATIONS


def disagreement(settings: Settings, parts: str) -> list[str]:
    """A warning, if `parts` of a frame cannot follow the run on all of it."""
    if is_local(settings):
        return []
    return [
        f"This method scales its steps by all the pixels that it sees, so {parts} can differ from "
        "a run on the whole frame by more than 1%. Richardson–Lucy with Nesterov's acceleration "
        "does not."
    ]


def tiling_notes(pilot: Sequence[str], settings: Settings, frame: Summary, plan: Plan) -> list[str]:
    """The notes of a tiled frame."""
    notes = [note for note in pilot if not note.startswith(PARTIAL_NOTES)]
    size = math.prod(plan.shape)
    if frame.count < size:
        notes.append(
            f"Ignored {size - frame.count:,} of {size:,} pixels: masked, saturated or not finite."
        )
    if frame.shift:
        notes.append(
            f"The data goes below zero, so {frame.shift:.4g} was added to both it and the "
            "background for the run. The result is not shifted."
        )
    return notes + disagreement(settings, "tiles")
