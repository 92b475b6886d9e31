"""The napari reader and writer: images to layers and back."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..data.layout import guess_axes
from ..data.observation import SPATIAL, Observation, described, display_order, steps, transposed
from ..errors import InputError
from ..io import files
from ..io.saving import write_all

LayerData = tuple[Any, dict[str, Any], str]
Paths = str | os.PathLike[str] | Sequence[str]

# Larger images are read as the viewer needs them.
_MOST_BYTES_AT_ONCE = 2**29


def get_reader(path: Paths) -> Any:
    """The function that reads `path`, or None if it is not of a format that we know."""
    for candidate in _as_paths(path):
        if candidate.is_dir():
            if not (files.format_of(candidate) or files.images_in(candidate)):
                return None
        elif not (files.format_of(candidate) and candidate.exists()):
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
        name = files.stem(paths[0])
        name += f" [{image.metadata['name']}]" if len(images) > 1 else ""
        data, options, kind = layer_data(files.loaded(image, lazy=lazy), name)
        layers.append((data, options | {"visible": image is shown}, kind))
    _notify(files.stem(paths[0]), shown.metadata.get("notes", ()))
    return layers[::-1]  # the first on top


def layer_data(image: Observation, name: str | None = None) -> LayerData:
    """An image as the arguments of a layer, with its spatial axes last."""
    order = display_order(image.axes)
    metadata = dict(image.metadata)
    levels = [level.transpose(order) for level in metadata.pop("levels", ())]
    corner = dict(
        zip((a for a in image.axes if a in SPATIAL), metadata.get("translation", ()), strict=False)
    )
    image = transposed(image, order)
    known, unit = steps(image), metadata.get("unit", "pixel")
    letters = image.axes.removesuffix("S")
    options = {
        "name": name or metadata.get("name"),
        "metadata": metadata | {"axes": image.axes},
        "rgb": image.axes.endswith("S"),
        "multiscale": bool(levels),
        "scale": [known.get(letter, 1.0) for letter in letters],
        "translate": [corner.get(letter, 0.0) for letter in letters],
        "units": [unit if letter in known else "pixel" for letter in letters],
        "axis_labels": list(letters),
    }
    return levels or image.data, options, "image"


def layer_image(layer: Any) -> Observation:
    """An image layer of any origin at full resolution, not loaded."""
    data, state, _ = layer.as_layer_data_tuple()
    return _image(data, state)


def write_image(path: str, data: Any, state: Mapping[str, Any]) -> list[str]:
    """Save a layer as FITS or OME-TIFF. napari's dialog has asked before a file is replaced."""
    image = _image(data, state)
    source = image.metadata.get("source")
    if isinstance(source, str) and Path(source).resolve() == Path(path).resolve():
        raise InputError(f"{path} is the image that this result was made of. Choose another name.")
    image.metadata["name"] = state.get("name") or Path(path).stem
    return [str(write_all(path, [image], overwrite=True))]


def _image(data: Any, state: Mapping[str, Any]) -> Observation:
    data = data[0] if state.get("multiscale") else data
    metadata = dict(state.get("metadata") or {})
    rgb, shape = bool(state.get("rgb")), tuple(data.shape)
    labels = metadata.pop("axes", None)
    if not (isinstance(labels, str) and len(labels) == len(shape)):
        labels = state.get("axis_labels")
    axes = guess_axes(shape, labels=labels, rgb=rgb)

    known, unit = {}, None
    for letter, step, own in zip(
        axes, state.get("scale", ()), state.get("units", ()), strict=False
    ):
        if letter in SPATIAL and (converted := _physical(abs(step), own)):
            known[letter], unit = converted
    if not known:
        # A scale without units is taken in the file's unit, or in micrometres as napari users do.
        scale = {
            a: abs(s) for a, s in zip(axes, state.get("scale", ()), strict=False) if a in SPATIAL
        }
        if any(step != 1 for step in scale.values()):
            known, unit = scale, "arcsec" if metadata.get("unit") == "arcsec" else "um"
    for key in ("pixel_size", "unit"):
        metadata.pop(key, None)
    return described(data, axes, known, unit, metadata)


def _physical(step: float, unit: Any) -> tuple[float, str] | None:
    """A step in micrometres or arcseconds; None for one in pixels."""
    import pint

    quantity = pint.get_application_registry().Quantity(step, str(unit))
    if quantity.check("[length]"):
        return float(f"{quantity.m_as('um'):.15g}"), "um"
    if str(quantity.to_root_units().units) == "radian":
        return float(f"{quantity.m_as('arcsec'):.15g}"), "arcsec"
    return None


def _as_paths(path: Paths) -> list[Path]:
    return [Path(path)] if isinstance(path, str | os.PathLike) else [Path(one) for one in path]


def _notify(name: str, notes: Sequence[str]) -> None:
    if notes:
        from napari.utils.notifications import show_info

        show_info(f"{name}: {' '.join(notes)}")
