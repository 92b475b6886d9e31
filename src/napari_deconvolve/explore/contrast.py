"""Contrast limits that show an estimate well, whatever its units."""

from typing import Any

import numpy as np

SAMPLE_PIXELS = 200_000

Limits = tuple[float, float, float]


def value_range(data: Any) -> Limits:
    """Return the least value, a good upper contrast limit and the greatest value of an array."""
    values = np.asarray(data).ravel()
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    if not np.isfinite(high - low):
        return value_range(values[np.isfinite(values)])
    if high <= low:  # a constant image shows mid-grey
        width = abs(high) or 1.0
        return low - width, high + width, high + width
    # Deconvolution piles light into a few pixels, which must not turn the rest black.
    bright = float(np.quantile(values[:: values.size // SAMPLE_PIXELS | 1].astype(float), 0.9995))
    return low, max(bright, low + 0.2 * (high - low)), high
