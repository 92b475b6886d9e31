"""The camera's pedestal and noise in a measured PSF."""

import numpy as np
import scipy

from .origin import peak_index

# Diffraction and Moffat wings fall by 30% or more between the two zones that are compared.
_FLAT = 0.15


def robust_sigma(values: np.ndarray) -> float:
    """The standard deviation from the median absolute deviation."""
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def find_pedestal(psf: np.ndarray, *, counts: bool) -> float:
    """The flat level under a PSF, or 0 where its rim is the PSF's own falling wing.

    A stack is judged in its focal plane, since defocused light fills the others evenly.
    `counts` says that the values are whole numbers, and so come from a camera.
    """
    plane = _focal_plane(psf)
    if plane.ndim == 0 or min(plane.shape) < 7 or plane.size < 25:
        return 0.0
    outer, inner = _zones(plane)
    level = float(np.median(plane[outer]))
    spread = robust_sigma(plane[outer])
    height = plane.max() - level
    if abs(level) * psf.size < 0.01 * np.abs(psf).sum() or height <= 6 * spread:
        return 0.0
    if np.percentile(plane, 5) < level - 4 * spread - _FLAT * abs(level):
        return 0.0

    # Noise differs between opposite pixels; the rings of a model do not.
    mirrored = np.roll(np.flip(plane), 1 - np.array(plane.shape) % 2, range(plane.ndim))
    noise = min(spread, float(np.std((plane - mirrored)[outer])) / np.sqrt(2))
    speckled = spread > 0.35 * level and not counts and psf.min() >= 0
    if speckled or spread > _FLAT * abs(level) + 2 * noise:
        return 0.0
    rise = abs(np.median(plane[inner]) - level)
    chance = 4 * noise / np.sqrt(outer.sum())
    if rise > min(_FLAT * abs(level), 0.05 * height) + chance:
        return 0.0
    return level


def rim_noise(psf: np.ndarray) -> float:
    """The scatter of the pixels far from the core."""
    plane = _focal_plane(psf)
    if plane.size < 7:
        return 0.0
    rim = plane[_zones(plane)[0]]
    return robust_sigma(rim) or float(np.std(rim))


def without_noise(psf: np.ndarray, noise: float) -> np.ndarray:
    """A non-negative PSF whose faint wings are averaged until significant, or else zero.

    Merely clipping would turn noise into a new pedestal of 0.4 standard deviations, which
    over a large array outweighs the core.
    """
    settled = psf > 4 * noise
    result = np.where(settled, psf, 0.0)
    for width in (3, 5, 9):
        size = [min(width, n) for n in psf.shape]
        share = scipy.ndimage.uniform_filter((~settled).astype(float), size, mode="constant")
        total = scipy.ndimage.uniform_filter(np.where(settled, 0.0, psf), size, mode="constant")
        share = np.maximum(share, 1 / np.prod(size))
        mean = total / share
        found = ~settled & (mean > 4 * noise / np.sqrt(share * np.prod(size)))
        result[found] = mean[found]
        settled |= found
    # Specks apart from the core are outliers of the noise.
    labels, _ = scipy.ndimage.label(scipy.ndimage.maximum_filter(settled, 3))
    result[(labels != labels[peak_index(psf)]) & (psf < 6 * noise)] = 0
    return result if result.any() else np.maximum(psf, 0)


def _focal_plane(psf: np.ndarray) -> np.ndarray:
    psf = psf.squeeze()
    return psf[peak_index(psf)[0]] if psf.ndim == 3 else psf


def _zones(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pixels farthest from the peak, and a ring about a third nearer."""
    grids = np.indices(plane.shape, sparse=True)
    axes = zip(grids, peak_index(plane), plane.shape, strict=True)
    radius = np.asarray(sum(((grid - i) / n) ** 2 for grid, i, n in axes))
    low, high, far = np.percentile(radius, [45, 70, 85], method="lower")
    return radius >= far, (radius >= low) & (radius <= high)
