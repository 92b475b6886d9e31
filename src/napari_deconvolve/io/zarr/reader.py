"""Reading OME-Zarr and plain Zarr arrays, lazily."""

import math
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ...data.observation import Observation, described, unlabelled_axes
from ...errors import InputError
from ...notes import Note
from ..formats import is_zarr
from . import ngff

PARTIAL = ".partial"
OURS = "napari-deconvolve"
UNSTORED_KEYS = {"unit", "pixel_size", "translation", "time_step", "time_unit", "path", "part"}
UNSTORED_KEYS |= {"parts", "levels", "notes", "axes", "axes_guessed"}
_MOST_CHUNK_BYTES = 2**32
_MOST_CHUNKS = 10**8
_MOST_CHUNKS_ON_AN_AXIS = 10**6


def inspect(path: Path) -> list[Observation]:
    """Open an image without reading its pixels; `data` is the finest level of a pyramid."""
    path = path.absolute()
    if any(part.lower().endswith(".zarr" + PARTIAL) for part in path.parts):
        raise InputError(f"{path} is an unfinished result. Repeat the run to complete it.")
    if not is_zarr(path):
        raise InputError(f"{path} is not a Zarr folder. Give the folder that holds zarr.json.")
    return [_read(path)]


def _read(path: Path) -> Observation:
    import zarr

    node: Any = zarr.open(path, mode="r")
    metadata: dict[str, Any] = {}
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
            text = f"Only the first series was read; the next is {path / '1'}."
            metadata["notes"] = (Note("several-parts", text),)
    if "multiscales" not in _ome(node):
        raise InputError(
            f"{path} is a Zarr group without an image of its own. Give the folder of one "
            "image or array inside it."
        )
    pyramid = _ome(node)["multiscales"][0]
    levels = [_lazy(node[level["path"]], path) for level in pyramid["datasets"]]
    axes = ngff.axis_letters(pyramid, levels[0].ndim)
    sizes, geometry = ngff.geometry(pyramid, axes)
    channels = _ome(node).get("omero", {}).get("channels", ())
    if channels and all(channel.get("label") for channel in channels):
        metadata["channel_names"] = tuple(str(channel["label"]) for channel in channels)
    if len(levels) > 1:
        metadata["levels"] = levels
    stored = {
        key: tuple(value) if isinstance(value, list) else value
        for key, value in node.attrs.get(OURS, {}).items()
        if key not in UNSTORED_KEYS
    }
    return described(levels[0], axes, sizes, None, {**stored, **metadata, **geometry})


def _ome(group: Any) -> Mapping[str, Any]:
    """Version 0.5 keeps under one key what 0.4 has at the top."""
    return group.attrs.get("ome", group.attrs)


def _lazy(array: Any, path: Path) -> Any:
    import dask.array

    # Zarr would run such a codec, and with it any code in the file, on the first read.
    stated = array.metadata.to_dict()
    codecs = [stated.get(key) for key in ("codecs", "compressor", "filters")]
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


def finest_level(folder: Path, axes: str) -> Any:
    """What a `ZarrWriter` has put in `folder`, as a Dask array in the order of `axes`."""
    import zarr

    stored = _lazy(zarr.open_array(folder / "0", mode="r"), folder)
    return stored.transpose(np.argsort(ngff.stored_order(axes)).tolist())
