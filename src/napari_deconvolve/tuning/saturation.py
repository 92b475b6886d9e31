"""Find the level at which a detector clipped: many pixels share the image's highest value."""

from __future__ import annotations

import numpy as np

from .noise_level import NoiseLevel

_CEILINGS = {2**bits - 1 for bits in (8, 10, 11, 12, 14, 15, 16)}


def find_saturation(
    image: np.ndarray, valid: np.ndarray | None, noise: NoiseLevel | None
) -> tuple[float, int] | None:
    """Return the saturation level and the number of pixels at it, or None."""
    values = image if valid is None else image[valid]
    if values.size < 16:
        return None
    top = values.max()
    clipped = values == top
    count = int(np.count_nonzero(clipped))
    if count == values.size or (count == 1 and float(top) != 2**16 - 1):
        return None

    rest = values[~clipped]
    levels, counts = np.unique(rest[:: max(rest.size // 65_536, 1)], return_counts=True)
    if len(levels) < 8:  # a drawing, or a few photons
        return None
    span = float(top) - float(levels[0])
    if noise is None or noise.upper_bound or noise.floor < (1e-6 * span) ** 2:
        found = _has_sharp_plateau(image == top, count, rest, float(top), span)
    else:
        # Noise breaks ties, unless the values are whole numbers that lie close together.
        whole = bool(np.all(levels == np.round(levels)))
        fewest = 1 if float(top) in _CEILINGS else 4 if whole else 2
        piled_up = count >= 2 * counts[-3:].mean() * max(rest.size // 65_536, 1)
        if not piled_up:  # a sample misses rare values, so count them all
            near = rest[rest >= levels[-1]]
            piled_up = count >= 2 * np.unique(near, return_counts=True)[1][-3:].mean()
        found = count >= fewest and (piled_up or count == 1)
    return (float(top), count) if found else None


def _has_sharp_plateau(
    clipped: np.ndarray, count: int, rest: np.ndarray, top: float, span: float
) -> bool:
    """Without noise, a symmetric peak has ties too, and a blurred plateau is approached gently."""
    inner = clipped
    for axis in np.flatnonzero(np.array(clipped.shape) > 2):
        inner = inner & np.roll(clipped, 1, axis) & np.roll(clipped, -1, axis)
    gentle = np.count_nonzero(rest > top - 0.005 * span)
    return bool(inner.any()) and gentle < 0.1 * count and len(np.unique(rest[:65_536])) > 32
