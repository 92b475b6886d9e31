"""Writing FITS, with the source's header as far as it still holds."""

import base64
import gzip
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ...data.observation import Observation, steps
from ...version import __version__
from ..atomic import atomic_path
from ..description import FITS_KEYWORD, description_of, recipe_to_json
from ..pixels import write_raw
from . import cards
from .reader import quietly
from .structure import BLOCK

_AXIS_TYPES = {"X": "X", "Y": "Y", "Z": "Z", "T": "TIME", "C": "CHANNEL", "S": "RGB"}
_CAMERA_CARDS = {"gain": "GAIN", "read_noise": "RDNOISE", "saturation": "SATURATE"}


def save(path: Path, images: Sequence[Observation], dtype: np.dtype[Any], overwrite: bool) -> None:
    """Write one image as the primary array, or several as extensions."""
    headers = [_header(image, dtype, primary=len(images) == 1) for image in images]
    packed = path.suffix.lower() == ".gz"
    with (
        atomic_path(path, overwrite=overwrite) as temporary,
        temporary.open("wb") as raw,
        gzip.GzipFile("", "wb", 4, raw, 0) if packed else raw as file,
    ):
        if len(images) > 1:
            file.write(fits.PrimaryHDU().header.tostring().encode("ascii"))
        for image, header in zip(images, headers, strict=True):
            file.write(header.tostring().encode("ascii"))
            written = write_raw(file, image.data, dtype.newbyteorder(">"))
            file.write(bytes(-written % BLOCK))
        for tables in dict.fromkeys(image.metadata.get("fits_distortion", "") for image in images):
            file.write(base64.b64decode(tables))


def _header(image: Observation, dtype: np.dtype[Any], *, primary: bool) -> fits.Header:
    with quietly():
        source, _ = cards.mended(fits.Header.fromstring(image.metadata.get("fits_header", "")))
    shape, wcs_axes = _stored_shape(tuple(image.data.shape), source)
    if wcs_axes == 0 and cards.has_coordinates(source):
        warnings.warn(
            f"The image of shape {image.data.shape} is not on the grid of its FITS header, so it "
            "is saved without that header's coordinates.",
            stacklevel=2,
        )
    header = fits.Header([("SIMPLE", True) if primary else ("XTENSION", "IMAGE")])
    header["BITPIX"] = -8 * dtype.itemsize
    header["NAXIS"] = len(shape)
    for number, length in enumerate(reversed(shape), start=1):
        header[f"NAXIS{number}"] = length
    header.update({"EXTEND": True} if primary else {"PCOUNT": 0, "GCOUNT": 1})
    kept = cards.reusable(
        source,
        result="recipe" in image.metadata,
        wcs_axes=wcs_axes,
        tables="fits_distortion" in image.metadata,
    )
    kept.remove(FITS_KEYWORD, ignore_missing=True)
    header.extend(kept, strip=False, end=True)
    if not primary and "EXTNAME" not in header:
        header["EXTNAME"] = _printable(str(image.metadata.get("name", "IMAGE")))[:30]
    _add_facts(header, image)
    _add_description(header, image)
    return header


def _stored_shape(
    shape: tuple[int, ...], source: fits.Header
) -> tuple[tuple[int, ...], int | None]:
    """The shape to store, and how many axes keep their coordinates (None: all)."""
    original = tuple(source.get(f"NAXIS{n}") for n in range(source.get("NAXIS", 0), 0, -1))
    if not original:
        return shape, None
    if [n for n in original if n != 1] == [n for n in shape if n != 1]:
        return original, None  # with the degenerate axes that the coordinates describe
    return shape, 2 if original[-2:] == shape[-2:] else 0


def _add_facts(header: fits.Header, image: Observation) -> None:
    """State in standard cards what the source's header does not."""
    metadata, known = image.metadata, steps(image)
    if isinstance(metadata.get("value_unit"), str):
        header.setdefault("BUNIT", _printable(metadata["value_unit"]))
    if "fits_header" not in metadata:
        for key, keyword in _CAMERA_CARDS.items():
            if isinstance(metadata.get(key), int | float):
                header[keyword] = metadata[key]
    if cards.has_coordinates(header) or header["NAXIS"] != len(image.axes):
        return
    if metadata.get("unit") == "arcsec":
        if known.keys() >= {"X", "Y"}:
            header["PIXSCAL1"] = (known["X"], "[arcsec] pixel width")
            header["PIXSCAL2"] = (known["Y"], "[arcsec] pixel height")
    elif known and metadata.get("unit") == "um" and image.axes.endswith("YX"):
        for number, letter in enumerate(reversed(image.axes), start=1):
            header[f"CTYPE{number}"] = _AXIS_TYPES.get(letter, "OTHER")
            header[f"CRPIX{number}"], header[f"CRVAL{number}"] = 1.0, 0.0
            if letter in known:
                header[f"CDELT{number}"], header[f"CUNIT{number}"] = known[letter], "um"


def _add_description(header: fits.Header, image: Observation) -> None:
    text = description_of(image, without=("fits_header", "fits_distortion"))
    # These three mean something at the end of a continued card; JSON can spell them otherwise.
    for character in "'& ":
        text = text.replace(character, f"\\u{ord(character):04x}")
    header["LONGSTRN"] = ("OGIP 1.0", "long strings go on in CONTINUE cards")
    header[FITS_KEYWORD] = text
    if "recipe" in image.metadata:
        header.add_history(f"Deconvolved by napari-deconvolve {__version__}")
        for name, value in recipe_to_json(image.metadata["recipe"])["settings"].items():
            shown = "an array" if isinstance(value, dict) else value
            header.add_history(_printable(f"  {name} = {shown}"))


def _printable(text: str) -> str:
    """FITS allows only printable ASCII; anything else is spelt as an escape."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)
