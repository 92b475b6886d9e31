"""Formats that hold little but pixels: NPY and PNG."""

from __future__ import annotations

import math
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.observation import Observation, described, unlabelled_axes
from ..errors import InputError
from .pixels import (
    StoredPixels,
    Window,
    check_compression,
    check_length,
    damaged,
    read_raw,
    write_raw,
)

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_END = b"IEND"
_PNG_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 1, 6: 4}  # by colour type; grey loses its transparency


def inspect_npy(path: Path) -> list[Observation]:
    """The array of an NPY file, unread. One of Python objects is refused, never unpickled."""
    with path.open("rb") as file:
        version = np.lib.format.read_magic(file)
        formats = np.lib.format
        read = formats.read_array_header_1_0 if version == (1, 0) else formats.read_array_header_2_0
        shape, fortran, dtype = read(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds Python objects. Save the image as an array of numbers.")
    fetch = partial(read_raw, path, offset, shape, dtype, "F" if fortran else "C")
    pixels = StoredPixels(path, shape, dtype, fetch)
    check_length(path, offset + math.prod(shape) * dtype.itemsize)
    is_rgb = len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4
    axes = unlabelled_axes(len(shape) - is_rgb) + "S" * is_rgb
    return [described(pixels, axes, {}, None, {"axes_guessed": len(shape) > 2 or None})]


def write_npy(path: Path, image: Observation, dtype: np.dtype[Any]) -> None:
    """Write the pixels alone."""
    header = {"descr": dtype.str, "fortran_order": False, "shape": tuple(image.data.shape)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        write_raw(file, image.data, dtype)


def inspect_png(path: Path) -> list[Observation]:
    """The picture of a PNG file, unread."""
    with path.open("rb") as file:
        start = file.read(26)
        file.seek(max(0, path.stat().st_size - 4096))
        ended = _PNG_END in file.read()
    if len(start) < 26 or not start.startswith(_PNG_SIGNATURE) or not ended:
        raise damaged(path, "it lacks the start or the end of a PNG")
    width, height, depth, colour_type = struct.unpack(">IIBB", start[16:])
    samples = _PNG_SAMPLES[colour_type]
    shape = (height, width, samples)[: 2 if samples == 1 else 3]
    dtype = np.dtype(np.uint16 if depth == 16 else np.uint8)
    pixels = StoredPixels(path, shape, dtype, partial(_decode_png, path, samples))
    check_compression(path, pixels.nbytes)
    return [described(pixels, "YXS"[: len(shape)], {}, None, {})]


def _decode_png(path: Path, samples: int, window: Window) -> np.ndarray:
    import imagecodecs  # unlike Pillow, it keeps all 16 bits of a colour image

    picture = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
    return (picture[..., 0] if samples == 1 else picture[..., :samples])[window]
