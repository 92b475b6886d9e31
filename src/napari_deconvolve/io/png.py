"""PNG, which is only read."""

import struct
from functools import partial
from pathlib import Path

import numpy as np

from ..data.observation import Observation, described
from .pixels import StoredPixels, Window, check_compression, damaged

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_END = b"IEND"
_PNG_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 1, 6: 4}  # by colour type; grey loses its transparency


def inspect(path: Path) -> list[Observation]:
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
