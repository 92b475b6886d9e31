"""Scenes whose stars are computed between the pixels, with no code of the package."""

import numpy as np
from scipy import ndimage, signal

SKY = 100.0


def moffat(shape, centre, fwhm=3.2):
    squares = sum((axis - c) ** 2 for axis, c in zip(np.indices(shape), centre, strict=True))
    return (1 + 4 * (2 ** (1 / 3) - 1) * squares / fwhm**2) ** -3.0


def psf_of(fwhm=3.2, ndim=2):
    kernel = moffat((33 if ndim == 2 else 23,) * ndim, (16 if ndim == 2 else 11,) * ndim, fwhm)
    return kernel / kernel.sum()


PSF = psf_of()


def galaxy(side=96):
    y, x = np.indices((side, side)) - side / 2
    return 1500 * np.exp(-np.hypot(y / 14, np.hypot(x, 4) / 22)) * (1.2 + np.sin(x / 5 + y / 7))


def clouds(side=96, seed=0):
    noise = np.random.default_rng(seed).normal(size=(side, side))
    field = sum(s * ndimage.gaussian_filter(noise, s, mode="wrap") for s in (1.5, 4, 9))
    return np.exp(0.7 * field / field.std())


def observe(extended, positions=(), fluxes=(), seed=0):
    """Return photon counts of extended light on the sky, and of stars."""
    psf = psf_of(ndim=extended.ndim)
    padded = np.pad(extended + SKY, len(psf) // 2, mode="edge")
    photons = signal.fftconvolve(padded, psf, "valid")
    for position, flux in zip(positions, fluxes, strict=True):
        photons += flux * psf.max() * moffat(extended.shape, position)
    return np.random.default_rng(seed).poisson(photons).astype(np.float32)


def distance(shape, position):
    return np.sqrt(sum((a - p) ** 2 for a, p in zip(np.indices(shape), position, strict=True)))


def error(image, truth):
    return np.linalg.norm(image - truth) / np.linalg.norm(truth)
