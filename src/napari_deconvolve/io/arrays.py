"""Array-valued settings, such as a mask, in a recipe.

A small array is embedded, a large one lies in an NPY file beside the recipe, and where neither is
possible only its fingerprint is kept, which loading refuses to ignore.
"""

from __future__ import annotations

import base64
import hashlib
import math
import zlib
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..data.observation import Observation
from ..errors import InputError
from .atomic import atomic_path
from .files import read
from .pixels import write_raw
from .plain import write_npy

MAX_EMBEDDED_BYTES = 2**27  # before compression
_TYPES = ("bool", *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)))
_TYPES += ("float16", "float32", "float64")
_SLICE = 2**18


def is_array(value: Any) -> bool:
    """Whether a setting's value is an array of any library, not a number."""
    return bool(getattr(value, "shape", ()))


def fingerprint(array: Any) -> str:
    """The SHA-256 of the values, little-endian in C order."""

    digest = hashlib.sha256()
    write_raw(SimpleNamespace(write=digest.update), array, _stored_type(array))
    return digest.hexdigest()


def packed(array: Any, most: int) -> str | None:
    """The values compressed with zlib, in base 64; None if that is longer than `most`."""
    dtype = _stored_type(array)
    if math.prod(array.shape) * dtype.itemsize > MAX_EMBEDDED_BYTES:
        return None
    raw = np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8)
    compressor, compressed = zlib.compressobj(), b""
    for start in range(0, raw.size, _SLICE):
        compressed += compressor.compress(raw[start : start + _SLICE].data)
        if len(compressed) > most:
            return None
    text = base64.b64encode(compressed + compressor.flush()).decode("ascii")
    return text if len(text) <= most else None


def describe(array: Any, most: int, beside: Path | None, name: str) -> dict[str, Any]:
    """The JSON form of an array; one that needs more than `most` characters goes `beside`."""
    entry: dict[str, Any] = {"shape": [int(n) for n in array.shape]}
    entry["dtype"] = _stored_type(array).name
    if (text := packed(array, most)) is not None:
        return entry | {"zlib_base64": text}
    entry["sha256"] = fingerprint(array)
    if beside is not None:
        # Named by its content, it cannot replace what an earlier recipe refers to.
        file = beside.with_name(f"{beside.stem}.{name}.{entry['sha256'][:8]}.npy")
        with atomic_path(file, overwrite=True) as temporary:
            write_npy(temporary, Observation(array, "", None, {}), _stored_type(array))
        entry["file"] = file.name
    return entry


def restore(entry: dict[str, Any], folder: Path | None, name: str) -> np.ndarray:
    """The array that `describe` stood for."""
    if unknown := entry.keys() - {"shape", "dtype", "zlib_base64", "sha256", "file"}:
        raise InputError(f"The array {name} has the unknown key {min(unknown)!r}. Remove it.")
    if "zlib_base64" in entry:
        return _unpacked(entry, name)
    if not isinstance(entry.get("file"), str) or folder is None:
        raise InputError(
            f"The run used an array for {name} that was too large to record. Give {name} again "
            f"beside the recipe ({name}=..., or --{name} on the command line)."
        )
    file = folder / entry["file"]
    if not file.exists():
        raise InputError(f"The array {name} is kept in {file}, which is missing. Put it back.")
    array = read(file).data
    if "sha256" in entry and fingerprint(array) != entry["sha256"]:
        raise InputError(
            f"{file} is not the {name} that the recipe was saved with. Put the original back, or "
            "remove its sha256 from the recipe."
        )
    return np.asarray(array)


def _unpacked(entry: dict[str, Any], name: str) -> np.ndarray:
    shape, kind = entry.get("shape"), entry.get("dtype")
    broken = InputError(f"The array {name} in the recipe is damaged. Save the recipe again.")
    if kind not in _TYPES or not isinstance(shape, list):
        raise broken
    if not shape or not all(type(n) in (int, float) and n >= 1 and n % 1 == 0 for n in shape):
        raise broken
    shape = [int(n) for n in shape]
    dtype = np.dtype(kind).newbyteorder("<")
    if (size := math.prod(shape) * dtype.itemsize) > MAX_EMBEDDED_BYTES:
        raise InputError(
            f"The array {name} claims shape {tuple(shape)}, past the limit of "
            f"{MAX_EMBEDDED_BYTES // 2**20} MB inside a recipe. Refer to a file instead."
        )
    try:
        stream = zlib.decompressobj()
        raw = stream.decompress(base64.b64decode(entry["zlib_base64"], validate=True), size + 1)
        if not stream.eof:
            raise broken
        return np.frombuffer(raw, dtype).reshape(shape).astype(kind)
    except (ValueError, TypeError, zlib.error):
        raise broken from None


def _stored_type(array: Any) -> np.dtype[Any]:
    dtype = np.dtype(array.dtype)
    return np.dtype(dtype.name if dtype.name in _TYPES else "float64").newbyteorder("<")
