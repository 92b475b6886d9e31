"""Fill in the camera's "auto" settings from the image, and check the given ones against it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..choices import METHODS
from ..errors import InputError
from ..model.camera import valid_pixels
from ..settings import Settings
from .background import fit_background, floor_of
from .gain import best_point, excess_noise, fit_gain, is_photon_noise
from .noise_level import NoiseLevel, noise_of
from .patches import quantile, sample_patches
from .saturation import find_saturation


@dataclass(frozen=True)
class Calibration:
    """The settings with gain, background and saturation resolved, and what was noticed."""

    settings: Settings
    notes: tuple[str, ...]
    noise_matches: bool


class Estimated(NamedTuple):
    """The value for one setting, and a sentence about it."""

    value: Any
    note: str


def calibrate(image: np.ndarray, psf: np.ndarray | None, settings: Settings) -> Calibration:
    """Resolve the "auto" camera settings for one frame, and note what contradicts the others."""
    frame = _Frame(image, psf, settings, thorough=_is_auto(settings.gain))
    notes = []
    if _is_auto(settings.saturation):
        found = frame.saturation()
        settings = settings.replace(saturation=found.value)
        notes.append(found.note + (" They are ignored." if found.value is not None else ""))
    elif frame.clipped is not None:
        notes.append(f"{frame.saturation().note} Set saturation to 'auto' to ignore them.")
    if _is_auto(settings.gain):
        found = frame.gain() or Estimated(1.0, f"{_NO_GAIN} A gain of 1 is used.")
        settings = settings.replace(gain=found.value)
        notes.append(found.note)
    if _is_auto(settings.background):
        found = frame.background(flat=False)
        settings = settings.replace(background=found.value)
        notes.append(found.note)
    elif pedestal := frame.pedestal():
        notes.append(pedestal)
    mismatch = _noise_mismatch(frame.noise, settings) if frame.noise else None
    return Calibration(settings, (*notes, mismatch) if mismatch else tuple(notes), not mismatch)


def estimate_gain(image: np.ndarray, psf: np.ndarray | None, settings: Settings) -> Estimated:
    """Estimate the photons for each image unit."""
    found = _Frame(image, psf, settings, thorough=True).gain()
    if found is None:
        raise InputError(f"{_NO_GAIN} Take it from the camera's data sheet or the file's header.")
    return found


def estimate_background(
    image: np.ndarray, psf: np.ndarray | None, settings: Settings, *, flat: bool = False
) -> Estimated:
    """Estimate the background above the offset: a number, or an array if it varies."""
    return _Frame(image, psf, settings).background(flat=flat)


def estimate_saturation(image: np.ndarray, psf: np.ndarray | None, settings: Settings) -> Estimated:
    """Find the raw level at which pixels were clipped; the value is None if none were."""
    return _Frame(image, psf, settings.replace(saturation=None)).saturation()


_NO_GAIN = "The gain cannot be estimated: the image is too small, or shows no photon noise."


def _is_auto(value: Any) -> bool:
    return isinstance(value, str)


class _Frame:
    """One image with its bad pixels, and what can be measured on it."""

    def __init__(
        self, image: Any, psf: np.ndarray | None, settings: Settings, *, thorough: bool = False
    ) -> None:
        raw = np.asarray(image)
        self.image = raw.astype(np.uint8) if raw.dtype == bool else raw
        self.settings = settings
        self.valid, _ = valid_pixels(image, settings)
        _check_size_of_values(self.image, self.valid)
        self.patches = sample_patches(self.image, psf, self.valid, thorough=False)
        self.noise = noise_of(self.patches) if self.patches else None
        self.clipped = find_saturation(self.image, self.valid, self.noise)
        patches = self.patches
        if thorough and not (self.noise and self.noise.correlation):  # else it stays rough
            patches = sample_patches(self.image, psf, self.valid, thorough=True)
        if patches and self.clipped:  # clipping hides the noise
            patches = patches.below(self.clipped[0])
        if patches and patches is not self.patches:
            self.noise = noise_of(patches)

    def saturation(self) -> Estimated:
        if self.clipped is None:
            return Estimated(None, "No pixel looks saturated.")
        level, count = self.clipped
        pixels = "1 pixel looks" if count == 1 else f"{count:,} pixels look"
        return Estimated(level, f"{pixels} saturated at {level:.6g}.")

    def gain(self) -> Estimated | None:
        offset, read_noise = self.settings.offset, self.settings.read_noise
        gain = fit_gain(self.noise, offset, read_noise) if self.noise else None
        if self.noise is None or gain is None:
            return None
        note = f"The gain is estimated at {gain.value:.3g} photons for each image unit"
        if not is_photon_noise(self.noise):
            note += "; this is rough, as the image shows no plain photon noise."
        elif gain.assumes_offset:
            note += (
                f", taking the offset as {offset:g} and the read noise as {read_noise:g}; the "
                "image has too little contrast to confirm them."
            )
        else:
            note += f" (±{max(100 * gain.error, 1):.0f}%)."
        return Estimated(gain.value, note)

    def background(self, *, flat: bool) -> Estimated:
        level = fit_background(self.image, self.valid, self.noise, flat=flat)
        level = level - self.settings.offset
        if isinstance(level, np.ndarray):
            span = f"varies slowly from {level.min():.4g} to {level.max():.4g}"
            return Estimated(level.astype(self.settings.dtype), f"The estimated background {span}.")
        return Estimated(level, f"The background is estimated at {level:.4g}.")

    def pedestal(self) -> str | None:
        """A sentence if the image rests on a level that offset and background do not explain."""
        if self.patches is None:
            return None
        pixels = self.patches.pixels
        means = pixels.mean(axis=1)
        floor, sigma = floor_of(means, pixels.shape[1], self.noise)
        background = np.asarray(self.settings.background)
        given = self.settings.offset + float(background.mean(where=np.isfinite(background)))
        height, contrast = floor - given, float(pixels.max()) - floor
        pixel_noise = sigma * math.sqrt(pixels.shape[1])
        if contrast <= 0 or height < max(3 * pixel_noise, 1e-3 * contrast):
            return None
        if quantile(means, 0.005) < floor - 4 * sigma - 0.2 * height:
            return None
        # The darkest part of a scene that fills the field is no pedestal, unless it is very high.
        resting = np.mean(np.abs(means - floor) < 3 * sigma + 0.15 * height)
        if resting < 0.15 and height < 2 * contrast:
            return None
        return (
            f"The image rests on a level of about {floor:.4g}, of which offset and background "
            f"explain {given:.4g}. The rest is treated as part of the object, which can leave "
            "dark rings around bright spots. Set the camera's offset, or background to 'auto'."
        )


def _check_size_of_values(image: np.ndarray, valid: np.ndarray | None) -> None:
    """Refuse values whose squares do not fit a float."""
    if image.dtype.kind == "f" and image.itemsize > 4:
        values = image if valid is None else image[valid]
        largest = max(values.max(), -values.min())
        if largest and not 1e-120 < largest < 1e120:
            raise InputError(
                f"The image's values (up to {largest:.3g}) cannot be computed with. "
                "Rescale the image, and mask any placeholder values."
            )


def _noise_mismatch(noise: NoiseLevel, settings: Settings) -> str | None:
    """A sentence if the noise is plainly not what the settings say."""
    consequence = "A discrepancy of 1 means nothing for this image."
    if noise.correlation:
        return (
            f"The noise of neighbouring pixels is correlated (about {noise.correlation:.2f}), as "
            f"after resampling, compression or filtering. {consequence}"
        )
    level = noise.samples.level
    if (settings.noise or METHODS[settings.method].noises[0]) == "gaussian":
        if settings.variance is None or np.ndim(settings.variance):
            return None
        ratio = excess_noise(noise, settings.variance)
        source, remedy = "variance says", "Leave variance out to have it estimated."
    else:
        gain = float(settings.gain)
        claimed = np.maximum(level - settings.offset, 0) / gain + (settings.read_noise / gain) ** 2
        ratio = excess_noise(noise, claimed)
        source, remedy = "gain, offset and read noise predict", _camera_remedy(noise, settings)
    if ratio == 1:
        return None
    if ratio < 1e-3 and noise.upper_bound:
        return f"The image shows next to no noise, as if simulated or smoothed. {consequence}"
    size = "far above" if ratio > 1e6 else f"{float(f'{ratio:.2g}'):g} times"
    return f"The noise variance is {size} what {source}. {consequence} {remedy}"


def _camera_remedy(noise: NoiseLevel, settings: Settings) -> str:
    """Name the setting that the measured noise line contradicts."""
    gain = float(settings.gain)
    if not noise.slope or abs(noise.slope * gain - 1) > 0.1 + 2 * noise.slope_error * gain:
        return "Give the camera's gain and offset, or set gain to 'auto'."
    level, variance = best_point(noise)
    dark = variance - (level - settings.offset) / gain  # the variance without light
    if dark * gain**2 > settings.read_noise**2:
        return (
            f"A read noise of about {gain * math.sqrt(dark):.3g} would fit; a subtracted sky "
            "has the same effect."
        )
    offset = level - variance * gain + settings.read_noise**2 / gain
    return f"An offset of about {offset:.4g} would fit."
