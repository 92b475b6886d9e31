"""Cutting a frame into tiles, each with a margin of real neighbouring pixels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..psf.prepare import PreparedPsf
from ..settings import Settings
from .layout import Region

_ASSUMED_ITERATIONS = 50


class Tile(NamedTuple):
    """The `core` of a frame that is kept, and the `window` round it that is deconvolved."""

    core: Region
    window: Region

    @property
    def inner(self) -> Region:
        """The core, counted from the window's corner."""
        pairs = zip(self.core, self.window, strict=True)
        return tuple(slice(c.start - w.start, c.stop - w.start) for c, w in pairs)


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def overlap(psfs: Sequence[PreparedPsf], settings: Settings) -> tuple[int, ...]:
    """The margin on each axis past which a tile's edge no longer shows.

    One iteration carries the edge's error as far as the PSF reaches. Further ones spread it
    like diffusion, a width of the PSF's core at a time.
    """
    iterations = settings.iterations or _ASSUMED_ITERATIONS
    plain = settings.method in ("rl", "isra") and not settings.acceleration
    worth = iterations if plain else iterations + iterations**2 / 8
    spread = 2 + 1.5 * math.log(1 + worth)
    margins = []
    for axis in range(psfs[0].kernel.ndim):
        margin = max(_reach(psf, axis, 0.99) + spread * _reach(psf, axis, 0.5) for psf in psfs)
        margins.append(math.ceil(margin + 2 * (settings.smooth or 0) + 4 * bool(settings.penalty)))
    return tuple(margins)


def _reach(psf: PreparedPsf, axis: int, share: float) -> float:
    """The distance from the origin, along one axis, within which a share of the light falls."""
    profile = psf.kernel.sum(axis=tuple(set(range(psf.kernel.ndim)) - {axis}))
    within = np.cumsum(np.bincount(np.abs(np.arange(profile.size) - psf.origin[axis]), profile))
    return float(np.interp(share, [0, *within], [0, *(np.arange(within.size) + 0.5)]))


def window_shape(
    shape: Sequence[int], tile: Sequence[int], margins: Sequence[int], periodic: bool
) -> tuple[int, ...]:
    """The one shape that all windows have, so that they can share a blur operator."""
    lengths = []
    for n, core, margin in zip(shape, tile, margins, strict=True):
        sides = 2 if periodic else min(math.ceil(n / core) - 1, 2)
        length = core + sides * margin
        lengths.append(length if periodic else min(length, n))
    return tuple(lengths)


def surround(core: Region, shape: Sequence[int], window: Sequence[int], periodic: bool) -> Tile:
    """Centre a window on the core. It moves inwards at an edge, unless the frame wraps round."""
    parts = []
    for part, n, length in zip(core, shape, window, strict=True):
        start = (part.start + part.stop - length) // 2
        start = start if periodic else min(max(start, 0), n - length)
        parts.append(slice(start, start + length))
    return Tile(core, tuple(parts))


def cores(shape: Sequence[int], tile: Sequence[int]) -> list[Region]:
    """Regions of at most the shape `tile` that cover a frame without overlap."""
    cuts = (
        [slice(start, min(start + step, n)) for start in range(0, n, step)]
        for n, step in zip(shape, tile, strict=True)
    )
    return list(itertools.product(*cuts))


def shrunk(shape: Sequence[int], pixels: int) -> tuple[int, ...]:
    """The shape, with its longest edges cut back until it has at most that many pixels."""
    lengths = list(shape)
    while math.prod(lengths) > max(pixels, 1):
        longest = int(np.argmax(lengths))
        lengths[longest] = lengths[longest] * 15 // 16
    return tuple(lengths)
