"""The description of an array that another program read from a file that we can read too."""

import re
from collections.abc import Sequence
from typing import Any

from ..data.observation import Observation, described, display_order, steps
from ..errors import InputError
from .files import inspect, loaded, science
from .optics import CHANNEL_KEYS
from .paths import PathLike

_OF_THE_WHOLE = ("mask", "variance", "flags", "levels")


def from_source(path: PathLike, data: Any, name: str = "") -> Observation | None:
    """Describe `data` by the image in `path` that it is, or is one channel of; else None.

    Readers reorder axes, add some of length 1 and split channels. `name`, the one that the
    reader gave, tells scenes and channels apart. No pixel is read.
    """
    try:
        images = science(inspect(path))
    except InputError:
        return None
    shape = tuple(data.shape)
    for image in sorted(images, key=lambda one: not _names(name, one.metadata["name"])):
        sizes = list(zip(image.axes, image.data.shape, strict=True))
        ordered = [sizes[axis] for axis in display_order(image.axes)]
        for own in (
            sizes,
            ordered,
            *([one for one in each if one[0] != "C"] for each in (sizes, ordered)),
        ):
            if (axes := _letters(own, shape)) is None:
                continue
            metadata = dict(loaded(image, lazy=True).metadata)
            same = (axes, shape) == (image.axes, tuple(image.data.shape))
            for key in _OF_THE_WHOLE[-1:] if same else _OF_THE_WHOLE:
                metadata.pop(key, None)
            if "C" in image.axes and "C" not in axes:
                channel = _channel(name, metadata.get("channel_names", ()), dict(sizes)["C"])
                for key in metadata.keys() & CHANNEL_KEYS:
                    metadata[key] = () if channel is None else (metadata[key][channel],)
            metadata["notes"] = tuple(
                n for n in metadata.get("notes", ()) if n.code != "calibrated"
            )
            return described(data, axes, steps(image), image.unit, metadata)
    return None


def _letters(sizes: Sequence[tuple[str, int]], shape: tuple[int, ...]) -> str | None:
    """The letters of `sizes` for `shape`, if they have the same lengths but for those of 1."""
    long = [(letter, length) for letter, length in sizes if length > 1]
    if [length for _, length in long] != [length for length in shape if length > 1]:
        return None
    letters = iter(letter for letter, _ in long)
    return "".join(next(letters) if length > 1 else "Q" for length in shape)


def _names(text: str, name: str) -> bool:
    return bool(name and re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", text))


def _channel(text: str, names: Sequence[str], count: int) -> int | None:
    """By its name, the longest that fits, or by a number in brackets at its end."""
    if named := [name for name in names if _names(text, name)]:
        return names.index(max(named, key=len))
    match = re.search(r"\[(\d+)\]$", text)
    return int(match[1]) if match and int(match[1]) < count else None
