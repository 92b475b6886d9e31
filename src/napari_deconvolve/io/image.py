"""An image together with what its file says about it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from ..settings import Settings

SPATIAL = "ZYX"
CAMERA_KEYS = ("gain", "offset", "read_noise", "saturation")
# Facts about the optics, which deconvolution leaves true.
OPTICS_KEYS = ("na", "immersion_index", "pinhole", "wavelength", "excitation", "channel_names")
_INHERITED_KEYS = (
    *OPTICS_KEYS,
    *("unit", "pixel_size", "value_unit", "gain", "name", "translation"),
    *("fits_header", "fits_distortion"),
)
_DISPLAY_ORDER = "QTCZYXS"


class ImageData(NamedTuple):
    """An image as `read` returns it.

    Attributes
    ----------
    data
        The pixels: a NumPy array, or a Dask array where they are read on demand.
    axes
        One letter for each dimension: T time, C channel, Z, Y and X space, S the samples of an
        RGB image, Q anything else.
    spacing
        The voxel size on the spatial axes, in micrometres or arcseconds as ``metadata["unit"]``
        says, or None unless it is known on all of them.
    metadata
        What else the file says, such as ``gain``, ``na`` or ``fits_header``. A key is absent
        where the value is unknown.
    """

    data: Any
    axes: str
    spacing: tuple[float, ...] | None
    metadata: dict[str, Any]


def spatial_axes(axes: str) -> tuple[int, ...]:
    """The positions of Z, Y and X in `axes`."""
    return tuple(position for position, letter in enumerate(axes) if letter in SPATIAL)


def display_order(axes: str) -> tuple[int, ...]:
    """The transposition that puts the spatial axes last, where a viewer shows them."""
    return tuple(sorted(range(len(axes)), key=lambda i: max(0, _DISPLAY_ORDER.find(axes[i]))))


def transposed(image: ImageData, order: tuple[int, ...]) -> ImageData:
    """The same image with its axes in another order."""
    if order == tuple(range(len(order))):
        return image
    axes = "".join(image.axes[axis] for axis in order)
    return ImageData(
        image.data.transpose(order), axes, spacing_on(axes, steps(image)), image.metadata
    )


def steps(image: ImageData) -> dict[str, float]:
    """The voxel size by axis letter, as far as it is known."""
    if image.spacing is None:
        return dict(zip("YX", image.metadata.get("pixel_size", ()), strict=False))
    letters = [letter for letter in image.axes if letter in SPATIAL]
    return dict(zip(letters, image.spacing, strict=True))


def spacing_on(axes: str, known: Mapping[str, float]) -> tuple[float, ...] | None:
    """The voxel size on the spatial axes of `axes`, if `known` has them all."""
    letters = [letter for letter in axes if letter in SPATIAL]
    if not letters or any(letter not in known for letter in letters):
        return None
    return tuple(float(known[letter]) for letter in letters)


def described(
    data: Any, axes: str, known: Mapping[str, float], unit: str | None, metadata: Mapping[str, Any]
) -> ImageData:
    """Assemble an image from the steps that are `known`, leaving out empty metadata."""
    facts = {key: value for key, value in metadata.items() if not _is_empty(value)}
    known = {letter: step for letter, step in known.items() if letter in axes}
    if known and unit:
        facts["unit"] = unit
    if "Y" in known and "X" in known:
        facts["pixel_size"] = (float(known["Y"]), float(known["X"]))
    return ImageData(data, axes, spacing_on(axes, known), facts)


def unlabelled_axes(ndim: int) -> str:
    """The usual meaning of the axes of an array that does not name them."""
    return "TCZYX"[-ndim:].rjust(ndim, "Q")


def camera_settings(metadata: Mapping[str, Any]) -> dict[str, float]:
    """Those of the settings gain, offset, read_noise and saturation that a file gives."""
    return {key: metadata[key] for key in CAMERA_KEYS if key in metadata}


def result_metadata(source: Mapping[str, Any], settings: Settings) -> dict[str, Any]:
    """What stays true of an image's metadata after a run, and the recipe of that run."""
    from .recipe import recipe_of

    kept = {key: source[key] for key in _INHERITED_KEYS if key in source}
    if isinstance(source.get("path"), str):
        kept["source"] = source["path"]
    return {**kept, "recipe": recipe_of(settings)}


def _is_empty(value: Any) -> bool:
    return value is None or (isinstance(value, str | tuple) and not value)
