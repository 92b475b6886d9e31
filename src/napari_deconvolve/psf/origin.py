"""Where a PSF's core lies."""

import numpy as np
import scipy


def peak_index(array: np.ndarray) -> tuple[int, ...]:
    """The index of the largest value."""
    return tuple(int(i) for i in np.unravel_index(array.argmax(), array.shape))


def line_through(array: np.ndarray, index: tuple[int, ...], axis: int) -> np.ndarray:
    """The values along one axis through `index`."""
    return np.moveaxis(array, axis, -1)[index[:axis] + index[axis + 1 :]]


def lit_box(psf: np.ndarray) -> tuple[slice, ...]:
    """The smallest box that holds every positive pixel."""
    return scipy.ndimage.find_objects((psf > 0).astype(np.uint8))[0]


def core_centre(psf: np.ndarray) -> np.ndarray | None:
    """The position of the peak to a fraction of a pixel, or None without one clear core."""
    box = lit_box(psf)
    lit = psf[box] / psf.max()
    if not _has_core(lit.squeeze()):
        return None
    # The centroid of the summit is steadier than the top pixel of a wide, noisy or even core.
    summit = np.maximum(lit - 0.9, 0)
    return np.array(scipy.ndimage.center_of_mass(summit)) + [side.start for side in box]


def wrapped_axes(psf: np.ndarray) -> tuple[int, ...]:
    """The axes along which a core in the corner continues at the far end, as an FFT stores it."""
    peak = peak_index(psf)
    if any(1 < i < n - 1 for i, n in zip(peak, psf.shape, strict=True)):
        return ()
    axes = []
    for axis, n in enumerate(psf.shape):
        line = line_through(psf, peak, axis)
        if n >= 4 and peak[axis] != n // 2 and min(line[0], line[-1]) > line[n // 2]:
            axes.append(axis)
    if not axes:
        return ()
    above_floor = np.maximum(np.fft.fftshift(psf, axes) - np.percentile(psf, 10), 0)
    return tuple(axes) if above_floor.any() and core_centre(above_floor) is not None else ()


def _has_core(psf: np.ndarray) -> bool:
    """Whether a PSF of peak 1 is one smooth hill, or one bright spot on faint wings."""
    if psf.size == 1:
        return True
    peak = peak_index(psf)
    inner = (slice(1, -1),) * psf.ndim
    if psf[inner].max(initial=0) == 1 and psf.min() < 0.9 and _has_no_dip(psf):
        return True

    bright = psf > 0.5
    labels, _ = scipy.ndimage.label(bright, np.ones((3,) * psf.ndim))
    core = labels == labels[peak]
    rivals = psf[bright & ~core]
    if rivals.max(initial=0) > 0.8 or rivals.size > 0.3 * core.sum():
        return False
    rim = ~core
    rim[inner] = False
    if bright.mean() > 0.55**psf.ndim or not rim.any() or np.median(psf[rim]) > 0.1:
        return False
    # A chance spike of a random PSF has no more light around it than any other pixel.
    near = scipy.ndimage.binary_dilation(core) & ~core
    far = psf[~near & ~core]
    shoulder = far.size > 0 and np.median(psf[near]) > np.percentile(far, 85)
    return bool(shoulder or psf[core].sum() > 0.6 * psf.sum())


def _has_no_dip(psf: np.ndarray) -> bool:
    """Whether no line along any axis falls and then rises again."""
    for axis in range(psf.ndim):
        slope = np.diff(psf, axis=axis)
        if (np.logical_or.accumulate(slope < -1e-6, axis=axis) & (slope > 1e-6)).any():
            return False
    return True
