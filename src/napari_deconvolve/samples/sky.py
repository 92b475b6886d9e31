"""Telescope scenes."""

import numpy as np

from ..errors import InputError
from ..psf import airy, moffat
from ..psf.checks import number
from .scene import Sample, blur_and_crop, count_photons

# Arcseconds a pixel at which a 2.4 m telescope at 0.2 µm has λ/D of 3 and of 6 pixels.
_PIXEL = {"narrow": 0.00573, "wide": 0.002865}


def three_stars(*, photons: float = 1e6, blur: str = "wide", seed: int = 0) -> Sample:
    """Three resolved stars on 64 × 64 pixels, after the description in Lantéri et al. (2001).

    The stars differ in size and limb darkening, and the largest has a bright and a dark spot.
    The telescope has a small phase aberration; `blur` is "narrow" or "wide". As in the paper
    the blur is periodic, and there is no background.
    """
    if blur not in _PIXEL:
        raise InputError(f"blur is {blur!r}; give 'narrow' or 'wide'.")
    y, x = np.indices((64, 64))

    def disc(row: int, column: int, radius: float, darkening: float) -> np.ndarray:
        squared = ((y - row) ** 2 + (x - column) ** 2) / radius**2
        return (squared < 1) * (1 - darkening * (1 - np.sqrt(np.maximum(1 - squared, 0))))

    def spot(row: int, column: int) -> np.ndarray:
        return np.exp(-((y - row) ** 2 + (x - column) ** 2) / 4.5)

    truth = disc(35, 26, 9.5, 0.8) * (1 + 1.2 * spot(32, 23) - 0.8 * spot(38, 29))
    truth += 1.3 * disc(21, 40, 4.5, 1.0) + 2.0 * disc(41, 44, 2.3, 0.3)
    truth *= number("photons", photons) / truth.sum()
    aberration = {5: 0.008, 7: 0.007, 10: -0.005, 11: 0.006}
    psf = airy(diameter=2.4, wavelength=0.2, spacing=_PIXEL[blur], zernike=aberration, shape=64)
    transfer = np.fft.rfft2(np.fft.ifftshift(psf.astype(float)))
    image = count_photons(
        np.fft.irfft2(np.fft.rfft2(truth) * transfer), np.random.default_rng(seed)
    )
    spacing = (_PIXEL[blur],) * 2
    return Sample("Three stars", image, psf, truth.astype(np.float32), spacing, "arcsec")


def star_field(
    *,
    shape: tuple[int, int] = (256, 256),
    stars: int = 200,
    background: float = 100.0,
    seed: int = 0,
) -> Sample:
    """Stars of 500 to 500,000 photons and a spiral galaxy, in seeing of 4 pixels.

    Each star is one pixel of the truth. Some of them lie outside the field and shine into it.
    """
    rng = np.random.default_rng(seed)
    psf = moffat(fwhm=4.0, beta=3.0)
    size = np.add(shape, psf.shape) - 1
    y, x = (np.indices(tuple(size)) - np.reshape(size * [0.42, 0.58], (2, 1, 1))) / min(shape)
    along, across = 0.8 * x + 0.6 * y, (0.8 * y - 0.6 * x) / 0.6
    radius = np.hypot(along, across) + 1e-3
    arms = np.cos(np.arctan2(across, along) - 3.5 * np.log(radius)) ** 6
    scene = 6000 * np.exp(-radius / 0.06) * (0.2 + arms) + 6000 * np.exp(-radius / 0.008)
    scene *= np.clip((0.35 - radius) / 0.1, 0, 1)
    flux = 500 * 1000 ** (rng.random(stars) ** 2)
    np.add.at(scene, tuple(rng.integers(n, size=stars) for n in size), flux)
    blurred, truth = blur_and_crop(scene, psf.astype(float))
    image = count_photons(blurred + background, rng)
    return Sample(
        "Star field", image, psf, truth.astype(np.float32), (0.25, 0.25), "arcsec", background
    )
