"""The metadata of OME-Zarr (OME-NGFF 0.4 and 0.5): axes, units and scales."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from ...data.observation import SPATIAL
from ..units import micrometres

_TYPES = {"T": "time", "C": "channel", "S": "channel", "Z": "space", "Y": "space", "X": "space"}
_UNIT_NAMES = {"um": "micrometer", "arcsec": "arcsecond"}


def stored_order(axes: str) -> tuple[int, ...]:
    """The permutation that puts `axes` in the format's order: time, channel, others, space."""
    ranks = {"T": 0, "C": 1, "S": 2, "Z": 4, "Y": 5, "X": 6}
    return tuple(sorted(range(len(axes)), key=lambda axis: ranks.get(axes[axis], 3)))


def multiscale(
    axes: str,
    spacing: Sequence[float] | None,
    metadata: Mapping[str, Any],
    factors: Sequence[Sequence[int]],
) -> dict[str, Any]:
    """Describe a pyramid whose level k is `factors[k]` times coarser along each stored axis."""
    sizes = dict(zip("YX", metadata.get("pixel_size", ()), strict=False))
    sizes.update(zip((a for a in axes[::-1] if a in SPATIAL), (spacing or ())[::-1], strict=False))
    units: dict[str, str | None] = dict.fromkeys(sizes, _UNIT_NAMES.get(metadata.get("unit", "um")))
    if "time_step" in metadata:
        sizes["T"], units["T"] = metadata["time_step"], metadata.get("time_unit")
    origin = metadata.get("translation", {})

    letters = [axes[axis] for axis in stored_order(axes)]
    described = []
    for position, letter in enumerate(letters):
        name = letter.lower() + (str(position) if letters.count(letter) > 1 else "")
        entry = {"name": name, "type": _TYPES.get(letter), "unit": units.get(letter)}
        described.append({key: value for key, value in entry.items() if value})

    datasets = []
    for level, factor in enumerate(factors):
        scale, translation = [], []
        for letter, coarser in zip(letters, factor, strict=True):
            size = float(sizes.get(letter, 1))
            scale.append(size * coarser)
            # Coordinates are those of pixel centres, which move when pixels are merged.
            translation.append(float(origin.get(letter, 0)) + size * (coarser - 1) / 2)
        transforms = [
            {"type": "scale", "scale": scale},
            {"type": "translation", "translation": translation},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    return {"axes": described, "datasets": datasets, "type": "mean"}


def rendering(metadata: Mapping[str, Any], ranges: Sequence[Sequence[float]]) -> dict[str, Any]:
    """The `omero` entry, from which viewers take each channel's name, colour and contrast."""
    names, colours = (
        dict(enumerate(metadata.get(k, ()))) for k in ("channel_names", "channel_colors")
    )
    return {
        "channels": [
            {
                "label": str(names.get(number) or ""),
                "color": str(colours.get(number) or "#ffffff")[1:].upper(),
                "active": True,
                "window": {"min": low, "max": high, "start": low, "end": high},
            }
            for number, (low, high) in enumerate(ranges)
        ]
    }


def channels(attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The names and colours in an `omero` entry."""
    stated = attributes.get("omero", {}).get("channels", ())
    names = tuple(str(one.get("label") or "") for one in stated)
    colours = tuple(f"#{one['color']}".lower() if one.get("color") else None for one in stated)
    found = {"channel_names": names, "channel_colors": colours}
    return {key: values for key, values in found.items() if any(values)}


def axis_letters(described: Mapping[str, Any], ndim: int) -> str:
    """A letter for each axis of a multiscale image. Before version 0.3 they were not named."""
    entries = _axis_entries(described, ndim)
    letters = [str(entry.get("name", "")).upper() for entry in entries]
    space = [axis for axis, entry in enumerate(entries) if entry.get("type") == "space"]
    if not all(letters[axis] in tuple(SPATIAL) for axis in space):
        for axis, letter in zip(space[::-1], "XYZ", strict=False):
            letters[axis] = letter
    for axis, entry in enumerate(entries):
        if letters[axis] not in _TYPES:
            letters[axis] = {"time": "T", "channel": "C"}.get(entry.get("type", ""), "Q")
        if letters[axis] == "S":  # Samples are stored first, where they act as channels.
            letters[axis] = "C"
        if letters[axis] in letters[:axis]:
            letters[axis] = "Q"
    return "".join(letters)


def geometry(described: Mapping[str, Any], axes: str) -> tuple[dict[str, float], dict[str, Any]]:
    """The finest level's voxel size by axis letter, and the metadata that go with it."""
    scale, origin = [1.0] * len(axes), [0.0] * len(axes)
    own = described["datasets"][0].get("coordinateTransformations") or []
    for transform in [*own, *(described.get("coordinateTransformations") or [])]:
        for axis, factor in enumerate(transform.get("scale", ())):
            scale[axis] *= float(factor)
            origin[axis] *= float(factor)
        for axis, shift in enumerate(transform.get("translation", ())):
            origin[axis] += float(shift)

    metadata: dict[str, Any] = {}
    sizes, translation = {}, {}
    entries = _axis_entries(described, len(axes))
    for letter, entry, size, shift in zip(axes, entries, scale, origin, strict=True):
        unit = entry.get("unit")
        factor = micrometres(1, unit) or 1.0
        if shift:
            translation[letter] = shift * factor
        if not (unit and math.isfinite(size) and size > 0):
            continue
        if letter == "T":
            metadata.update(time_step=size, time_unit=unit)
        elif letter in SPATIAL and (micrometres(1, unit) or unit == "arcsecond"):
            sizes[letter] = size * factor
            metadata["unit"] = "arcsec" if unit == "arcsecond" else "um"
    if translation:
        metadata["translation"] = translation
    return sizes, metadata


def _axis_entries(described: Mapping[str, Any], ndim: int) -> list[Mapping[str, Any]]:
    entries = described.get("axes") or list("tczyx"[-ndim:])
    if len(entries) != ndim:
        raise ValueError(f"it names {len(entries)} axes for an array that has {ndim}")
    return [{"name": entry} if isinstance(entry, str) else entry for entry in entries]
