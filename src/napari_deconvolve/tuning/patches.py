"""Small patches of an image, split into components that the PSF passes more or less well.

The components are products of discrete orthogonal polynomials. They are orthonormal, so white
noise has the same power in each, while a blurred object has almost none in those of high degree.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

_SIDES = (8, 4, 2)  # smaller patches fit between scattered bad pixels
_ENOUGH_PATCHES = 200


@dataclass(frozen=True)
class Patches:
    """A sample of patches. Components run from the one that the PSF passes least to the most."""

    pixels: np.ndarray  # (patches, pixels)
    basis: np.ndarray  # (pixels, components); the constant one is left out
    transfer: np.ndarray  # (components,): the share of a white object's power that each keeps
    smoothness: np.ndarray  # (components, axes): each one's correlation between neighbours
    overlap: float  # how many patches hold the same information

    def below(self, level: float) -> Patches:
        """Only the patches whose pixels are all below `level`."""
        return replace(self, pixels=self.pixels[self.pixels.max(axis=1) < level])


def sample_patches(
    image: np.ndarray, psf: np.ndarray | None, valid: np.ndarray | None, *, most: int
) -> Patches | None:
    """Cut at most `most` evenly spread patches without a bad pixel; None if there are none."""
    best = None
    for side in _SIDES:
        shape = _patch_shape(image.shape, side)
        if math.prod(shape) < 4:
            break
        corners, overlap = _corners(image.shape, shape, most)
        pixels = _cut(image, shape, corners).astype(np.float64)
        good = np.isfinite(pixels)
        if valid is not None:
            good &= _cut(valid, shape, corners)
        clean = pixels[good.all(axis=1)]
        if len(clean) and (best is None or clean.size > best[0].size):
            best = clean, shape, overlap
        if len(clean) >= _ENOUGH_PATCHES or clean.size >= 0.15 * good.sum() > 0:
            break
    if best is None:
        return None
    clean, shape, overlap = best
    basis, smoothness = _components(shape)
    transfer = _transfer(psf, shape)
    # Where the PSF makes no difference, the finest components hold the least of a real object.
    fineness = (1 - smoothness).sum(axis=1)
    order = 1 + np.argsort(transfer[1:] / fineness[1:], kind="stable")
    return Patches(clean, basis[:, order], transfer[order], smoothness[order], overlap)


def _patch_shape(shape: tuple[int, ...], side: int) -> tuple[int, ...]:
    """`side` pixels along the last two axes, and up to 2 side² in all."""
    sides: list[int] = []
    longest = 2 * side if sum(n > 1 for n in shape) == 1 else side
    for n in reversed(shape):
        sides.insert(0, min(n, longest, 2 * side**2 // math.prod(sides)))
    return tuple(sides)


def _corners(
    shape: tuple[int, ...], patch: tuple[int, ...], most: int
) -> tuple[tuple[np.ndarray, ...], float]:
    """An even grid of patches that overlap by half at most."""
    counts = [(n - p) // max(p // 2, 1) + 1 for n, p in zip(shape, patch, strict=True)]
    while math.prod(counts) > most:
        longest = int(np.argmax(counts))
        counts[longest] = int(counts[longest] * 0.97)
    starts = [
        np.linspace(0, n - p, count).round().astype(np.intp)
        for n, p, count in zip(shape, patch, counts, strict=True)
    ]
    covered = math.prod(counts) * math.prod(patch) / math.prod(shape)
    return np.ix_(*starts), max(covered, 1.0)


def _cut(array: np.ndarray, patch: tuple[int, ...], corners: tuple[np.ndarray, ...]) -> np.ndarray:
    return sliding_window_view(array, patch)[corners].reshape(-1, math.prod(patch))


@lru_cache
def _polynomials(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal polynomials on n points as columns, and their autocorrelations as rows."""
    basis, _ = np.linalg.qr(np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, n), n - 1))
    return basis, np.array([np.correlate(column, column, "full") for column in basis.T])


@lru_cache
def _components(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    basis = reduce(np.kron, [_polynomials(n)[0] for n in shape])
    neighbour = [_polynomials(n)[1][:, n] if n > 1 else np.zeros(1) for n in shape]
    return basis, np.stack(np.meshgrid(*neighbour, indexing="ij"), -1).reshape(-1, len(shape))


def _transfer(psf: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """‖component ∗ psf‖² for each component, as a weighted sum of the PSF's power spectrum."""
    if psf is None:  # a well-sampled core, two pixels wide
        psf = reduce(np.multiply.outer, [np.array([1.0, 2.0, 1.0])] * len(shape))
    psf = _core(np.asarray(psf, dtype=np.float64))
    grid = [fft.next_fast_len(n + p - 1, real=True) for n, p in zip(psf.shape, shape, strict=True)]
    power = np.abs(fft.rfftn(psf / np.abs(psf).max(), grid)) ** 2
    power[..., 1 : (grid[-1] + 1) // 2] *= 2  # the half that a real transform leaves out
    for p, n in zip(shape, grid, strict=True):
        response = np.abs(fft.fft(_polynomials(p)[0], n, axis=0)) ** 2
        power = np.tensordot(power, response[: len(power)], axes=(0, 0))
    return power.ravel() / power.max()


def _core(psf: np.ndarray, half: int = 24) -> np.ndarray:
    """The part around the peak of a large PSF, faded out so that the cut adds no sharp edge."""
    peak = np.unravel_index(np.argmax(psf), psf.shape)
    for axis, centre in enumerate(peak):
        if psf.shape[axis] > 2 * half + 1:
            index = np.arange(max(centre - half, 0), min(centre + half + 1, psf.shape[axis]))
            fade = np.cos(np.pi / 2 * (index - centre) / (half + 1)) ** 2
            psf = np.moveaxis(np.moveaxis(psf.take(index, axis), axis, -1) * fade, -1, axis)
    return psf
