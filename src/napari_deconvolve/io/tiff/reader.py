"""Reading TIFF: OME, ImageJ hyperstacks and plain stacks, with any compression."""

import logging
import struct
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...data.observation import Observation, described
from ...errors import InputError
from ..description import noted, noting_missing_step, with_description
from ..pixels import StoredPixels, Window, check_compression, check_length, damaged, read_raw
from ..planes import stacked
from ..units import micrometres
from .ome import OmeImage, claimed_planes, ome_images

# tifffile's other letters (I, Q) mean that the file does not say.
_LETTERS = {"E": "C", "H": "Q", "R": "Q", "M": "Q", "A": "Q", "P": "Q", "L": "Q", "V": "Q"}
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# Coarser "pixels" are a printing resolution, such as 72 or 300 to the inch.
_COARSEST_PLAUSIBLE_MICROMETRES = 20.0
_ALWAYS_PLAUSIBLE_PLANES = 200_000


def inspect(path: Path) -> list[Observation]:
    """The series of a TIFF file, unread."""
    with _opened(path) as tiff:
        if not tiff.pages:
            raise damaged(path, "it has no pages")
        check_compression(path, tiff.pages.first.nbytes)
        _check_chain(path, tiff)
        _check_claimed_planes(path, tiff)
        series = tiff.series
        described_series = ome_images(tiff.ome_metadata or "") if series[0].kind == "ome" else []
        if len(described_series) != len(series):
            described_series = [OmeImage()] * len(series)
        images = [_image(path, tiff, number, ome) for number, ome in enumerate(described_series)]
        # Planes that tifffile was given one at a time each make a series of their own.
        alike = len({(one.kind, one.shape, one.axes) for one in series}) == 1
        if len(series) > 1 and alike and series[0].kind == "shaped":
            return [stacked(path, images)]
        return images


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """Open a file without tifffile's log of faults, which are checked for here."""
    thread = threading.get_ident()

    def from_elsewhere(record: logging.LogRecord) -> bool:
        return record.thread != thread

    tifffile.logger().addFilter(from_elsewhere)
    try:
        with tifffile.TiffFile(path) as tiff:
            yield tiff
    finally:
        tifffile.logger().removeFilter(from_elsewhere)


def _check_chain(path: Path, tiff: tifffile.TiffFile) -> None:
    """tifffile reads a stack that is cut short as a shorter one."""
    if (link := tiff.pages.next_page_offset) is None:
        return
    check_length(path, link + tiff.tiff.offsetsize)
    tiff.filehandle.seek(link)
    (following,) = struct.unpack(tiff.tiff.offsetformat, tiff.filehandle.read(tiff.tiff.offsetsize))
    if following:
        raise damaged(path, f"page {len(tiff.pages) + 1} is missing")


def _check_claimed_planes(path: Path, tiff: tifffile.TiffFile) -> None:
    """tifffile makes a list of all the planes that OME-XML claims."""
    xml = tiff.ome_metadata or ""
    # Planes in other files of a set are each named in the XML; a page holds up to 4 channels.
    accounted_for = 4 * max(len(tiff.pages), xml.count("TiffData"))
    if (claimed := claimed_planes(xml)) > max(accounted_for, _ALWAYS_PLAUSIBLE_PLANES):
        raise damaged(path, f"it claims {claimed:,} planes, and has {len(tiff.pages):,}")


def _image(path: Path, tiff: tifffile.TiffFile, number: int, ome: OmeImage) -> Observation:
    series = tiff.series[number]
    shape, dtype = tuple(series.shape), np.dtype(series.dtype)
    if not series.is_multifile:
        check_compression(path, series.nbytes)
    _check_pages(path, tiff, series)
    if series.dataoffset is not None and not series.is_multifile and series.transform is None:
        stored = dtype.newbyteorder(tiff.byteorder)
        fetch: Any = partial(read_raw, path, series.dataoffset, shape, stored, "C")
    else:
        fetch = partial(_decode, path, number, shape)
    axes, guessed = _axes(tiff, series)
    metadata = {
        **ome.metadata,
        "name": ome.name or f"series {number}",
        "axes_guessed": guessed or None,
        "files": _files(series) if series.is_multifile else None,
    }
    pixels = StoredPixels(path, shape, dtype, fetch)
    known = ome.steps or _tagged_steps(tiff, series.keyframe)
    image = described(pixels, axes, known, "um", metadata)
    if series.keyframe.photometric == tifffile.PHOTOMETRIC.MINISWHITE and dtype.kind != "b":
        text = "The file asks for an inverted display. The stored values are used."
        image = noted(image, "inverted-display", text)
    return noting_missing_step(with_description(image, ome.description))


def _files(series: Any) -> tuple[str, ...]:
    return tuple(sorted({page.parent.filehandle.path for page in series}))


def _check_pages(path: Path, tiff: tifffile.TiffFile, series: Any) -> None:
    """tifffile fills missing planes with zeros."""
    first = series.keyframe
    present = series.size // (first.imagelength * first.imagewidth)
    promised = (tiff.imagej_metadata or {}).get("images", 1)
    if len(tiff.series) == 1 and isinstance(promised, int) and present < promised:
        raise damaged(path, f"it has {present} of its {promised} planes")
    if series.dataoffset is not None and not series.is_multifile:
        check_length(path, series.dataoffset + series.nbytes)
        return
    pages = list(series)
    if missing := sum(page is None for page in pages):
        raise InputError(
            f"{path} lacks {missing} of its {len(pages)} planes. It is truncated, or the other "
            "files of its set are not beside it. Copy or export it again."
        )
    for page in pages:
        segments = zip(page.dataoffsets, page.databytecounts, strict=False)
        if (
            page.parent is tiff
            and (end := max(map(sum, segments), default=0)) > tiff.filehandle.size
        ):
            check_length(path, end)
    if first.compression == 1 and not (
        first.is_tiled or first.is_subsampled or series.is_multifile
    ):
        check_length(path, series.size * first.bitspersample // 8)


def _decode(path: Path, number: int, shape: tuple[int, ...], window: Window) -> np.ndarray:
    with _opened(path) as tiff:
        series = tiff.series[number]
        if tuple(cut.stop - cut.start for cut in window) == shape:
            return series.asarray().reshape(shape)
        import zarr

        with series.aszarr(level=0) as store:
            return np.asarray(zarr.open_array(store, mode="r")[window])


def _axes(tiff: tifffile.TiffFile, series: Any) -> tuple[str, bool]:
    """Our letters for a series' axes, and whether any is a guess."""
    colour = series.keyframe.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    imagej_channels = (tiff.imagej_metadata or {}).get("channels", 1) != 1
    axes, guessed = "", False
    for letter, length in zip(series.axes[::-1], series.shape[::-1], strict=True):
        letter = _LETTERS.get(letter, letter)
        if letter == "S":
            is_rgb = colour and not axes and length in (3, 4)
            letter = "S" if is_rgb and ("C" in series.axes or not imagej_channels) else "C"
            letter = "Q" if letter == "C" and "C" in series.axes else letter
            # tifffile itself stores an unlabelled stack of three or four planes as colours.
            guessed |= series.kind == "shaped" and not is_rgb
        elif letter not in "TCZYX" and (letter == "I" or "Q" in series.axes or letter != "Q"):
            taken = axes + series.axes
            letter, guessed = next((free for free in "ZCT" if free not in taken), "Q"), True
        axes = ("Q" if letter in axes else letter) + axes
    return axes, guessed


def _tagged_steps(tiff: tifffile.TiffFile, page: Any) -> dict[str, float]:
    """The voxel size in micrometres from the resolution tags and ImageJ's description."""
    imagej = tiff.imagej_metadata or {}
    unit = imagej.get("unit") or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    found = {}
    for letter in "YX":
        resolution = page.tags.valueof(f"{letter}Resolution")
        if isinstance(resolution, tuple) and len(resolution) == 2 and resolution[0]:
            own_unit = imagej.get("yunit", unit) if letter == "Y" else unit
            found[letter] = micrometres(resolution[1] / resolution[0], own_unit)
    printed = unit in ("inch", "cm") and any(
        step and step > _COARSEST_PLAUSIBLE_MICROMETRES for step in found.values()
    )
    # Bio-Formats writes 1 µm into the tags where it does not know the size.
    unknown = "<OME" in page.description and all(step == 1 for step in found.values())
    if printed or unknown:
        return {}
    found["Z"] = micrometres(imagej.get("spacing"), imagej.get("zunit", unit))
    return {letter: step for letter, step in found.items() if step}
