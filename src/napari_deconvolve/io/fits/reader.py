"""Reading FITS: plain, gzipped or tile-compressed, with any number of extensions."""

import base64
import io
import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ...data.observation import Observation, described
from ...errors import InputError
from ...notes import Note
from ..description import FITS_KEYWORD, noted, with_description
from ..pixels import StoredPixels, Window, check_compression, read_raw
from . import cards
from .structure import BLOCK, check_structure, is_gzipped, open_bytes

_STORED_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_DISTORTION_EXTENSIONS = ("WCSDVARR", "D2IMARR")
# The filters of the warnings module are global, so threads take turns at changing them.
_WARNING_FILTERS = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """Silence astropy on faults that are mended here or reported as notes."""
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def inspect(path: Path) -> list[Observation]:
    """The images of a FITS file, unread."""
    check_structure(path)
    with _opened(path) as extensions:
        found = list(extensions)
        primary, _ = cards.mended(found[0].header)
        images = [
            _image(path, number, found, primary)
            for number, extension in enumerate(found)
            if _is_image(extension) and extension.name not in _DISTORTION_EXTENSIONS
        ]
    if not images:
        content = "tables" if len(found) > 1 else "a header"
        raise InputError(f"{path} holds no image, only {content}. Choose a file with pixels.")
    return images


@contextmanager
def _opened(path: Path) -> Iterator[fits.HDUList]:
    # Given an open file, astropy neither takes the name for a URL nor leaks it on an error.
    with (
        quietly(),
        open_bytes(path) as file,
        fits.open(file, memmap=False, do_not_scale_image_data=True, uint=False) as extensions,
    ):
        yield extensions


def _is_image(extension: Any) -> bool:
    return bool(extension.is_image and extension.shape and min(extension.shape) > 0)


def _image(path: Path, number: int, extensions: list[Any], primary: fits.Header) -> Observation:
    extension = extensions[number]
    header, dropped = cards.mended(extension.header)
    source = _Source.of(path, number, extension, header)
    if number:
        header = cards.inherited(header, primary)
    shape = tuple(source.shape[axis] for axis in source.kept)
    pixels = StoredPixels(path, shape, source.dtype, source)
    check_compression(path, pixels.nbytes)

    saved = header.pop(FITS_KEYWORD, None)
    image = describe(pixels, header, [len(source.shape) - axis for axis in source.kept], extensions)
    version = f",{extension.ver}" if "EXTVER" in extension.header else ""
    image.metadata["name"] = f"{extension.name or number}{version}"
    if dropped:
        text = f"Faulty header cards were left out: {', '.join(dropped)}."
        image = noted(image, "faulty-cards", text)
    return with_description(image, saved)


def describe(data: Any, header: fits.Header, numbers: list[int], extensions: Any) -> Observation:
    """What a header says of pixels whose axes have these FITS `numbers`."""
    axes, guessed = _axes(header, numbers)
    camera, notes = cards.camera(header)
    if any(keyword in header for keyword in ("BAYERPAT", "COLORTYP", "MEASRGGB")):
        text = (
            "The header suggests a raw colour mosaic, whose pattern deconvolution amplifies. "
            "Separate the colours first, if that has not been done."
        )
        notes.append(Note("colour-mosaic", text, warning=True))
    metadata = {
        **camera,
        "value_unit": str(header.get("BUNIT") or "").strip(),
        "fits_header": header.tostring(padding=False),
        "fits_distortion": _distortion(extensions) if cards.needs_tables(header) else None,
        "axes_guessed": guessed or None,
        "notes": tuple(notes),
    }
    return described(data, axes, *cards.pixel_steps(header), metadata)


def _axes(header: fits.Header, numbers: list[int]) -> tuple[str, bool]:
    """Letters for the FITS axes `numbers`, and whether any is a guess."""
    axes, guessed = "", False
    for number in reversed(numbers):
        letter = cards.axis_letter(header, number) if len(axes) >= 2 else "XY"[len(axes)]
        if letter is None:
            letter, guessed = next((free for free in "ZT" if free not in axes), "Q"), True
        axes = ("Q" if letter in axes else letter) + axes
    return axes, guessed


def _distortion(extensions: list[Any]) -> str | None:
    """The lookup tables that the coordinates need, as a FITS file in base 64."""
    tables = [
        fits.ImageHDU(e.data, e.header) for e in extensions if e.name in _DISTORTION_EXTENSIONS
    ]
    if not tables:
        return None
    file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(file, output_verify="silentfix+ignore")
    return base64.b64encode(file.getvalue()[BLOCK:]).decode("ascii")


@dataclass(frozen=True)
class _Source:
    """Reads windows of one extension as physical values, without its degenerate axes."""

    path: Path
    number: int
    shape: tuple[int, ...]
    stored: np.dtype[Any]
    offset: int | None  # of the pixels in the file, where they are not compressed
    scale: float
    zero: float
    blank: int | None

    @classmethod
    def of(cls, path: Path, number: int, extension: Any, header: fits.Header) -> "_Source":
        stored = np.dtype(_STORED_TYPES[header["BITPIX"]])
        packed = is_gzipped(path) or isinstance(extension, fits.CompImageHDU)
        blank = header.get("BLANK")
        scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
        return cls(
            path,
            number,
            tuple(extension.shape),
            stored,
            None if packed else extension.fileinfo()["datLoc"],
            float(scale),
            float(zero),
            blank if stored.kind != "f" and type(blank) is int else None,
        )

    @property
    def kept(self) -> list[int]:
        last_two = len(self.shape) - 2
        return [axis for axis, n in enumerate(self.shape) if n > 1 or axis >= last_two]

    @property
    def dtype(self) -> np.dtype[Any]:
        size, kind = self.stored.itemsize, self.stored.kind
        if self.blank is None and self.scale == 1:
            if self.zero == 0:
                return self.stored.newbyteorder("=")
            # FITS stores unsigned integers, and signed bytes, shifted by half their range.
            if kind == "i" and self.zero == 2 ** (8 * size - 1):
                return np.dtype(f"u{size}")
            if kind == "u" and self.zero == -128:
                return np.dtype("i1")
        return np.result_type(self.stored, np.float32)

    def __call__(self, window: Window) -> np.ndarray:
        by_axis = dict(zip(self.kept, window, strict=True))
        full = tuple(by_axis.get(axis, slice(0, 1)) for axis in range(len(self.shape)))
        raw = self._raw(full)
        return self._physical(raw.reshape([raw.shape[axis] for axis in self.kept]))

    def _raw(self, window: Window) -> np.ndarray:
        if self.offset is not None:
            return read_raw(self.path, self.offset, self.shape, self.stored, "C", window)
        with _opened(self.path) as extensions:
            extension = extensions[self.number]
            whole = math.prod(cut.stop - cut.start for cut in window) == math.prod(self.shape)
            raw = extension.data if whole else extension.section[window]
            return np.array(raw, dtype=raw.dtype.newbyteorder("="))

    def _physical(self, raw: np.ndarray) -> np.ndarray:
        if self.dtype.kind != "f":
            if self.zero:
                raw.view(f"u{raw.itemsize}")[...] ^= 1 << (8 * raw.itemsize - 1)
            return raw.view(self.dtype)
        values = raw.astype(self.dtype, copy=False)
        if (self.scale, self.zero) != (1, 0):
            values = (values * np.float64(self.scale) + self.zero).astype(self.dtype)
        if self.blank is not None:
            values[raw == self.blank] = np.nan
        return values
