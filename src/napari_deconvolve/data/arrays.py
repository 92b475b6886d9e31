"""Reading parts of arrays that may be lazy, without importing the libraries behind them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .layout import Index


def as_array(value: Any, name: str) -> Any:
    """Check that `value` is an array of real numbers. It is neither read nor copied."""
    if is_nddata(value) or (hasattr(value, "dims") and hasattr(value, "data")):  # or xarray
        value = value.data
    if isinstance(value, np.matrix) or not all(
        hasattr(value, attribute) for attribute in ("shape", "dtype", "__getitem__")
    ):
        try:
            value = np.asarray(value)
        except ValueError:
            raise InputError(f"The {name} has rows of unequal length. Give an array.") from None
    try:
        real = np.dtype(value.dtype).kind in "biuf"
    except TypeError:
        value = np.asarray(value)
        real = value.dtype.kind in "biuf"
    if not real:
        raise InputError(
            f"The {name} holds {value.dtype} values. Give an array of real numbers; "
            "read(path) opens a file."
        )
    if any(math.isnan(n) for n in value.shape):
        raise InputError(f"The {name}'s shape is unknown. Call its compute_chunk_sizes() first.")
    if len(value.shape) == 0 or 0 in value.shape:
        raise InputError(f"The {name} has shape {tuple(value.shape)}. Give one that has pixels.")
    return _zarr_behind(value) if is_dask(value) else value


def _zarr_behind(array: Any) -> Any:
    """The Zarr array that a Dask array merely wraps, if it does; else the Dask array.

    Each slice of a Dask array takes time in proportion to all of its chunks: seconds for a
    terabyte. If Dask's graphs change, this finds nothing, and only that speed is lost.
    """
    key = f"original-{getattr(array, 'name', '')}"
    source = getattr(array.__dask_graph__(), "layers", {}).get(key, {}).get(key)
    return source if _is_stored(source) and source.shape == array.shape else array


def _is_stored(array: Any) -> bool:
    """Whether it is a Zarr array on disk or in a bucket, of which a pickle is only the address."""
    store = None if is_dask(array) else getattr(array, "store", None)
    return store is not None and "Memory" not in type(store).__name__


@dataclass(frozen=True, eq=False)
class _Deferred:
    array: Any
    index: Index


def take_later(array: Any, index: Index) -> Any:
    """As `take`, but a stored array is left for whoever calls `load`, such as a worker."""
    return _Deferred(array, index) if _is_stored(array) else take(array, index)


def is_nddata(value: Any) -> bool:
    return hasattr(value, "uncertainty") and hasattr(value, "wcs")


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__")


def sliceable(array: Any) -> Any:
    """Return the array in a form that slicing does not read."""
    if isinstance(array, np.ndarray) or is_dask(array):
        return array
    import dask.array

    return dask.array.from_array(array, chunks=getattr(array, "chunks", None) or "auto")


def is_lazy(array: Any) -> bool:
    return not isinstance(array, np.ndarray) or isinstance(array, np.memmap)


def chunk_bytes(array: Any) -> int:
    """The size of the largest block that must be decoded to read a pixel."""
    chunks = getattr(array, "chunks", None) or ()
    if not chunks:
        return 0
    lengths = (max(n) if isinstance(n, tuple) else n for n in chunks)
    return math.prod(lengths) * np.dtype(array.dtype).itemsize


def take(array: Any, index: Index) -> Any:
    """Slice an array; a slice that runs past either end wraps round. Dask stays lazy."""
    for axis, part in enumerate(index):
        length = array.shape[axis]
        if isinstance(part, slice) and (part.start < 0 or part.stop > length):
            pieces = [
                take(array, (*index[:axis], piece, *index[axis + 1 :]))
                for piece in _unwrapped(part, length)
            ]
            join = np.ma.concatenate if np.ma.isMaskedArray(pieces[0]) else np.concatenate
            return join(pieces, axis=sum(isinstance(p, slice) for p in index[:axis]))
    return array[index]


def _unwrapped(part: slice, length: int) -> list[slice]:
    turns = range(part.start // length, (part.stop - 1) // length + 1)
    return [
        slice(max(part.start - turn * length, 0), min(part.stop - turn * length, length))
        for turn in turns
    ]


def load(array: Any) -> np.ndarray:
    """Bring an array into memory. A NumPy array, masked or not, is not copied."""
    if isinstance(array, _Deferred):
        array = take(array.array, array.index)
    elif is_dask(array):
        import dask

        # The caller is one of several threads already; a pool for each would crowd the cores.
        array = array.compute(scheduler=dask.config.get("scheduler", None) or "synchronous")
    return array if np.ma.isMaskedArray(array) else np.asarray(array)
