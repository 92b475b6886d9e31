"""Statistics of a frame, gathered part by part, and the settings that pin a part to them."""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..model.camera import expose
from ..settings import ARRAY_FIELDS, Settings
from ..tuning.defaults import _DELTA
from .dataset import Cutout


class Summary(NamedTuple):
    """Sums over the valid pixels of a part of a frame, in image units above the background."""

    count: int = 0
    flux: float = 0.0
    positive_flux: float = 0.0
    shift: float = 0.0
    peak: float = -np.inf
    variance: float = 0.0
    digest: str = ""

    @property
    def level(self) -> float:
        """The flat start that a run on these pixels takes."""
        return max(self.flux, 0.1 * self.positive_flux) / max(self.count, 1)


def combined(parts: Iterable[Summary]) -> Summary:
    counts, fluxes, positives, shifts, peaks, *_ = zip(*parts, strict=True)
    return Summary(sum(counts), sum(fluxes), sum(positives), max(shifts), max(peaks))


def has_data(image: np.ndarray, settings: Settings) -> bool:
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
    if not has_data(image, settings):
        return Summary()
    exposure = expose(image, settings)
    signal = exposure.data
    signal -= exposure.background
    if exposure.valid is not None:
        signal = signal[exposure.valid]
    unit, flux = exposure.unit, float(signal.sum(dtype=np.float64))
    return Summary(
        count=exposure.count,
        flux=flux * unit,
        positive_flux=float(signal.clip(0).sum(dtype=np.float64)) * unit,
        shift=exposure.shift * unit,
        peak=float(signal.max()) * unit,
        variance=float(signal.var()) * unit * unit if np.ptp(signal) else 0.0,
    )


def survey(cutout: Cutout, cancel: threading.Event, operators: dict, *, digest: bool) -> Summary:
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


def with_delta(settings: Settings, frame: Summary) -> Settings:
    """Give a penalty the edge threshold that it would have on the whole frame."""
    if frame.level > 0 and "delta" in Settings.applicable(**settings.changed()):
        return settings.replace(delta=_DELTA * frame.level)
    return settings


class Pins(NamedTuple):
    """What a run derives from its whole frame: the flat start, and the lift of negative data."""

    level: float = 0.0
    shift: float = 0.0

    def apply(self, settings: Settings) -> Settings:
        """Make a run on a part of the frame start and scale as the whole frame's would."""
        if settings.initial is None and self.level > 0 and settings.method != "wiener":
            settings = settings.replace(initial=self.level)
        if not self.shift:
            return settings
        shift = self.shift * (1 + 1e-6)  # Rounding must not leave a pixel below zero.
        background = np.add(settings.background, shift, dtype=np.float64)
        return settings.replace(offset=settings.offset - shift, background=background)
