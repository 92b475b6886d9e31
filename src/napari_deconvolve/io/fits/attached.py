"""A result's attachments as extensions: PSF, SOURCES and USEDMASK."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ..attachments import Attachments
from ..description import FITS_KEYWORD
from .cards import card_text
from .structure import opened

OWNER = "DECONVOF"  # which of the file's images an extension belongs to, from 1


def extensions_of(attached: Attachments, owner: int) -> list[Any]:
    found: list[Any] = []
    for array, facts in attached.psfs:
        found.append(fits.ImageHDU(array, name="PSF"))
        found[-1].header[FITS_KEYWORD] = card_text(json.dumps(facts, separators=(",", ":")))
    if attached.sources:
        table = Table(attached.sources)
        found.append(fits.BinTableHDU(table, name="SOURCES"))
        found[-1].header.add_comment("Positions are in pixels, counted from 0.")
    if attached.mask is not None:
        found.append(fits.CompImageHDU(attached.mask.view(np.uint8), name="USEDMASK"))
    for extension in found:
        extension.header[OWNER] = (owner, "the image that this belongs to, from 1")
    return found


def read_attached(path: Path, numbers: list[int]) -> Attachments:
    psfs, sources, mask = [], {}, None
    with opened(path) as extensions:
        for extension in (extensions[number] for number in numbers):
            if extension.name == "PSF":
                psfs.append((_native(extension.data), json.loads(extension.header[FITS_KEYWORD])))
            elif extension.name == "SOURCES":
                sources = {name: _native(extension.data[name]) for name in extension.columns.names}
            else:
                mask = extension.data != 0
    return Attachments(psfs, sources, mask)


def _native(array: np.ndarray) -> np.ndarray:
    return np.array(array, array.dtype.newbyteorder("="))
