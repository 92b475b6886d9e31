"""The record that a saved file carries of what its own format cannot say."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from numbers import Real
from typing import Any

from ..data.observation import OPTICS_KEYS, Observation, described, steps
from ..version import __version__
from .recipe import recipe_to_json

FITS_KEYWORD = "DECONV"
OME_NAMESPACE = "napari-deconvolve"
FORMAT_VERSION = 1
_DIGEST_KEYS = ("input_sha256", "psf_sha256", "settings_sha256")
_TEXT_KEYS = ("value_unit", "fits_header", "fits_distortion", "psf", *_DIGEST_KEYS)
_NUMBER_KEYS = ("gain", "offset", "read_noise", "saturation", "na", "immersion_index", "pinhole")


def annotation_of(image: Observation, *, without: Iterable[str] = ()) -> str:
    """The record as one line of ASCII JSON."""
    facts = {key: image.metadata.get(key) for key in (*OPTICS_KEYS, *_NUMBER_KEYS, *_TEXT_KEYS)}
    record = {
        "format_version": FORMAT_VERSION,
        "software_version": __version__,
        "axes": image.axes,
        "shape": list(image.data.shape),
        "steps": steps(image),
        "unit": image.metadata.get("unit"),
        "metadata": _valid({key: facts[key] for key in facts if key not in without}),
    }
    if "recipe" in image.metadata:
        record["recipe"] = recipe_to_json(image.metadata["recipe"])
    return json.dumps(record, separators=(",", ":"))


def annotated(image: Observation, annotation: Any) -> Observation:
    """Add what a record says to an unread image."""
    if annotation is None:
        return image
    try:
        return _applied(image, json.loads(annotation))
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        note = f"The record of how this image was made was left out: {error}."
        notes = (*image.metadata.get("notes", ()), note)
        return image._replace(metadata={**image.metadata, "notes": notes})


def _applied(image: Observation, record: dict[str, Any]) -> Observation:
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(f"its format version {record['format_version']} needs a newer release")
    metadata = {**_valid(record["metadata"]), **image.metadata}
    if isinstance(record.get("recipe"), dict):
        metadata["recipe"] = record["recipe"]
    shape, axes = tuple(int(n) for n in record["shape"]), str(record["axes"])
    # Another program may have cropped the image and kept the record.
    if len(axes) != len(shape) or (data := image.data.reshaped(shape)) is None:
        return image._replace(metadata=metadata)
    metadata.pop("axes_guessed", None)
    known = {letter: float(step) for letter, step in record["steps"].items()} | steps(image)
    return described(data, axes, known, metadata.get("unit", record["unit"]), metadata)


def _valid(facts: dict[str, Any]) -> dict[str, Any]:
    """Leave out values of the wrong type: layers and files come from other programs too."""

    def is_number(value: Any) -> bool:
        return isinstance(value, Real) and math.isfinite(value)

    valid = {key: facts[key] for key in _TEXT_KEYS if isinstance(facts.get(key), str)}
    valid |= {key: float(facts[key]) for key in _NUMBER_KEYS if is_number(facts.get(key))}
    for key in ("wavelength", "excitation", "channel_names"):
        values = facts.get(key)
        values = (values,) if is_number(values) else values
        if isinstance(values, list | tuple) and key == "channel_names":
            valid[key] = tuple(str(value) for value in values)
        elif isinstance(values, list | tuple):
            valid[key] = tuple(float(value) if is_number(value) else None for value in values)
    return valid
