"""What a FITS header says about an image, and which of its cards a result may keep."""

import math
import re

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS

from ...notes import Note
from ..units import number, positive

_GAIN = ("EGAIN", "GAIN", "CCDGAIN", "ATODGAIN", "EPERADU", "CONAD")
_READ_NOISE = ("RDNOISE", "READNOIS", "READNSE", "RON", "ENOISE")
_SATURATION = ("SATURATE", "SATLEVEL", "SATURATION", "SATLEV")
_ARCSEC_PER_PIXEL = ("PIXSCALE", "PIXSCAL1", "SECPIX", "SECPIX1", "PIXELSCL", "SCALE")
_COUNTS = re.compile(r"|adus?|dn|counts?|cts?|data ?(numbers?|value)")
_ELECTRONS = re.compile(r"e-?|electrons?|photons?|ph")
# Capture programs write the amplifier's setting, such as 120, under GAIN.
_LARGEST_PLAUSIBLE_GAIN = 30
_SPECTRAL = ("FREQ", "ENER", "WAVN", "VRAD", "WAVE", "VOPT", "ZOPT", "AWAV", "VELO", "FELO", "BETA")
_TEMPORAL = ("TIME", "UTC", "TAI", "TT", "TDB", "MJD")

# Cards about how the pixels were stored, which are wrong for any other copy of them.
_STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|PCOUNT|GCOUNT|GROUPS|INHERIT|BLOCKED"
    r"|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM|DATAMIN|DATAMAX|END"
)
# Cards about raw levels, which deconvolution changes.
_LEVELS = re.compile("|".join((*_SATURATION, "PEDESTAL|CBLACK|CWHITE|DATAMEAN|GOODM(IN|AX|EAN)")))
_WCS_AXIS = re.compile(
    r"(?:CTYPE|CRVAL|CRPIX|CDELT|CUNIT|CROTA|CNAME|CRDER|CSYER)(\d)[A-Z]?"
    r"|(?:CD|PC)0*(\d)_?0*(\d)[A-Z]?|P[VS](\d)_\d+[A-Z]?"
)
_WCS_OTHER = re.compile(r"[AB]P?_(ORDER|DMAX|\d+_\d+)|(LONPOLE|LATPOLE)[A-Z]?")
_WCS_COUNT = re.compile(r"WCSAXES[A-Z]?")
_DISTORTION_TABLE = re.compile(r"(CPDIS|CPERR|D2IMDIS|D2IMERR|DP|D2IM)\d(\..*)?|D2IMEXT|NPOLEXT")


def mended(header: fits.Header) -> tuple[fits.Header, list[str]]:
    """A header of valid cards, and the keywords of those that were beyond repair."""
    cards, dropped = [], []
    for card in header.cards:
        try:
            card.verify("silentfix+exception")
            copy = fits.Card.fromstring(card.image)
            copy.verify("exception")
        except (fits.VerifyError, ValueError):
            dropped.append(card.keyword)
        else:
            cards.append(copy)
    return fits.Header(cards), dropped


def inherited(header: fits.Header, primary: fits.Header) -> fits.Header:
    """An extension's header with the cards of a primary header that describes the whole file."""
    if header.get("INHERIT") is False or primary.get("NAXIS"):
        return header
    commentary = ("", "COMMENT", "HISTORY")
    extra = [
        card
        for card in primary.cards
        if not _STORAGE.fullmatch(card.keyword)
        and (card.keyword in commentary or card.keyword not in header)
    ]
    return fits.Header([*header.cards, *extra])


def axis_letter(header: fits.Header, axis: int) -> str | None:
    """The role of a FITS `axis`, from the third on; None where the header is silent."""
    kind = str(header.get(f"CTYPE{axis}") or "").upper().split("-")[0].strip()
    if not kind or kind in ("LINEAR", "PIXEL"):
        return None
    if kind.startswith(_SPECTRAL) or kind in ("LAMBDA", "RGB", "CHANNEL"):
        return "C"
    return "T" if kind in _TEMPORAL else "Z" if kind == "Z" else "Q"


def pixel_steps(header: fits.Header) -> tuple[dict[str, float], str]:
    """The pixel size by axis letter, and its unit."""
    if lengths := _lengths(header):
        return lengths, "um"
    sky = _wcs_steps(header) or _matrix_steps(header) or _plate_steps(header)
    return (dict(zip("XY", sky, strict=True)) if sky else {}), "arcsec"


def camera(header: fits.Header) -> tuple[dict[str, float | None], list[Note]]:
    """Gain, read noise and saturation, as far as they apply to the pixel values, with notes."""
    unit = str(header.get("BUNIT") or "").strip()
    gain, notes = _positive(header, *_GAIN), []
    facts = {"read_noise": _positive(header, *_READ_NOISE)}
    facts["saturation"] = _positive(header, *_SATURATION)
    if _ELECTRONS.fullmatch(unit.lower()):
        gain = 1.0
    elif not _COUNTS.fullmatch(unit.lower()):
        if gain or any(facts.values()):
            text = "The header's camera figures were not used: they are for raw counts, and the "
            notes.append(Note("camera-not-applicable", f"{text}image is in {unit}."))
        return {}, notes
    elif gain and "EGAIN" not in header and gain > _LARGEST_PLAUSIBLE_GAIN and gain.is_integer():
        text = (
            f"The header's gain of {gain:g} was not used: it looks like a camera setting, not "
            "electrons per count. If it is, set the gain yourself."
        )
        gain, notes = None, [Note("gain-is-a-setting", text)]
    return {**facts, "gain": gain}, notes


def reusable(
    header: fits.Header, *, result: bool, wcs_axes: int | None, tables: bool
) -> fits.Header:
    """The cards that still hold for a float copy of the pixels, or for a `result` made of them.

    Only the first `wcs_axes` axes keep their coordinates, if that is given, and cards that point
    to distortion tables are kept only with those `tables`.
    """

    def holds(keyword: str) -> bool:
        if _STORAGE.fullmatch(keyword) or (result and _LEVELS.fullmatch(keyword)):
            return False
        if _DISTORTION_TABLE.fullmatch(keyword):
            return tables and wcs_axes != 0
        if wcs_axes is None:
            return True
        if match := _WCS_AXIS.fullmatch(keyword):
            return max(int(axis) for axis in match.groups() if axis) <= wcs_axes
        return not (
            _WCS_COUNT.fullmatch(keyword) or (not wcs_axes and _WCS_OTHER.fullmatch(keyword))
        )

    return fits.Header([card for card in header.cards if holds(card.keyword)])


def has_coordinates(header: fits.Header) -> bool:
    """Whether any card ties pixels to world coordinates."""
    return any(_WCS_AXIS.fullmatch(keyword) for keyword in header)


def needs_tables(header: fits.Header) -> bool:
    """Whether the coordinates depend on distortion tables in other extensions."""
    return any(_DISTORTION_TABLE.fullmatch(keyword) for keyword in header)


def _positive(header: fits.Header, *keywords: str) -> float | None:
    return next(filter(None, (positive(header.get(keyword)) for keyword in keywords)), None)


def _lengths(header: fits.Header) -> dict[str, float]:
    found = {}
    for axis in range(1, int(header.get("NAXIS", 0)) + 1):
        letter = "XY"[axis - 1] if axis <= 2 else axis_letter(header, axis)
        unit = units.Unit(str(header.get(f"CUNIT{axis}") or ""), parse_strict="silent")
        step = number(header.get(f"CDELT{axis}"))
        spectral = str(header.get(f"CTYPE{axis}")).upper().startswith(_SPECTRAL)
        if letter in ("X", "Y", "Z") and step and not spectral and unit.is_equivalent(units.um):
            found[letter] = abs(step) * float(unit.to(units.um))
    return found


def _wcs_steps(header: fits.Header) -> tuple[float, float] | None:
    linear = [card for card in header.cards if _WCS_AXIS.fullmatch(card.keyword)]
    scaled = any(card.keyword.startswith(("CD", "PC")) for card in linear)
    try:
        wcs = WCS(fits.Header(linear), naxis=2)
        if not (scaled and wcs.has_celestial):
            return None
        return _column_lengths(wcs.pixel_scale_matrix)
    except Exception:  # wcslib has many ways to reject a header; the image is still good
        return None


def _matrix_steps(header: fits.Header) -> tuple[float, float] | None:
    """Old headers have a CD matrix in degrees without naming celestial axes."""
    if "CUNIT1" in header or "CUNIT2" in header:
        return None
    matrix = [[number(header.get(f"CD{i}_{j}")) or 0.0 for j in (1, 2)] for i in (1, 2)]
    found = _column_lengths(np.array(matrix))
    return found if found and max(found) < 60 and max(found) < 1.1 * min(found) else None


def _column_lengths(degrees: np.ndarray) -> tuple[float, float] | None:
    x, y = 3600 * np.hypot(*degrees)
    return (float(x), float(y)) if x > 0 and y > 0 else None


def _plate_steps(header: fits.Header) -> tuple[float, float] | None:
    if x := _positive(header, *_ARCSEC_PER_PIXEL):
        return x, _positive(header, "PIXSCAL2", "SECPIX2") or x
    x, focal_length = _positive(header, "XPIXSZ"), _positive(header, "FOCALLEN")
    if x and focal_length:  # micrometres over millimetres
        per_micrometre = 3600 * math.degrees(1e-3 / focal_length)
        return x * per_micrometre, (_positive(header, "YPIXSZ") or x) * per_micrometre
    return None
