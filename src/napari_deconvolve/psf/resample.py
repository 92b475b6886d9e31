"""A PSF on pixels of another size."""

from collections.abc import Sequence

import numpy as np
import scipy

from .checks import check_size


def resample(
    psf: np.ndarray, centre: Sequence[float], zoom: Sequence[float]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """Share the flux among pixels `zoom` times as large, one of them centred on `centre`.

    The cumulative flux is interpolated by a monotone cubic and differenced at the new pixel
    edges, which keeps the sum and makes no pixel negative. Returns the array and the index of
    the pixel at `centre`.
    """
    before = np.ceil((np.add(centre, 0.5)) / zoom - 0.5 - 1e-9)
    after = np.ceil((np.subtract(psf.shape, centre) - 0.5) / zoom - 0.5 - 1e-9)
    check_size(before + after + 1, "Check that psf_spacing and spacing have the same units.")
    # Axes that shrink go first, so that no array on the way is larger than the last.
    for axis in np.argsort(zoom)[::-1]:
        old_edges = np.arange(psf.shape[axis] + 1) - 0.5
        steps = np.arange(-before[axis], after[axis] + 2) - 0.5
        edges = np.clip(centre[axis] + steps * zoom[axis], old_edges[0], old_edges[-1])
        flux = np.insert(np.cumsum(psf, axis=axis), 0, 0, axis=axis)
        with np.errstate(over="ignore"):  # The harmonic mean of vanishing slopes is rightly 0.
            curve = scipy.interpolate.PchipInterpolator(old_edges, flux, axis=axis)
        psf = np.maximum(np.diff(curve(edges), axis=axis), 0)
    return psf, tuple(int(i) for i in before)
