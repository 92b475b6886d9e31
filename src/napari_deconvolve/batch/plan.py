"""Fitting a job to the memory and the cores: whole frames or tiles, and how many at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError
from ..settings import Settings
from . import tiles
from .arrays import chunk_bytes
from .dataset import Dataset
from .memory import Footprint, format_memory, usable

MAX_PIECES = 2_000_000
_CHUNKS_IN_FLIGHT = 4
_SMALLEST_TILE = 8
# What n threads gain on one piece is about n to this power; on n pieces they gain n.
_THREAD_SCALING = 0.75


@dataclass(frozen=True)
class Resources:
    """The bytes and cores at a job's disposal. On a cluster they are one worker thread's."""

    budget: int
    cores: int


@dataclass(frozen=True)
class Plan:
    """How a job is cut up. Sizes are in bytes, and do not count an input or result in memory."""

    shape: tuple[int, ...]
    frames: int
    tile: tuple[int, ...]
    overlap: tuple[int, ...]
    periodic: bool
    workers: int
    threads: int
    memory: int
    whole_memory: int
    budget: int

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

    def tiles(self) -> list[tiles.Tile]:
        """The tiles of one frame."""
        wraps = self.periodic and self.tiled
        window = self.window
        cores = tiles.cores(self.shape, self.tile)
        return [tiles.surround(core, self.shape, window, wraps) for core in cores]

    def describe(self) -> str:
        """The plan in a sentence."""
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


def make_plan(
    dataset: Dataset,
    settings: Sequence[Settings],
    frames: int,
    tile: tuple[int, ...] | None,
    resources: Resources,
) -> Plan:
    """Keep frames whole where the budget allows it; else find the tiles that cost least time.

    `settings` are those of the runs to come; the plan suits the most demanding.
    """
    shape, periodic = dataset.layout.frame_shape, dataset.settings.boundary == "periodic"
    itemsize = np.dtype(dataset.image.dtype).itemsize
    footprints = (Footprint(dataset.psfs, each, itemsize) for each in settings)
    footprint = max(footprints, key=lambda estimate: estimate(shape))
    overlap = tuple(np.max([tiles.overlap(dataset.psfs, each) for each in settings], 0).tolist())
    room = usable(resources.budget)
    reading = _CHUNKS_IN_FLIGHT * chunk_bytes(dataset.image)
    reading = min(reading, math.prod(dataset.layout.shape) * itemsize)
    whole = footprint(shape, periodic=periodic) + reading

    def need(tile: tuple[int, ...]) -> int:
        if tile == shape:
            return whole
        # A finished tile waits to be written while the next one runs.
        waiting = 2 * math.prod(tile) * np.dtype(dataset.settings.dtype).itemsize
        return footprint(tiles.window_shape(shape, tile, overlap, periodic)) + reading + waiting

    def work(tile: tuple[int, ...]) -> int:
        window = tiles.window_shape(shape, tile, overlap, periodic)
        return _count(shape, tile) * footprint.padded_size(window)

    def duration(tile: tuple[int, ...]) -> float:
        workers = min(resources.cores, room // need(tile))
        return work(tile) / workers / (resources.cores // workers) ** _THREAD_SCALING

    if tile is None and whole > room:
        fitting, tile = [], shape
        while need(tile) * resources.cores > room:
            finer = [t for t in _finer(shape, tile, need) if need(t) < need(tile)]
            if not finer:
                break
            tile = min(finer, key=lambda t, was=tile: _price(t, was, work, need))  # type: ignore[misc]
            if need(tile) <= room:
                fitting.append(tile)
        if not fitting:
            raise _too_little(need(tile), resources.budget, "Even the smallest tile", reading, room)
        tile = min(fitting, key=duration)
    tile = tile or shape
    if need(tile) > room:
        raise _too_little(need(tile), resources.budget, f"A tile of {_size(tile)}", reading, room)
    pieces = frames * _count(shape, tile)
    if pieces > MAX_PIECES:
        raise InputError(
            f"The image of shape {dataset.layout.shape} comes to {pieces:,} tiles and frames, and "
            f"the limit is {MAX_PIECES:,}. Use larger tiles and more memory, or run it in parts."
        )
    workers = min(resources.cores, room // need(tile), pieces)
    threads = resources.cores // workers
    memory = workers * need(tile)
    return Plan(
        shape, frames, tile, overlap, periodic, workers, threads, memory, whole, resources.budget
    )


def _price(tile: tuple[int, ...], was: tuple[int, ...], work: Any, need: Any) -> float:
    """The work that a finer cut adds, for each share of memory that it saves."""
    return math.log(work(tile) / work(was)) / math.log(need(was) / need(tile))


def _finer(shape: tuple[int, ...], tile: tuple[int, ...], need: Any) -> list[tuple[int, ...]]:
    """For each axis, the next cut into equal tiles that saves memory."""
    found = []
    for axis, (n, edge) in enumerate(zip(shape, tile, strict=True)):
        count = math.ceil(n / edge)
        while edge > _SMALLEST_TILE:
            count += max(count // 8, 1)
            unit = 16 if n / count > 128 else 1  # Round edges divide into chunks.
            edge = max(math.ceil(n / count / unit) * unit, _SMALLEST_TILE)
            finer = (*tile[:axis], edge, *tile[axis + 1 :])
            if need(finer) < need(tile):
                found.append(finer)
                break
    return found


def _too_little(need: int, budget: int, what: str, reading: int, room: int) -> InputError:
    remedy = "Raise memory, use smaller tiles or crop the PSF."
    if reading > room / 2:
        remedy = "Raise memory, or store the image in smaller chunks."
    return InputError(
        f"{what} needs {format_memory(need)}, and a budget of {format_memory(budget)} leaves "
        f"{format_memory(room)} for it. {remedy}"
    )


def _count(shape: Sequence[int], tile: Sequence[int]) -> int:
    return math.prod(math.ceil(n / edge) for n, edge in zip(shape, tile, strict=True))


def _size(shape: Sequence[int]) -> str:
    return " × ".join(map(str, shape))
