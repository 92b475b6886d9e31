"""Statistics of a frame, gathered part by part."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..model.camera import bad_pixels, expose
from ..model.operators import OperatorCache
from ..model.problem import flat_start
from ..notes import Note
from ..settings import ARRAY_FIELDS, Settings
from .plan import Piece


class Summary(NamedTuple):
    """Sums over the valid pixels of a part of a frame, in image units above the background.

    `runs` is False where there is nothing to deconvolve.
    """

    pixels: int = 0
    flux: float = 0.0
    positive_flux: float = 0.0
    shift: float = 0.0
    peak: float = -np.inf
    variance: float = 0.0
    runs: bool = False
    digest: str = ""

    @property
    def level(self) -> float:
        """The flat start that a run on these pixels takes."""
        return flat_start(self.flux, self.positive_flux, max(self.pixels, 1))

    def notes(self, size: int) -> Iterator[Note]:
        """What a run on a whole frame of this size would have said of its pixels."""
        if self.pixels < size:
            yield Note(
                "ignored-pixels",
                f"Ignored {size - self.pixels:,} of {size:,} pixels that are masked, saturated "
                "or not finite.",
            )
        if self.shift:
            yield Note(
                "negative-data",
                f"The data goes below zero, so {self.shift:.4g} was added to both it and the "
                "background for the run. The result is not shifted.",
            )


def combined(parts: Iterable[Summary]) -> Summary:
    counts, fluxes, positives, shifts, peaks, *_ = zip(*parts, strict=True)
    return Summary(sum(counts), sum(fluxes), sum(positives), max(shifts), max(peaks))


def why_empty(image: np.ndarray, settings: Settings) -> Note | None:
    """Why a piece is zero without a run. One such piece must not end a whole job."""
    if bad_pixels(image, settings)[0].all():
        return Note("empty", "No pixel is valid, so the result is zero.", warning=True)
    return _why_zero(settings)


def nothing_valid() -> InputError:
    return InputError(
        "Nothing is left to deconvolve: every pixel is masked, saturated, not finite or outside "
        "the support. Check that mask is True only where pixels are bad, and the saturation level."
    )


def _why_zero(settings: Settings) -> Note | None:
    for name in ("support", "initial"):
        if np.ndim(array := getattr(settings, name)) and not array.any():
            return Note("empty", f"{name} is zero throughout, and so is the result.", warning=True)
    return None


def summarise(image: np.ndarray, settings: Settings) -> Summary:
    """Camera settings that are still "auto" count as absent."""
    if absent := settings.open_camera:
        settings = settings.replace(**{name: getattr(Settings, name) for name in absent})
    if bad_pixels(image, settings)[0].all():
        return Summary()
    exposure = expose(image, settings)
    signal = exposure.data
    signal -= exposure.background
    if exposure.valid is not None:
        signal = signal[exposure.valid]
    unit, flux = exposure.unit, float(signal.sum(dtype=np.float64))
    return Summary(
        pixels=exposure.count,
        flux=flux * unit,
        positive_flux=float(signal.clip(0).sum(dtype=np.float64)) * unit,
        shift=exposure.shift * unit,
        peak=float(signal.max()) * unit,
        variance=float(signal.var()) * unit * unit if np.ptp(signal) else 0.0,
        runs=not _why_zero(settings),
    )


def survey(
    piece: Piece, cancel: threading.Event, operators: OperatorCache, *, digest: bool
) -> Summary:
    """Summarise a piece, with a digest of its pixels and array settings if asked."""
    image, settings = piece.read()
    summary = summarise(image, settings)
    if not digest:
        return summary
    arrays = [getattr(settings, name) for name in ARRAY_FIELDS]
    arrays = [image, np.ma.getmask(image), *(array for array in arrays if np.ndim(array))]
    return summary._replace(digest=digest_of(arrays))


def digest_of(arrays: Iterable[np.ndarray]) -> str:
    state = hashlib.sha256()
    for array in arrays:
        state.update(f"{array.shape}{array.dtype.str}".encode())
        state.update(np.ascontiguousarray(array).data)
    return state.hexdigest()
