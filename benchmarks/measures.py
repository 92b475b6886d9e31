"""Measures of a deconvolved image that its squared error does not show."""

import numpy as np
from scipy import ndimage


def distances(shape, position):
    """Return each pixel's distance from a position."""
    axes = np.indices(shape, sparse=True)
    return np.sqrt(sum((axis - p) ** 2 for axis, p in zip(axes, position, strict=True)))


def brightest_peaks(image, count):
    """Return the pixels of the highest peaks above their surroundings, clear of the edges."""
    image = np.nan_to_num(image)
    soft = ndimage.gaussian_filter(image, 0.8)
    height = soft - ndimage.gaussian_filter(image, 5)
    peaks = np.argwhere(height == ndimage.maximum_filter(height, 11))
    peaks = peaks[((peaks >= 10) & (peaks < np.subtract(image.shape, 10)))[:, -2:].all(axis=1)]
    return peaks[np.argsort(-height[tuple(peaks.T)])[:count]]


def ring_depths(image, positions, before):
    """Return how far the darkest one-pixel ring of radius 2 to 10 lies below the local level.

    The level is the input's median 10 to 16 pixels away, and the depth is a share of it.
    """
    depths = []
    for position in positions:
        radius = np.rint(distances(image.shape, position))
        level = np.nanmedian(before[(radius >= 10) & (radius <= 16)])
        depths.append(1 - min(image[radius == r].mean() for r in range(2, 11)) / level)
    return np.maximum(depths, 0)


def true_ring_depths(image, positions, level):
    """As `ring_depths`, against the true extended light on each ring."""
    depths = []
    for position in positions:
        radius = np.rint(distances(image.shape, position))
        rings = [radius == r for r in range(2, 11)]
        depths.append(1 - min(image[ring].mean() / level[ring].mean() for ring in rings))
    return np.maximum(depths, 0)


def faint_noise(image, before):
    """Return the robust scatter from pixel to pixel, where the input is in its fainter half."""
    level = ndimage.uniform_filter(np.nan_to_num(before), 5)
    detail = image - ndimage.uniform_filter(np.nan_to_num(image), 3)
    return 1.48 * np.nanmedian(np.abs(detail[(level <= np.median(level)) & (level != 0)]))
