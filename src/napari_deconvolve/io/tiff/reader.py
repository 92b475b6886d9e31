"""Reading TIFF: OME, plain stacks and the `dialects`, with any compression."""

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

from ...data.observation import Observation, described, steps
from ...errors import InputError
from ..attachments import TIFF_TAG, unzipped
from ..description import noted, noting_missing_step, with_description
from ..ome import OmeImage, claimed_planes, ome_images
from ..optics import consistent
from ..pixels import StoredPixels, Window, check_compression, check_length, damaged, read_raw
from ..planes import stacked
from . import dialects

# tifffile's other letters (I, Q) mean that the file does not say.
_LETTERS = {"E": "C", "H": "Q", "R": "Q", "M": "Q", "A": "Q", "P": "Q", "L": "Q", "V": "Q"}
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
        if tiff.is_lsm:  # its second series is a thumbnail
            described_series = described_series[:1]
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
        # tifffile's own guess at ScanImage's pages can miss the last. Only files whose 32-bit
        # offsets overflow need it.
        with path.open("rb") as file:
            overflows = b"*" in file.read(4) and path.stat().st_size >= 2**31
        with tifffile.TiffFile(path, is_scanimage=None if overflows else False) as tiff:
            _prefer_ome(tiff)
            yield tiff
    finally:
        tifffile.logger().removeFilter(from_elsewhere)


def _prefer_ome(tiff: Any) -> None:
    """Beside OME-XML, in either order, may stand a description that says only the shape."""
    if not tiff.pages:
        return
    page = tiff.pages.first
    if not page.is_ome and page.description1.rstrip().endswith("OME>"):
        page.description, page.description1 = page.description1, page.description
        tiff.is_ome = True
    if tiff.is_ome:
        tiff.is_shaped = False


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
    companions = _files(series) if series.is_multifile else ()
    pixels = StoredPixels(path, shape, dtype, fetch, companions)
    metadata = {"name": ome.name or f"series {number}", "axes_guessed": guessed or None}
    image = dialects.described_by(tiff, series, described(pixels, axes, {}, None, metadata))
    stated = described(image.data, image.axes, ome.steps, "um", ome.metadata)
    known = ome.steps or steps(image)
    image = consistent(
        described(image.data, image.axes, known, "um", image.metadata | stated.metadata)
    )
    if series.keyframe.photometric == tifffile.PHOTOMETRIC.MINISWHITE and dtype.kind != "b":
        text = "The file asks for an inverted display. The stored values are used."
        image = noted(image, "inverted-display", text)
    if (tag := series.keyframe.tags.get(TIFF_TAG)) is not None and ome.description:
        image.metadata["attachments"] = partial(unzipped, path, tag.valueoffset, tag.count)
    return noting_missing_step(with_description(image, ome.description))


def _files(series: Any) -> tuple[Path, ...]:
    return tuple(sorted({Path(page.parent.filehandle.path) for page in series}))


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
