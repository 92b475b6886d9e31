"""A microscope scene."""

import numpy as np
import scipy

from ..psf import widefield
from ..psf.checks import number
from .scene import Sample, blur_and_crop, count_photons

_SPACING = (0.25, 0.1, 0.1)


def cell(
    *,
    shape: tuple[int, int, int] = (32, 128, 128),
    peak: float = 2000.0,
    background: float = 20.0,
    reach: tuple[int, int, int] | None = None,
    seed: int = 0,
) -> Sample:
    """A cell with a nucleus, filaments and vesicles under a widefield microscope.

    The objective has NA 1.2 in water, at 520 nm. The cell scales with `shape` and extends
    past the field, so light enters from outside. The blurred image peaks at `peak` photons
    above the background. The PSF is cut off `reach` voxels from its centre.
    """
    rng = np.random.default_rng(seed)
    margin = np.array(reach or np.minimum(np.array(shape) // 2, (15, 31, 31)))
    psf = widefield(
        na=1.2, wavelength=0.52, immersion_index=1.33, spacing=_SPACING, shape=list(2 * margin + 1)
    )
    size = shape + 2 * margin
    middle, half = size // 2, np.array(shape) / 2
    scene = _nucleus(size, middle, half * (0.45, 0.36, 0.44), rng)
    for points, brightness, width in (
        (_filaments(middle, half, rng), 4.0, 0.6),
        (_vesicles(middle, half, rng), 110.0, 1.0),
    ):
        counts, _ = np.histogramdd(points + 0.5, bins=size, range=[(0, n) for n in size])
        sigma = (0.5 * width, width, width)
        scene += brightness * scipy.ndimage.gaussian_filter(counts.astype(np.float32), sigma)
    blurred, truth = blur_and_crop(scene, psf)
    scale = np.float32(number("peak", peak) / blurred.max())
    image = count_photons(blurred * scale + background, rng)
    optics = {"na": 1.2, "immersion_index": 1.33, "wavelength": (0.52,)}
    return Sample("Cell", image, psf, truth * scale, _SPACING, "um", background, optics)


def _nucleus(
    size: np.ndarray, middle: np.ndarray, radii: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A bright envelope round mottled chromatin."""
    axes = zip(np.indices(tuple(size), sparse=True), middle, radii, strict=True)
    radius = np.sqrt(sum((((grid - i) / r) ** 2).astype(np.float32) for grid, i, r in axes))
    envelope = np.exp(-np.minimum(((radius - 1) * radii[1] / 1.3) ** 2, 50))
    mottle = scipy.ndimage.gaussian_filter(rng.standard_normal(size, np.float32), (1, 2.5, 2.5))
    chromatin = (radius < 0.95) * np.clip(mottle / mottle.std(), 0, 2)
    return (3.0 * envelope + 1.2 * chromatin).astype(np.float32)


def _filaments(middle: np.ndarray, half: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points half a pixel apart on curves that wander outwards from the nucleus."""
    steps = int(3 * half[1:].max()) + 2
    curves = []
    for start in rng.uniform(0, 2 * np.pi, max(4, int(half[1:].mean() * 0.7))):
        bend = scipy.ndimage.gaussian_filter1d(rng.normal(0, 0.06, steps), 12)
        heading = start + rng.normal(0, 0.5) + np.cumsum(bend)
        y = 0.42 * half[1] * np.sin(start) + np.cumsum(np.sin(heading)) / 2
        x = 0.50 * half[2] * np.cos(start) + np.cumsum(np.cos(heading)) / 2
        z = np.linspace(rng.normal(0, 0.05), rng.normal(0, 0.2), steps) * half[0]
        curves.append(middle + np.column_stack([z, y, x]))
    return np.concatenate(curves)


def _vesicles(middle: np.ndarray, half: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points scattered through the cytoplasm, inside the field and beyond it."""
    points = rng.uniform(-1, 1, (max(8, int(half.prod() / 250)), 3)) * (1.1, 1.3, 1.3)
    return middle + points[np.linalg.norm(points, axis=1) > 0.55] * half
