"""Statistics of a frame, gathered part by part."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..model.camera import expose
from ..model.operators import OperatorCache
from ..settings import ARRAY_FIELDS, Settings
from .dataset import Cutout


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
        return max(self.flux, 0.1 * self.positive_flux) / max(self.pixels, 1)


def combined(parts: Iterable[Summary]) -> Summary:
    counts, fluxes, positives, shifts, peaks, *_ = zip(*parts, strict=True)
    return Summary(sum(counts), sum(fluxes), sum(positives), max(shifts), max(peaks))


def why_empty(image: np.ndarray, settings: Settings) -> str | None:
    """Why a piece is zero without a run. One such piece must not end a whole job."""
    if not _has_data(image, settings):
        return "No pixel is valid, so the result is zero."
    return _why_zero(settings)


def _why_zero(settings: Settings) -> str | None:
    for name in ("support", "initial"):
        if np.ndim(array := getattr(settings, name)) and not array.any():
            return f"{name} is zero throughout, and so is the result."
    return None


def _has_data(image: np.ndarray, settings: Settings) -> bool:
    """Whether any pixel counts."""
    valid = np.isfinite(np.asarray(image)) & ~np.ma.getmask(image)
    if settings.mask is not None:
        valid &= settings.mask == 0
    if isinstance(settings.saturation, float):
        valid &= np.asarray(image) < np.float64(settings.saturation)
    for array in (settings.background, settings.variance):
        if np.ndim(array):
            valid &= np.isfinite(array)
    return bool(valid.any())


def summarise(image: np.ndarray, settings: Settings) -> Summary:
    """Camera settings that are still "auto" count as absent."""
    plain = {"gain": 1.0, "background": 0.0, "saturation": None}
    unknown = {name: v for name, v in plain.items() if isinstance(getattr(settings, name), str)}
    settings = settings.replace(**unknown)
    if not _has_data(image, settings):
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
    cutout: Cutout, cancel: threading.Event, operators: OperatorCache, *, digest: bool
) -> Summary:
    """Summarise a cutout, with a digest of its pixels and array settings if asked."""
    image, settings = cutout.read()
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
