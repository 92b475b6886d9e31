"""Fitting a job to the memory and the cores: whole frames or tiles, and how many at once."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from ..data.arrays import chunk_bytes
from ..data.layout import Region
from ..errors import InputError
from ..limits import MAX_PIECES
from ..notes import Note
from ..settings import Settings
from . import tiles
from .memory import LEAST_FIRM_BUDGET, Footprint, format_memory, usable
from .plan import Plan
from .tiles import Tile

_CHUNKS_IN_FLIGHT = 4
_SMALLEST_TILE = 8
# Overlap may multiply the work by this much before it is narrowed, step by step.
_TOLERATED_WORK, _MOST_WORK = 12, 100
_NARROWINGS = (1, 0.75, 0.5, 0.35, 0.25)
# What n threads gain on one piece is about n to this power; on n pieces they gain n.
_THREAD_SCALING = 0.75


@dataclass(frozen=True)
class Resources:
    """The bytes and cores at a job's disposal. On a cluster they are one worker thread's."""

    budget: int
    cores: int


@dataclass(frozen=True)
class Tiling:
    """How a job is cut up. Sizes are in bytes, and do not count an input or result in memory.

    `overlap` is less than `full_overlap` only where the budget leaves no other way. A job
    on a `region` has that one tile in each frame.
    """

    shape: tuple[int, ...]
    frames: int
    tile: tuple[int, ...]
    overlap: tuple[int, ...]
    full_overlap: tuple[int, ...]
    periodic: bool
    workers: int
    threads: int
    memory: int
    whole_memory: int
    budget: int
    region: Tile | None = None

    @property
    def tiled(self) -> bool:
        return self.tile != self.shape

    @property
    def pieces(self) -> int:
        return self.frames * _count(self.shape, self.tile)

    @property
    def window(self) -> tuple[int, ...]:
        """The shape of a tile with its overlap."""
        return tiles.window_shape(self.shape, self.tile, self.overlap, self.periodic and self.tiled)

    @cached_property
    def tiles(self) -> list[Tile]:
        """The tiles of one frame."""
        if self.region:
            return [self.region]
        window, wraps = self.window, self.periodic and self.tiled
        cores = tiles.cores(self.shape, self.tile)
        return [tiles.surround(core, self.shape, window, wraps) for core in cores]

    def inner(self, tile: Tile) -> Region | None:
        """The part of a tile's window that is kept; None for a whole frame."""
        return tile.inner if self.tiled or self.region else None

    def notes(self) -> Iterator[Note]:
        if not self.tiled:
            return
        yield Note("tiles", self.describe())
        if self.budget < LEAST_FIRM_BUDGET:
            yield Note(
                "small-budget",
                "A budget this small bounds the arrays alone; with Python itself, the process may "
                f"exceed it. From {format_memory(LEAST_FIRM_BUDGET)} on it covers both.",
            )
        if self.overlap != self.full_overlap:
            text = (
                f"Seams may show: to fit the budget, the overlap is less than the "
                f"{max(self.full_overlap)} pixels that this PSF calls for. Raise memory."
            )
            yield Note("narrow-overlap", text, warning=True)

    def describe(self) -> str:
        """The tiling in a sentence."""
        what = "The image" if self.frames == 1 else f"Each of {self.frames:,} frames"
        how = "whole"
        if self.tiled:
            how = (
                f"in {_count(self.shape, self.tile):,} tiles of {_size(self.tile)} pixels "
                f"with an overlap of {_size(self.overlap)}"
            )
        return (
            f"{what} runs {how}, and needs about {format_memory(self.memory)} "
            f"of a budget of {format_memory(self.budget)}."
        )


def checked_tile(tile: Any, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """A tile's edge on each blurred axis."""
    if tile is None:
        return None
    edges = list(tile) if isinstance(tile, list | tuple | np.ndarray) else [tile]
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) and int(n) > 0 for n in edges)
    if not whole or len(edges) not in (1, len(shape)):
        raise InputError(
            f"tile cannot be {tile!r}. Give an edge in pixels, or one for each of the "
            f"{len(shape)} blurred axes."
        )
    return tuple(min(int(edge), n) for edge, n in zip(edges * len(shape), shape, strict=False))


def fit_tiling(
    plan: Plan,
    settings: Sequence[Settings],
    frames: int,
    tile: tuple[int, ...] | None,
    resources: Resources,
    overlap: tuple[int, ...] | None = None,
) -> Tiling:
    """Keep frames whole where the budget allows it; else find the tiles that cost least time.

    `settings` are those of the runs to come; the tiling suits the most demanding.
    """
    layout, itemsize = plan.layout, np.dtype(plan.image.dtype).itemsize
    shape, room = layout.frame_shape, usable(resources.budget)
    footprints = (Footprint(plan, each) for each in settings)
    full = tuple(np.max([tiles.overlap(plan.psfs, each) for each in settings], 0).tolist())
    costs = _Costs(
        shape,
        overlap or full,
        periodic=plan.settings.boundary == "periodic",
        footprint=max(footprints, key=lambda footprint: footprint(shape)),
        reading=min(
            _CHUNKS_IN_FLIGHT * chunk_bytes(plan.image), math.prod(layout.shape) * itemsize
        ),
        itemsize=np.dtype(plan.settings.dtype).itemsize,
    )
    if tile is None and costs.memory(shape) > room:
        costs, tile = _fit(costs, room, resources)
    tile = tile or shape
    each, pieces = costs.memory(tile), frames * _count(shape, tile)
    if each > room:
        raise InputError(
            f"A tile of {_size(tile)} pixels needs {format_memory(each)} with its overlap, and a "
            f"budget of {format_memory(resources.budget)} leaves {format_memory(room)} for it. "
            "Raise memory, or leave tile out."
        )
    if pieces > MAX_PIECES:
        raise InputError(
            f"The image of shape {layout.shape} comes to {pieces:,} tiles and frames, and the "
            f"limit is {MAX_PIECES:,}. Use larger tiles and more memory, or run it in parts."
        )
    workers = min(resources.cores, room // each, pieces)
    return Tiling(
        shape,
        frames,
        tile,
        costs.overlap,
        full,
        costs.periodic,
        workers,
        threads=resources.cores // workers,
        memory=workers * each,
        whole_memory=costs.memory(shape),
        budget=resources.budget,
    )


@dataclass(frozen=True)
class _Costs:
    """The memory and the work of cutting a frame into tiles of a given shape."""

    shape: tuple[int, ...]
    overlap: tuple[int, ...]
    periodic: bool
    footprint: Footprint
    reading: int
    itemsize: int

    def memory(self, tile: tuple[int, ...]) -> int:
        if tile == self.shape:
            return self.footprint(tile, periodic=self.periodic) + self.reading
        waiting = 2 * math.prod(tile) * self.itemsize  # Finished tiles on their way out.
        return self.footprint(self._window(tile), chosen=True) + self.reading + waiting

    def work(self, tile: tuple[int, ...]) -> float:
        """As a multiple of the work on the whole frame."""
        padded = self.footprint.padded_size
        return _count(self.shape, tile) * padded(self._window(tile)) / padded(self.shape)

    def ever_finer(self) -> Iterator[tuple[int, ...]]:
        """Cut the axis, each time, that adds least work for the memory that it saves."""
        tile = self.shape
        while finer := [t for axis in range(len(tile)) if (t := self._finer(tile, axis))]:
            added = np.log([self.work(t) / self.work(tile) for t in finer])
            saved = np.log([self.memory(tile) / self.memory(t) for t in finer])
            tile = finer[int(np.argmin(added / saved))]
            yield tile

    def _finer(self, tile: tuple[int, ...], axis: int) -> tuple[int, ...] | None:
        """The next cut of an axis into equal tiles that saves memory."""
        length, edge = self.shape[axis], tile[axis]
        count = math.ceil(length / edge)
        while edge > _SMALLEST_TILE:
            count += max(count // 8, 1)
            unit = 16 if length / count > 128 else 1  # Round edges divide into chunks.
            edge = max(math.ceil(length / count / unit) * unit, _SMALLEST_TILE)
            finer = (*tile[:axis], edge, *tile[axis + 1 :])
            if self.memory(finer) < self.memory(tile):
                return finer
        return None

    def _window(self, tile: tuple[int, ...]) -> tuple[int, ...]:
        return tiles.window_shape(self.shape, tile, self.overlap, self.periodic)


def _fit(full: _Costs, room: int, resources: Resources) -> tuple[_Costs, tuple[int, ...]]:
    """The quickest tile that fits, with the widest overlap that is not ruinously slow."""
    for share in _NARROWINGS:
        costs = replace(full, overlap=tuple(math.ceil(share * n) for n in full.overlap))
        most = _MOST_WORK if share == _NARROWINGS[-1] else _TOLERATED_WORK
        durations = {}
        for tile in costs.ever_finer():
            workers = min(resources.cores, room // costs.memory(tile))
            if workers and costs.work(tile) <= most:
                speed = workers * (resources.cores // workers) ** _THREAD_SCALING
                durations[tile] = costs.work(tile) / speed
            if workers == resources.cores:
                break
        if durations:
            return costs, min(durations, key=durations.__getitem__)
    remedy = "store the image in smaller chunks" if full.reading > room / 2 else "crop the PSF"
    raise InputError(
        f"A budget of {format_memory(resources.budget)} is too small for any useful tile; a whole "
        f"frame needs {format_memory(full.memory(full.shape))}. Raise memory, or {remedy}."
    )


def _count(shape: Sequence[int], tile: Sequence[int]) -> int:
    return math.prod(math.ceil(n / edge) for n, edge in zip(shape, tile, strict=True))


def _size(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))
