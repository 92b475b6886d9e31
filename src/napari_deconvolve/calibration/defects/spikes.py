"""Hot and dead pixels and cosmic rays: pixels that are too sharp in some direction of a plane."""

from __future__ import annotations

import math

import numpy as np

from ...model.slabs import cut
from .sharpness import NARROWEST, REACH, Sigma, bumps, core_sigma, roughness, too_sharp

_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1))
_THRESHOLD = 7.0  # σ over both neighbours: noise does this once in 10⁸ pixels
_BESIDE_A_SPIKE = 3.5
_ROUNDS = 4
_BATCH = 1 << 17


def find_spikes(
    planes: np.ndarray, psf: np.ndarray | None, sigma: Sigma
) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat indices of the pixels that are too bright, and of those too dark.

    `planes` has the shape (planes, rows, columns), and NaN where it is not to be trusted.
    """
    search = _Search(planes, psf, sigma)
    suspects = search.suspects()
    hot, levels = search.sharp(suspects, 1, _THRESHOLD)
    stars = search.like_stars(hot)
    if np.count_nonzero(stars) > max(2, 0.2 * len(hot)):  # The PSF is wider than the stars.
        search.widths = [
            min(w, NARROWEST / math.hypot(*s)) for w, s in zip(search.widths, _STEPS, strict=True)
        ]
        hot, levels = search.sharp(suspects, 1, _THRESHOLD)
        stars = search.like_stars(hot)
    hot = search.grow(hot[~stars], levels[~stars], 1)
    dead = search.grow(*search.sharp(np.setdiff1d(suspects, hot), -1, _THRESHOLD), -1)
    return search.unpadded(hot), search.unpadded(dead)


class _Search:
    """The planes with a margin of NaN, in which flaws are mended as they are found."""

    def __init__(self, planes: np.ndarray, psf: np.ndarray | None, sigma: Sigma) -> None:
        self._shape, self._sigma = planes.shape, sigma
        margins = [(0, 0), *((REACH, REACH) if n > 1 else (0, 0) for n in planes.shape[1:])]
        self._margins = [before for before, _ in margins]
        self._padded = np.pad(planes, margins, constant_values=np.nan)
        self._pixels = self._padded.reshape(-1)
        self._top = np.nanmax(self._pixels)
        columns = self._padded.shape[2]
        # A stride of 0 stands for a direction that a single row or column does not have.
        self._strides = [
            (y * columns + x)
            * all(n > 1 or not s for n, s in zip(planes.shape[1:], (y, x), strict=True))
            for y, x in _STEPS
        ]
        self.widths = [core_sigma(psf, step) for step in _STEPS]

    def unpadded(self, indices: np.ndarray) -> np.ndarray:
        places = np.unravel_index(indices, self._padded.shape)
        return np.ravel_multi_index(
            [p - m for p, m in zip(places, self._margins, strict=True)], self._shape
        )

    def suspects(self) -> np.ndarray:
        """The few pixels that are worth a closer look. This is the only pass over all of them."""
        rows = self._padded.reshape(-1, self._padded.shape[2])
        found = []
        for part in cut(len(rows), _BATCH // rows.shape[1] + 8):
            first = max(part.start - 2, 0)
            block, own = rows[first : part.stop + 2], slice(part.start - first, part.stop - first)
            rough = np.abs(roughness(block[own], 1))
            if self._strides[1]:
                np.fmax(rough, np.abs(roughness(block, 0)[own]), out=rough)
            found.append(np.flatnonzero(rough > 4 * self._sigma(block[own] - rough / 2)))
            found[-1] += part.start * rows.shape[1]
        return np.concatenate(found)

    def sharp(
        self, indices: np.ndarray, sign: int, threshold: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of the pixels that are too sharp a peak, or a dip, and their neighbours' level."""
        levels = np.full(len(indices), np.inf, self._pixels.dtype)
        for part in cut(len(indices), _BATCH):
            for stride, width in zip(self._strides, self.widths, strict=True):
                profiles = sign * self._profiles(indices[part], stride)
                clipped = profiles[REACH] >= self._top  # A flat top is no sign of a flaw.
                for bump in bumps(profiles):
                    noise = self._sigma(sign * (bump.beside + bump.excess / 2))
                    found = too_sharp(bump, noise, width, threshold)
                    if bump.width > 1 and sign > 0:
                        run = profiles[bump.start : bump.start + bump.width]
                        found &= ~(clipped & (run.min(axis=0) >= self._top))
                    np.minimum(levels[part], bump.beside, out=levels[part], where=found)
        found = np.isfinite(levels)
        return indices[found], sign * levels[found]

    def like_stars(self, indices: np.ndarray) -> np.ndarray:
        """Whether each peak has the faint, steep wings of an undersampled star on both axes."""
        stars = np.ones(len(indices), bool)
        for stride in filter(None, self._strides[:2]):
            winged = np.zeros(len(indices), bool)
            for bump in bumps(self._profiles(indices, stride)):
                least = np.maximum(3 * self._sigma(bump.beside), 0.03 * bump.excess)
                steep = np.abs(bump.far - bump.near) < 0.25 * bump.near + self._sigma(bump.beside)
                winged |= (bump.excess > bump.near) & (bump.near > least) & steep
            stars &= winged
        return stars

    def grow(self, indices: np.ndarray, levels: np.ndarray, sign: int) -> np.ndarray:
        """Mend these pixels, and add the neighbours that then stand out: a track's faint edge."""
        found = indices
        around = np.array([way * stride for stride in self._strides for way in (1, -1)])
        for _ in range(_ROUNDS):
            self._pixels[indices] = levels
            near = np.setdiff1d(indices[:, None] + around, found)
            near = near[~np.isnan(self._pixels[near])]
            indices, levels = self.sharp(near, sign, _BESIDE_A_SPIKE)
            found = np.concatenate([found, indices])
        return found

    def _profiles(self, indices: np.ndarray, stride: int) -> np.ndarray:
        return self._pixels[indices + stride * np.arange(-REACH, REACH + 1)[:, None]]
