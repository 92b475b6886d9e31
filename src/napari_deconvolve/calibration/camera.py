"""Fill in the camera's "auto" settings from the image, and check the given ones against it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..model.camera import valid_pixels
from ..notes import Note, Remedy
from ..settings import Settings
from .background import fit_background, floor_of
from .gain import best_point, excess_noise, fit_gain, is_photon_noise
from .noise_level import NoiseLevel, noise_of
from .patches import quantile, sample_patches
from .saturation import find_saturation


@dataclass(frozen=True)
class Calibration:
    """The resolved settings, the `choices` that were filled in for them, and what was noticed."""

    settings: Settings
    choices: dict[str, Any]
    notes: tuple[Note, ...]
    noise_matches: bool


class Estimated(NamedTuple):
    """The value for one setting, and a note about it."""

    value: Any
    note: Note


def calibrate(image: np.ndarray, psf: np.ndarray | None, settings: Settings) -> Calibration:
    """Resolve the "auto" camera settings for one frame, and note what contradicts the others."""
    frame = _Frame(image, psf, settings, thorough=settings.gain == "auto")
    no_gain = Estimated(1.0, Note("no-gain", f"{_NO_GAIN} A gain of 1 is used.", warning=True))
    estimators = {
        "saturation": frame.saturation,
        "gain": lambda: frame.gain() or no_gain,
        "background": frame.background,
    }
    found = {name: estimators[name]() for name in settings.open_camera}
    choices = {name: estimated.value for name, estimated in found.items()}
    settings = settings.replace(**choices)
    mismatch = _noise_mismatch(frame.noise, settings) if frame.noise else None
    notes = (
        None if "saturation" in found else frame.unmasked_saturation(),
        *(estimated.note for estimated in found.values()),
        None if "background" in found else frame.pedestal(),
        mismatch,
    )
    return Calibration(settings, choices, tuple(filter(None, notes)), not mismatch)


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
            return Estimated(None, Note("no-saturation", "No pixel looks saturated."))
        level, count = self.clipped
        text = f"Saturation level: {level:.6g}, reached by {count:,} of the pixels."
        return Estimated(level, Note("saturation-estimated", text))

    def unmasked_saturation(self) -> Note | None:
        level, note = self.saturation()
        if level is None:
            return None
        remedy = Remedy(f"Mask saturated pixels (≥ {level:.6g})", {"saturation": level})
        return Note("saturation", f"{note} Set saturation to auto to ignore them.", remedy)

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
        return Estimated(gain.value, Note("gain-estimated", note))

    def background(self, *, flat: bool = False) -> Estimated:
        level = fit_background(self.image, self.valid, self.noise, flat=flat)
        level = level - self.settings.offset
        if isinstance(level, np.ndarray):
            text = f"The estimated background varies from {level.min():.4g} to {level.max():.4g}."
            level = level.astype(self.settings.dtype)
        else:
            text = f"The background is estimated at {level:.4g}."
        return Estimated(level, Note("background-estimated", text))

    def pedestal(self) -> Note | None:
        """A note on a constant background that the settings do not explain."""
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
        return Note(
            "pedestal",
            f"Constant background: about {floor:.4g}, of which offset and background explain "
            f"{given:.4g}. The rest is treated as part of the object, which can leave dark rings "
            "around bright spots. Set the camera's offset, or background to 'auto'.",
            Remedy("Allow for the background", {"background": "auto"}),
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


def _noise_mismatch(noise: NoiseLevel, settings: Settings) -> Note | None:
    """A note if the noise is plainly not what the settings say."""
    consequence = "A discrepancy of 1 means nothing for this image."
    if noise.correlation:
        text = (
            f"The noise of neighbouring pixels is correlated (about {noise.correlation:.2f}), as "
            f"after resampling, compression or filtering. {consequence}"
        )
        return Note("correlated-noise", text, warning=True)
    if settings.noise_model == "gaussian":
        if settings.variance is None or np.ndim(settings.variance):
            return None
        ratio, source = excess_noise(noise, settings.variance), "variance says"
        advice = "Leave variance out to have it estimated."
        remedy = Remedy("Estimate the variance", {"variance": None})
    else:
        gain, signal = float(settings.gain), np.maximum(noise.samples.level - settings.offset, 0)
        ratio = excess_noise(noise, signal / gain + (settings.read_noise / gain) ** 2)
        source = "gain, offset and read noise predict"
        advice, remedy = _camera_remedy(noise, settings)
    if ratio == 1:
        return None
    if ratio < 1e-3 and noise.upper_bound:
        text = f"The image shows next to no noise, as if simulated or smoothed. {consequence}"
        return Note("no-noise", text, warning=True)
    size = "far above" if ratio > 1e6 else f"{float(f'{ratio:.2g}'):g} times"
    text = f"The noise variance is {size} what {source}. {consequence} {advice}"
    return Note("noise-mismatch", text, remedy)


def _camera_remedy(noise: NoiseLevel, settings: Settings) -> tuple[str, Remedy]:
    """Name the setting that the measured noise line contradicts."""
    gain = float(settings.gain)
    if not noise.slope or abs(noise.slope * gain - 1) > 0.1 + 2 * noise.slope_error * gain:
        advice = "Give the camera's gain and offset, or set gain to auto."
        return advice, Remedy("Estimate the gain", {"gain": "auto"})
    level, variance = best_point(noise)
    dark = variance - (level - settings.offset) / gain  # the variance without light
    if dark * gain**2 > settings.read_noise**2:
        read = float(f"{gain * math.sqrt(dark):.3g}")
        advice = f"A read noise of about {read:g} would fit; a subtracted sky has the same effect."
        return advice, Remedy(f"Set the read noise to {read:g}", {"read_noise": read})
    offset = float(f"{level - variance * gain + settings.read_noise**2 / gain:.4g}")
    advice = f"An offset of about {offset:g} would fit."
    return advice, Remedy(f"Set the offset to {offset:g}", {"offset": offset})
