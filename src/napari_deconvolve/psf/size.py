"""How wide a PSF is, and whether its pixels are fine enough."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from ..errors import InputError
from ..notes import Note
from .checks import PerAxis, per_axis, real_array
from .origin import line_through, peak_index


def widths(psf: Any, *, spacing: PerAxis | None = None) -> tuple[float, ...]:
    """The full width at half maximum along each axis, through the brightest pixel.

    Parameters
    ----------
    psf : array_like
        A PSF, or a cut-out of one star or bead, without background.
    spacing : float or sequence of float, optional
        The pixel size. Without it the widths are in pixels.

    Returns
    -------
    tuple of float
        From a cubic spline; NaN along an axis where the PSF does not fall to half on both sides.

    Examples
    --------
    >>> from napari_deconvolve.psf import gaussian
    >>> [round(width, 1) for width in widths(gaussian(fwhm=(6, 4)), spacing=0.1)]
    [0.6, 0.4]
    """
    array = real_array("PSF", psf)
    if not np.isfinite(array).all() or array.max() <= 0:
        raise InputError("The PSF has no width: it must be finite, with a positive peak.")
    pixel = per_axis("spacing", 1 if spacing is None else spacing, array.ndim)
    peak = peak_index(array)
    lines = (line_through(array, peak, axis) for axis in range(array.ndim))
    return tuple(_width(line) * step for line, step in zip(lines, pixel, strict=True))


def undersampling(psf: Any) -> Note | None:
    """A warning if the core of a PSF spans under two pixels, as Nyquist sampling would give.

    Parameters
    ----------
    psf : array_like
        A PSF on the image's pixels.

    Returns
    -------
    str or None
        A sentence that names the axes concerned, or None if there are none.

    Examples
    --------
    >>> from napari_deconvolve.psf import gaussian
    >>> undersampling(gaussian(fwhm=3)) is None
    True
    """
    found = widths(psf)
    names = "zyx"[-len(found) :]
    narrow = [f"{w:.1f} in {name}" for name, w in zip(names, found, strict=False) if w < 1.95]
    if not narrow:
        return None
    return Note(
        "psf-undersampled",
        f"Undersampled: the PSF should be 2 pixels wide but is {', '.join(narrow)}. "
        "Deconvolution will remove haze but add little detail there.",
    )


def within_one_pixel(kernel: np.ndarray) -> bool:
    """Whether most of the light of the focal plane falls on one pixel."""
    plane = kernel[peak_index(kernel)[0]] if kernel.ndim == 3 else kernel
    return bool(plane.max() > 0.8 * plane.sum())


def cut_short(kernel: np.ndarray, frame_shape: Sequence[int]) -> Note | None:
    """A warning if a PSF ends where it is still bright, although the frame goes on."""
    if kernel.ndim == 3 and 2 < len(kernel) < 0.9 * frame_shape[0]:
        flux, tops = kernel.sum(axis=(1, 2)), kernel.max(axis=(1, 2))
        if min(flux[0], flux[-1]) > 0.4 * flux.max() and max(tops[0], tops[-1]) < 0.3 * tops.max():
            text = (
                f"The PSF has {len(kernel)} planes and is still bright at its ends, so it misses "
                f"much of the haze in a stack of {frame_shape[0]}, which leaves ghost sheets. Give "
                f"one of {2 * frame_shape[0] - 1} planes, or use a model of the optics."
            )
            return Note("psf-cut-short", text, warning=True)
    peak = peak_index(kernel)
    for axis, (size, length) in enumerate(zip(kernel.shape, frame_shape, strict=True)):
        line = line_through(kernel, peak, axis) / kernel.max()
        # The flat PSFs of motion and defocus end abruptly by right.
        falls = size > 4 and (np.diff(line[: peak[axis] + 1]) > 0).all() and line[-1] < line[-2]
        if falls and size < length and 0.1 < (edge := min(line[0], line[-1])) < 0.8:
            text = (
                f"The PSF is cut off where it still has {edge:.0%} of its peak, which causes "
                "rings. Give a larger one."
            )
            return Note("psf-cut-short", text, warning=True)
    return None


def _width(line: np.ndarray) -> float:
    if line.size < 3:
        return float("nan")
    top = int(line.argmax())
    curve = scipy.interpolate.CubicSpline(np.arange(line.size), line / line[top])
    summit = curve(np.clip(top + np.linspace(-0.5, 0.5, 21), 0, line.size - 1)).max()
    crossings = curve.solve(summit / 2, extrapolate=False)
    left, right = crossings[crossings < top], crossings[crossings > top]
    return float(right.min() - left.max()) if left.size and right.size else float("nan")
