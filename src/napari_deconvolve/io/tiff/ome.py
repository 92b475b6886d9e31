"""What OME-XML says about the optics and the voxel size."""

import math
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from ..description import OME_NAMESPACE
from ..units import micrometres, positive

_IMMERSION_INDEX = {"Oil": 1.518, "Air": 1.0, "Glycerol": 1.47}
_IMMERSION_INDEX |= dict.fromkeys(("Water", "WaterDipping"), 1.333)


@dataclass(frozen=True)
class OmeImage:
    """One Image element, with lengths in micrometres."""

    name: str = ""
    steps: dict[str, float] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    description: str | None = None


def ome_images(xml: str) -> list[OmeImage]:
    """The images that an OME-XML document describes."""
    root = _parsed(xml)
    by_id = {element.get("ID"): element for element in root.iter() if _is_definition(element)}
    return [_image(element, by_id) for element in root.iterfind("{*}Image")]


def claimed_planes(xml: str) -> int:
    """How many planes an OME-XML document speaks of."""

    def count(element: ElementTree.Element, name: str) -> int:
        return int(positive(element.get(name)) or 1)

    root = _parsed(xml)
    sized = (
        math.prod(count(one, f"Size{a}") for a in "ZCT") for one in root.iterfind(".//{*}Pixels")
    )
    listed = (count(one, "PlaneCount") for one in root.iterfind(".//{*}TiffData"))
    return max(sum(sized), sum(listed))


def _parsed(xml: str) -> ElementTree.Element:
    try:
        return ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return ElementTree.Element("OME")


def _is_definition(element: ElementTree.Element) -> bool:
    return element.tag.rpartition("}")[2] in ("Objective", "MapAnnotation")


def _image(element: ElementTree.Element, by_id: dict[Any, ElementTree.Element]) -> OmeImage:
    pixels = _attributes(element.find("{*}Pixels"))
    sizes = {letter: _length(pixels, f"PhysicalSize{letter}", "µm") for letter in "ZYX"}
    channels = [channel.attrib for channel in element.iterfind("{*}Pixels/{*}Channel")]
    in_use = _attributes(element.find("{*}ObjectiveSettings"))
    objectives = [found for found in by_id.values() if found.tag.endswith("Objective")]
    only = objectives[0] if len(objectives) == 1 else None
    objective = _attributes(by_id.get(in_use.get("ID"), only))

    def per_channel(name: str, unit: str) -> tuple[float | None, ...]:
        values = tuple(_length(channel, name, unit) for channel in channels)
        return values if any(values) else ()

    names = tuple(channel.get("Name", "") for channel in channels)
    metadata = {
        "na": positive(objective.get("LensNA")),
        "immersion_index": _IMMERSION_INDEX.get(objective.get("Immersion", ""))
        or positive(in_use.get("RefractiveIndex")),
        "wavelength": per_channel("EmissionWavelength", "nm"),
        "excitation": per_channel("ExcitationWavelength", "nm"),
        "pinhole": next(filter(None, per_channel("PinholeSize", "µm")), None),
        "channel_names": names if any(names) else (),
    }
    annotations = (by_id.get(link.get("ID")) for link in element.iterfind("{*}AnnotationRef"))
    saved = (
        found.findtext("{*}Value/{*}M[@K='record']")
        for found in annotations
        if found is not None and found.get("Namespace") == OME_NAMESPACE
    )
    steps = {letter: size for letter, size in sizes.items() if size}
    return OmeImage(element.get("Name", ""), steps, metadata, next(saved, None))


def _attributes(element: ElementTree.Element | None) -> dict[str, str]:
    return {} if element is None else element.attrib


def _length(attributes: dict[str, str], name: str, default_unit: str) -> float | None:
    return micrometres(attributes.get(name), attributes.get(f"{name}Unit", default_unit))
