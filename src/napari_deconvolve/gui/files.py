"""The napari reader and writer: images to layers and back."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..io import files
from ..io.formats import format_of, stem
from ..io.saving import write_all
from .layer_image import LayerData, LayerImage, layer_data

Paths = str | os.PathLike[str] | Sequence[str]

# Larger images are read as the viewer needs them.
_MOST_BYTES_AT_ONCE = 2**29


def get_reader(path: Paths) -> Any:
    """The function that reads `path`, or None if it is not of a format that we know."""
    for candidate in _as_paths(path):
        if candidate.is_dir():
            if not (format_of(candidate) or files.images_in(candidate)):
                return None
        elif not (format_of(candidate) and candidate.exists()):
            return None
    return read_layers


def read_layers(path: Paths) -> list[LayerData]:
    """One layer for each image of a file, or one for several files as a stack."""
    paths = _as_paths(path)
    images = files.inspect(paths[0]) if len(paths) == 1 else [files.inspect_stack(paths)]
    lazy = sum(image.data.nbytes for image in images) > _MOST_BYTES_AT_ONCE
    shown = files.science(images)[0]
    layers = []
    for image in images:
        name = stem(paths[0])
        name += f" [{image.metadata['name']}]" if len(images) > 1 else ""
        data, options, kind = layer_data(files.loaded(image, lazy=lazy), name)
        layers.append((data, options | {"visible": image is shown}, kind))
    _notify(stem(paths[0]), shown.metadata.get("notes", ()))
    return layers[::-1]  # the first on top


def write_image(path: str, data: Any, state: Mapping[str, Any]) -> list[str]:
    """Save a layer as FITS or OME-TIFF. napari's dialog has asked before a file is replaced."""
    image = LayerImage(data, state).observation()
    source = image.metadata.get("source")
    if isinstance(source, str) and Path(source).resolve() == Path(path).resolve():
        raise InputError(f"{path} is the image that this result was made of. Choose another name.")
    image.metadata["name"] = state.get("name") or Path(path).stem
    return [str(write_all(path, [image], overwrite=True))]


def _as_paths(path: Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | os.PathLike) else [Path(one) for one in path]


def _notify(name: str, notes: Sequence[str]) -> None:
    if notes:
        from napari.utils.notifications import show_info

        show_info(f"{name}: {' '.join(notes)}")
