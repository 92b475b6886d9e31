"""Files of one shape, read as one stack."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..data.observation import Observation, described, steps
from ..errors import InputError
from .description import noting_missing_step
from .pixels import StoredPixels, Window


def natural_order(path: Path) -> list[tuple[int, str]]:
    """A sort key under which plane2 comes before plane10."""
    pieces = re.findall(r"([0-9]*)([^0-9]*)", str(path).lower())
    return [(int(digits or -1), text) for digits, text in pieces]


def stacked(folder: Path, planes: Sequence[Observation]) -> Observation:
    """Join unread images along a new first axis: Z for planes, and time for stacks."""
    first = planes[0]
    for plane in planes:
        if (plane.data.shape, plane.axes) != (first.data.shape, first.axes):
            raise InputError(
                f"{plane.data.path} has shape {plane.data.shape} and {first.data.path.name} has "
                f"{first.data.shape}, so they are not one stack. Open the files one by one, or "
                "move those that do not belong."
            )
    sources = tuple(plane.data for plane in planes)
    dtype = np.result_type(*{source.dtype for source in sources})
    pixels = StoredPixels(folder, (len(planes), *first.data.shape), dtype, partial(_fetch, sources))
    order = "T" if first.metadata.get("unit") == "arcsec" else "ZT"
    letter = next((free for free in order if free not in first.axes), "Q")
    # Only what all the files agree on holds for the stack.
    metadata = {
        key: value
        for key, value in first.metadata.items()
        if all(plane.metadata.get(key) == value for plane in planes)
    }
    known = steps(first) if "pixel_size" in metadata else {}
    metadata["axes_guessed"] = True
    stack = described(pixels, letter + first.axes, known, metadata.get("unit"), metadata)
    return noting_missing_step(stack)


def _fetch(sources: Sequence[StoredPixels], window: Window) -> np.ndarray:
    chosen = sources[window[0]]
    dtype = np.result_type(*{source.dtype for source in chosen})
    block = np.empty([cut.stop - cut.start for cut in window], dtype)
    for plane, source in enumerate(chosen):
        block[plane] = source[window[1:]]
    return block
