"""From raw pixel values to non-negative data of order 1, and the pixels that count."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..notes import Note
from ..settings import Settings


@dataclass(frozen=True)
class Exposure:
    """One frame in working units, in which the valid data has a mean of 1.

    Attributes
    ----------
    data
        The image less its offset, plus the read-noise variance and `shift`; 0 where not valid.
    background
        A number or an array, with the same additions.
    valid
        True where the data counts, or None if all of it does.
    count
        The number of valid pixels.
    shift
        What was added to data and background to lift negative values.
    unit, photons
        The image units, and the photons, in one working unit.
    """

    data: np.ndarray
    background: Any
    valid: np.ndarray | None
    count: int
    shift: float
    unit: float
    photons: float
    notes: tuple[Note, ...]


def frame_array(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Read an array setting and give it the frame's shape."""
    try:
        return np.broadcast_to(np.asarray(value), shape)
    except ValueError:
        raise InputError(
            f"{name} has shape {np.shape(value)}, but the image has shape {shape}. "
            f"Give {name} the image's shape."
        ) from None


def expose(image: np.ndarray, settings: Settings) -> Exposure:
    """Apply the camera's settings, which must hold no "auto".

    Read noise σ adds σ² to data and background (Staglianò et al. 2011, section 1). Data that is
    still negative is lifted in the same way, since clipping it would bias faint flux.
    """
    gain = float(settings.gain)
    raw = np.asarray(image)
    background = settings.background
    if np.ndim(background):
        background = frame_array("background", background, raw.shape).astype(np.float64)
    valid, notes = valid_pixels(image, settings)
    count = raw.size if valid is None else int(np.count_nonzero(valid))

    data = np.subtract(raw, settings.offset, dtype=np.float64)
    if valid is not None:
        data[~valid] = 0
        if np.ndim(background):
            background[~valid] = 0
    where = True if valid is None else valid
    lift = settings.read_noise**2 / gain
    shift = max(-min(float(data.min()), float(np.min(background))) - lift, 0.0)
    if shift:
        text = (
            f"The data goes below zero, so {shift:.4g} was added to both it and the background "
            "for the run. The result is not shifted."
        )
        notes.append(Note("negative-data", text))
    lift += shift
    np.add(data, lift, out=data, where=where)
    with np.errstate(over="ignore"):
        unit = float(data.sum()) / count or float(np.mean(background)) or 1.0
    _check_range(unit, float(data.max()), gain, np.dtype(settings.dtype))
    data /= unit
    background = (background + lift) / unit
    return Exposure(
        data=np.ascontiguousarray(data, settings.dtype),
        background=background.astype(settings.dtype) if np.ndim(background) else background,
        valid=valid,
        count=count,
        shift=shift / unit,
        unit=unit,
        photons=unit * gain,
        notes=tuple(notes),
    )


def valid_pixels(image: np.ndarray, settings: Settings) -> tuple[np.ndarray | None, list[Note]]:
    """Return where the data counts, or None if everywhere, and a note on the rest."""
    bad, notes = bad_pixels(image, settings)
    if bad.all():
        raise InputError(
            "No pixel is left: all are masked, saturated or not finite. "
            "Check that mask is True only where pixels are bad, and the saturation level."
        )
    return (~bad if notes else None), notes


def bad_pixels(image: np.ndarray, settings: Settings) -> tuple[np.ndarray, list[Note]]:
    """Return where the data does not count, which may be everywhere, and a note if anywhere."""
    raw = np.asarray(image)
    reasons = {"not finite": ~np.isfinite(raw)}
    if np.ma.is_masked(image):
        reasons["masked in the image"] = np.ma.getmaskarray(image)
    if settings.mask is not None:
        reasons["masked"] = frame_array("mask", settings.mask, raw.shape) != 0
    if settings.saturation not in (None, "auto"):
        reasons["saturated"] = raw >= np.float64(settings.saturation)
    for name in ("background", "variance"):
        if np.ndim(value := getattr(settings, name)):
            reasons[f"without a finite {name}"] = ~np.isfinite(frame_array(name, value, raw.shape))
    bad = np.zeros(raw.shape, bool)
    counts = []
    for reason, pixels in reasons.items():
        if new := np.count_nonzero(pixels & ~bad):
            counts.append(f"{new:,} {reason}")
            bad |= pixels
    text = f"Ignored {np.count_nonzero(bad):,} of {bad.size:,} pixels: {', '.join(counts)}."
    return bad, [Note("ignored-pixels", text)] if counts else []


def _check_range(unit: float, peak: float, gain: float, dtype: np.dtype) -> None:
    limits = np.finfo(dtype)
    if not float(limits.tiny) < unit <= max(peak, unit) < float(limits.max):
        remedy = "Set dtype to float64, or rescale" if dtype == np.float32 else "Rescale"
        raise InputError(
            f"The image's values (up to {peak:.3g}) do not fit {dtype}. "
            f"{remedy} the image, and mask any placeholder values."
        )
    if not 1e-100 < unit * gain < 1e100 or not math.isfinite(unit):
        raise InputError(
            f"The image times the gain comes to {unit * gain:.3g} photons a pixel, which cannot "
            "be computed with. Check the gain, or rescale the image."
        )
