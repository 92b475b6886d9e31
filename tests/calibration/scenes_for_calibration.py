"""Simulated scenes and cameras, made without the package under test."""

import numpy as np
from scipy import ndimage, signal


def gaussian(*sigmas):
    axes = (np.arange(-int(4 * s), int(4 * s) + 1) / s for s in sigmas)
    kernel = np.exp(-0.5 * sum(axis**2 for axis in np.meshgrid(*axes, indexing="ij")))
    return kernel / kernel.sum()


def airy(cutoff):
    """The PSF of a round pupil that passes nothing beyond `cutoff` cycles per pixel."""
    f = np.fft.fftfreq(128)
    kernel = np.abs(np.fft.fftshift(np.fft.ifft2(np.hypot(f[:, None], f) < cutoff / 2))) ** 2
    return kernel[40:89, 40:89] / kernel[40:89, 40:89].sum()


def blur(scene, psf, mode="same"):
    return signal.fftconvolve(scene, psf, mode).clip(0)


def stars(shape, count, flux, seed=0):
    rng = np.random.default_rng(seed)
    scene = np.zeros(shape)
    scene[tuple(rng.integers(0, n, count) for n in shape)] = flux * 10 ** rng.uniform(-1, 0, count)
    return scene


def clouds(shape, peak, seed=0):
    """Patches with sharp edges that fill the field, between 0 and `peak`."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 4)
    field = np.round(4 * field / field.std())
    return peak * (field - field.min()) / np.ptp(field)


def record(photons, gain=1.0, offset=0.0, read_noise=0.0, seed=1):
    rng = np.random.default_rng(seed)
    return (rng.poisson(photons) + rng.normal(0, read_noise, photons.shape)) / gain + offset
