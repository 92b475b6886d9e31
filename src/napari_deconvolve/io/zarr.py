"""OME-Zarr and plain Zarr arrays: read lazily, written chunk by chunk."""

from __future__ import annotations

import itertools
import json
import math
import os
import secrets
import shutil
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..data.observation import Observation, unlabelled_axes
from ..errors import InputError
from . import ngff

PARTIAL = ".partial"
_OURS = "napari-deconvolve"
_MARKERS = ("zarr.json", ".zarray", ".zgroup")
_GEOMETRY_KEYS = ("unit", "pixel_size", "translation", "time_step", "time_unit")
_UNSTORED_KEYS = (
    *_GEOMETRY_KEYS,
    "path",
    "part",
    "parts",
    "levels",
    "notes",
    "axes",
    "axes_guessed",
)
_CHUNK_PIXELS = 2**20
_COARSEST_EDGE = 512
_MOST_CHUNK_BYTES = 2**32
_MOST_CHUNKS = 10**8
_MOST_CHUNKS_ON_AN_AXIS = 10**6


def is_zarr(path: str | os.PathLike[str]) -> bool:
    return any((Path(path) / name).is_file() for name in _MARKERS)


def read_zarr(path: str | os.PathLike[str]) -> Observation:
    """Open an image without reading its pixels; `data` is the finest level of a pyramid."""
    path = Path(path).expanduser().absolute()
    if any(part.lower().endswith(".zarr" + PARTIAL) for part in path.parts):
        raise InputError(f"{path} is an unfinished result. Repeat the run to complete it.")
    if not is_zarr(path):
        raise InputError(f"{path} is not a Zarr folder. Give the folder that holds zarr.json.")
    try:
        return _read(path)
    except InputError:
        raise
    except (ArithmeticError, AttributeError, LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged or is no OME-Zarr image: {error}. Copy or export it again."
        ) from error


def _read(path: Path) -> Observation:
    import zarr

    node: Any = zarr.open(path, mode="r")
    metadata: dict[str, Any] = {"path": str(path), "name": path.name.split(".")[0]}
    if isinstance(node, zarr.Array):
        names: Any = getattr(node.metadata, "dimension_names", None)
        names = names or node.attrs.get("_ARRAY_DIMENSIONS")
        axes = ngff.axis_letters({"axes": [str(n) for n in names]}, node.ndim) if names else ""
        if "X" not in axes:
            axes, metadata["axes_guessed"] = unlabelled_axes(node.ndim), True
        return Observation(_lazy(node, path), axes, None, metadata)

    if "bioformats2raw.layout" in _ome(node):
        node = node["0"]
        if (path / "1").is_dir():
            metadata["notes"] = (f"Only the first series was read; the next is {path / '1'}.",)
    if "multiscales" not in _ome(node):
        raise InputError(
            f"{path} is a Zarr group without an image of its own. Give the folder of one "
            "image or array inside it."
        )
    described = _ome(node)["multiscales"][0]
    levels = [_lazy(node[level["path"]], path) for level in described["datasets"]]
    axes = ngff.axis_letters(described, levels[0].ndim)
    spacing, geometry = ngff.geometry(described, axes)
    channels = _ome(node).get("omero", {}).get("channels", ())
    if channels and all(channel.get("label") for channel in channels):
        metadata["channel_names"] = tuple(str(channel["label"]) for channel in channels)
    if len(levels) > 1:
        metadata["levels"] = levels
    stored = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in node.attrs.get(_OURS, {}).items()
        if key not in _UNSTORED_KEYS
    }
    return Observation(levels[0], axes, spacing, {**stored, **metadata, **geometry})


def _ome(group: Any) -> Mapping[str, Any]:
    """Version 0.5 keeps under one key what 0.4 has at the top."""
    return group.attrs.get("ome", group.attrs)


def _lazy(array: Any, path: Path) -> Any:
    import dask.array

    # Zarr would run such a codec, and with it any code in the file, on the first read.
    described = array.metadata.to_dict()
    codecs = [described.get(key) for key in ("codecs", "compressor", "filters")]
    if "pickle" in repr(codecs).lower() or array.dtype.kind not in "biuf":
        raise InputError(f"{path} does not hold plain real numbers. Export it as a numeric array.")
    if not array.ndim or 0 in array.shape:
        raise InputError(f"{path} has shape {array.shape}. Give an array that has pixels.")
    counts = [math.ceil(n / size) for n, size in zip(array.shape, array.chunks, strict=True)]
    if (
        math.prod(counts) > _MOST_CHUNKS
        or max(counts) > _MOST_CHUNKS_ON_AN_AXIS
        or math.prod(array.chunks) * array.dtype.itemsize > _MOST_CHUNK_BYTES
    ):
        raise InputError(
            f"{path} claims a shape of {array.shape} in chunks of {array.chunks}; the limits are "
            f"{_MOST_CHUNKS:,} chunks of 4 GB. If it is not damaged, rechunk it."
        )
    meta = np.empty(0, array.dtype)
    return dask.array.from_array(_Named(array, path), array.chunks, name=False, meta=meta)


class _Named:
    """A Zarr array whose errors name it: a damaged chunk shows only when it is read."""

    def __init__(self, array: Any, path: Path) -> None:
        self._array, self._path = array, path
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype
        self.chunks, self.store = array.chunks, array.store

    def __getitem__(self, index: Any) -> np.ndarray:
        # Zarr fills missing chunks with zeros, even where the whole folder is out of sight.
        if not self._path.is_dir():
            raise InputError(
                f"{self._path} is gone. On a cluster, every worker must see it under that name."
            )
        try:
            return self._array[index]
        except (EOFError, OSError, RuntimeError, ValueError, zlib.error) as error:
            raise InputError(
                f"A chunk of {self._path} is truncated or damaged: {error}. Copy it again."
            ) from error


def write_zarr(
    path: str | os.PathLike[str], image: Observation, *, overwrite: bool = False
) -> Path:
    """Save an image as OME-Zarr 0.5. `path` appears only once it is complete."""
    path = checked_target(path, overwrite=overwrite)
    data = image.data
    folder = path.with_name(f".{secrets.token_hex(4)}.zarr{PARTIAL}")
    frame = [n if letter in "ZYX" else 1 for n, letter in zip(data.shape, image.axes, strict=True)]
    edge = 1024 if sum(n > 1 for n in frame) < 3 else 128
    chunks = [min(n, edge) for n in frame]
    try:
        writer = ZarrWriter(folder, data.shape, image.axes, data.dtype, chunks)
        for block in _blocks(data.shape, [2 * n if n > 1 else 1 for n in chunks]):
            writer[block] = np.asarray(data[block])
        for _ in writer.describe(image.spacing, image.metadata):
            pass
        publish(folder, path, overwrite=overwrite)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    return path


def checked_target(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Refuse a place where an OME-Zarr image cannot, or may not, be written."""
    path = Path(path).expanduser().absolute()
    if path.suffix.lower() != ".zarr":
        raise InputError(f"{path} does not end in .zarr. Give a name such as result.ome.zarr.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Make it, or save elsewhere.")
    if os.path.lexists(path) and not is_zarr(path):
        raise InputError(f"{path} exists and is not a Zarr folder. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} exists. Choose another name, or pass overwrite=True to replace it."
        )
    return path


def publish(folder: Path, path: Path, *, overwrite: bool) -> None:
    """Give a complete folder its name. What it replaces is deleted only afterwards."""
    checked_target(path, overwrite=overwrite)
    if not os.path.lexists(path):
        folder.rename(path)
        return
    replaced = path.rename(path.with_name(f".{secrets.token_hex(4)}.replaced"))
    try:
        folder.rename(path)
    except OSError:
        replaced.rename(path)
        raise
    if replaced.is_symlink():
        replaced.unlink()
    else:
        shutil.rmtree(replaced)


class ZarrWriter:
    """Fills the finest level of an OME-Zarr image in `folder`, or goes on with one begun there.

    It is indexed in the order of `axes`, and stores in the order that the format demands.
    Until `describe` has ended, the folder has no metadata that a viewer would take for an image.
    """

    def __init__(
        self, folder: Path, shape: Sequence[int], axes: str, dtype: DTypeLike, chunks: Sequence[int]
    ) -> None:
        import zarr

        self._axes, self._order = axes, ngff.stored_order(axes)
        self._group = zarr.open_group(folder, mode="a", zarr_format=3)
        self._dtype = np.dtype(dtype).newbyteorder("=")
        self._chunks = [int(chunks[axis]) for axis in self._order]
        self._finest = self._level(0, [shape[axis] for axis in self._order])

    def __setitem__(self, index: tuple[int | slice, ...], block: np.ndarray) -> None:
        kept = [axis for axis, part in enumerate(index) if isinstance(part, slice)]
        order = [kept.index(axis) for axis in self._order if axis in kept]
        self._finest[tuple(index[axis] for axis in self._order)] = block.transpose(order)

    def describe(
        self, spacing: Sequence[float] | None, metadata: Mapping[str, Any]
    ) -> Iterator[int]:
        """Add the coarser levels and then the metadata. Yields a level's number at each chunk."""
        letters = [self._axes[axis] for axis in self._order]
        level, factors = self._finest, [[1] * len(letters)]
        while True:
            halved = [
                a in "YX" and n > _COARSEST_EDGE for a, n in zip(letters, level.shape, strict=True)
            ]
            if not any(halved):
                break
            # Y and X shrink together, so that pixels stay square.
            steps = [
                2 if a in "YX" and n > 1 else 1 for a, n in zip(letters, level.shape, strict=True)
            ]
            shape = [n // step for n, step in zip(level.shape, steps, strict=True)]
            finer, level = level, self._level(len(factors), shape)
            for block in _blocks(level.shape, level.chunks):
                level[block] = _binned(finer, block, steps)
                yield len(factors)
            factors.append([factor * step for factor, step in zip(factors[-1], steps, strict=True)])
        described = ngff.multiscale(self._axes, spacing, metadata, factors)
        ome = {"version": "0.5", "multiscales": [described]}
        self._group.update_attributes({"ome": ome, _OURS: _storable(metadata)})

    def _level(self, number: int, shape: Sequence[int]) -> Any:
        if str(number) in self._group:
            return self._group[str(number)]
        return self._group.create_array(
            str(number),
            shape=tuple(shape),
            dtype=self._dtype,
            chunks=tuple(map(min, self._chunks, shape)),
            fill_value=0,
            dimension_names=[a["name"] for a in ngff.multiscale(self._axes, None, {}, [])["axes"]],
        )


def finest_level(folder: Path, axes: str) -> Any:
    """What a `ZarrWriter` has put in `folder`, as a Dask array in the order of `axes`."""
    import zarr

    stored = _lazy(zarr.open_array(folder / "0", mode="r"), folder)
    return stored.transpose(np.argsort(ngff.stored_order(axes)).tolist())


def chunks_within(tile: Sequence[int]) -> tuple[int, ...]:
    """A chunk shape of a few megabytes that divides `tile`, where its edges allow."""
    chunks = list(tile)
    while math.prod(chunks) > 2 * _CHUNK_PIXELS:
        longest = int(np.argmax(chunks))
        parts = next((k for k in (2, 3, 5, 7) if chunks[longest] % k == 0), 2)
        chunks[longest] = math.ceil(chunks[longest] / parts)
    return tuple(chunks)


def _blocks(shape: Sequence[int], size: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    cuts = (
        [slice(start, min(start + step, n)) for start in range(0, n, step)]
        for n, step in zip(shape, size, strict=True)
    )
    return itertools.product(*cuts)


def _binned(array: Any, block: tuple[slice, ...], steps: Sequence[int]) -> np.ndarray:
    """The means of the pixels of `array` that make up a block of the next coarser level."""
    source = tuple(slice(b.start * s, b.stop * s) for b, s in zip(block, steps, strict=True))
    pixels = array[source]
    total = np.zeros([b.stop - b.start for b in block], np.result_type(pixels.dtype, np.float32))
    with np.errstate(invalid="ignore"):
        for corner in np.ndindex(*steps):
            total += pixels[tuple(map(slice, corner, pixels.shape, steps))] / np.float32(
                math.prod(steps)
            )
    return total if pixels.dtype.kind == "f" else np.rint(total)


def _storable(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """The metadata that JSON can hold, and that the format has no place of its own for."""
    from .recipe import recipe_to_json

    stored = {}
    for key, value in metadata.items():
        if key not in _UNSTORED_KEYS:
            plain = recipe_to_json(value) if key == "recipe" else value
            with suppress(TypeError, ValueError):
                stored[key] = json.loads(json.dumps(plain, allow_nan=False))
    return stored
