"""What microscopes' files have in common: channels, an objective, and axes to squeeze."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..data.observation import Observation, described
from .description import noted, noting_missing_step
from .pixels import StoredPixels
from .units import micrometres, number, positive

CHANNEL_KEYS = ("wavelength", "excitation", "pinhole_airy", "channel_names", "channel_colors")
# Words in the name of a medium or an objective, and the refractive index that they stand for.
_IMMERSIONS = {
    r"sil(icone?)?(\s*oil)?": 1.405,
    r"oil": 1.518,
    r"glyc(erol|erine?)?": 1.47,
    r"water(\s*dipping)?|wi?": 1.333,
    r"air|dry": 1.0,
}
_MODALITIES = {
    r"(two|multi|2)[\W_]*photon": "two-photon",
    r"spim|light[\W_]*sheet": "light-sheet",
    r"confocal|spinning[\W_]*dis[kc]|nipkow|laser[\W_]*scan": "confocal",
    r"wide[\W_]*field": "widefield",
}
_NANOMETRES = (150, 3000)  # files put 0, -1 or a filter's number where there is no wavelength
_LARGEST_NA = 1.8
_INFRARED = 690  # nm; a laser past it that gives shorter emission excites by two photons


class Channel(NamedTuple):
    """One channel as a file states it: wavelengths in nm, the pinhole's diameter in µm."""

    name: Any = None
    color: str | None = None
    emission: Any = None
    excitation: Any = None
    modality: Any = None
    pinhole: Any = None
    airy_units: Any = None


def optics(
    channels: Sequence[Channel], *, na: Any = None, immersion: Any = None, sample_index: Any = None
) -> dict[str, Any]:
    """The metadata of these optics, without what no instrument could have.

    `immersion` is a refractive index, or text that names the medium.
    """
    na = na if (na := positive(na)) and na < _LARGEST_NA else None
    index = _index(immersion)
    if na and index and na > index:  # the usual cause is an index that was left at 1
        index = None
    fluorescent = [one for one in channels if _wavelength(one.emission)] or channels
    modalities = [found for channel in fluorescent if (found := _modality(channel))]
    facts: dict[str, Any] = {
        "modality": max(modalities, key=modalities.count, default=None),
        "na": na and round(na, 6),
        "immersion_index": index,
        "sample_index": _index(sample_index),
        "pinhole": next(filter(None, (positive(one.pinhole) for one in channels)), None),
    }
    columns: dict[str, list[Any]] = {
        "wavelength": [_wavelength(one.emission) for one in channels],
        "excitation": [_wavelength(one.excitation) for one in channels],
        "pinhole_airy": [positive(one.airy_units) for one in channels],
        "channel_names": [str(one.name or "").strip() for one in channels],
        "channel_colors": [one.color for one in channels],
    }
    return facts | {key: tuple(values) for key, values in columns.items() if any(values)}


def airy_units(diameter: Any, emission: Any, na: Any) -> float | None:
    """A pinhole's diameter in Airy units of 1.22 λ / NA, from that in the sample in µm."""
    diameter, wavelength, na = positive(diameter), _wavelength(emission), positive(na)
    return round(diameter * na / (1.22 * wavelength), 4) if diameter and wavelength and na else None


def band_centre(*edges: Any) -> float | None:
    found = [edge for edge in map(positive, edges) if edge]
    return sum(found) / len(found) if found else None


def na_in(objective: Any) -> float | None:
    """The NA in a name such as "Plan-Neofluar 40x/1.30 Oil"."""
    match = re.search(r"(?:\d\s*x\s*/|\bNA\W*)\s*([01]?[.,]\d+)", str(objective), re.IGNORECASE)
    return match and positive(match[1].replace(",", "."))


def color(red: Any, green: Any, blue: Any) -> str:
    """``#rrggbb`` of values from 0 to 255."""
    return "#" + "".join(f"{min(max(round(float(v)), 0), 255):02x}" for v in (red, green, blue))


def time_step(seconds: Any) -> dict[str, Any]:
    step = positive(seconds)
    return {"time_step": float(f"{step:.9g}"), "time_unit": "second"} if step else {}


def microscope_image(
    pixels: StoredPixels, letters: Sequence[str], steps: Mapping[str, Any], facts: Mapping[str, Any]
) -> Observation:
    """An image without its axes of length 1. `steps` are in micrometres, or None."""
    kept = [(a, n) for a, n in zip(letters, pixels.shape, strict=True) if n > 1 or a in ("Y", "X")]
    axes = ""
    for letter, _ in reversed(kept):
        axes = (letter if letter in tuple("TCZYXS") and letter not in axes else "Q") + axes
    shape = tuple(length for _, length in kept)
    known = {letter: size for letter, step in steps.items() if (size := micrometres(step, "um"))}
    image = described(pixels.reshaped(shape), axes, known, "um", facts)
    return noting_missing_step(consistent(image))


def consistent(image: Observation) -> Observation:
    """Leave out a time step without time, and lists of channels that the pixels do not have."""
    count = dict(zip(image.axes, image.data.shape, strict=True)).get("C", 1)
    wrong = [key for key in CHANNEL_KEYS if len(image.metadata.get(key, [None] * count)) != count]
    unwanted = wrong + ([] if "T" in image.axes else ["time_step", "time_unit"])
    kept = image._replace(metadata={k: v for k, v in image.metadata.items() if k not in unwanted})
    if not wrong or "S" in image.axes:
        return kept
    text = (
        f"The file describes {len(image.metadata[wrong[0]])} channels and holds {count}, so "
        "their names and wavelengths were not used."
    )
    return noted(kept, "channels-contradicted", text)


def noting_deconvolved(image: Observation, evidence: str) -> Observation:
    text = (
        f"The file says that it has been deconvolved already ({evidence}). Its blur and noise "
        "are no longer the microscope's, so prefer the raw image."
    )
    return noted(image, "already-deconvolved", text, warning=True)


def _wavelength(nanometres: Any) -> float | None:
    value = number(nanometres)
    return round(value / 1000, 9) if value and _NANOMETRES[0] < value < _NANOMETRES[1] else None


def _index(medium: Any) -> float | None:
    if (index := number(medium)) is not None:
        return round(index, 6) if 1 <= index < 2 else None
    text = str(medium).lower()
    named = (n for words, n in _IMMERSIONS.items() if re.search(rf"(?<![a-z])({words})\b", text))
    return next(named, None)


def _modality(channel: Channel) -> str | None:
    text = str(channel.modality).lower()
    kind = next((kind for words, kind in _MODALITIES.items() if re.search(words, text)), None)
    laser, emission = positive(channel.excitation) or 0, positive(channel.emission)
    return (
        "two-photon"
        if kind == "confocal" and emission and laser > max(_INFRARED, emission + 100)
        else kind
    )
