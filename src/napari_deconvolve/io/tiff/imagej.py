"""ImageJ's description: calibrated values, time step and colours (FileOpener.java of ImageJ 1)."""

from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from ...data.observation import Observation
from ..description import noted
from ..optics import color, time_step
from ..units import number, seconds

_POLYNOMIALS = range(4)  # the functions from a straight line to the fourth degree
_NO_FUNCTION = 20
_SIGNED = [-32768, 1]


def described_by(tiff: Any, image: Observation) -> Observation:
    stated = tiff.imagej_metadata
    facts = time_step(seconds(stated.get("finterval"), stated.get("tunit", "sec")))
    if "C" in image.axes and "LUTs" in stated:
        tables = np.reshape(stated["LUTs"], (-1, 3, 256))
        facts["channel_colors"] = tuple(color(*table[:, -1]) for table in tables)
    image = image._replace(metadata=image.metadata | facts)
    if image.spacing and "Z" in image.axes and "spacing" not in stated:
        text = "The file states no step between planes, which in ImageJ means 1 of its unit."
        image = noted(image, "default-z-step", text)
    return _calibrated(image, stated)


def _calibrated(image: Observation, stated: dict[str, Any]) -> Observation:
    function = stated.get("cf", _NO_FUNCTION)
    if function == _NO_FUNCTION or image.data.dtype.kind != "u":
        return image
    terms: list[Any] = list(
        takewhile(lambda c: c is not None, (number(stated.get(f"c{n}")) for n in range(5)))
    )
    if function not in _POLYNOMIALS or len(terms) < 2:
        text = "ImageJ's calibration of the values is no polynomial. The stored values are used."
        return noted(image, "calibration-unused", text)
    terms = terms[: function + 2]
    dtype = "i2" if terms == _SIGNED and image.data.dtype == np.uint16 else "f4"
    lowest = 0 if stated.get("zeroclip") else -np.inf
    pixels = image.data.derived(partial(_polynomial, terms, lowest), dtype)
    unit = (
        {} if stated.get("vunit", "Gray Value") == "Gray Value" else {"value_unit": stated["vunit"]}
    )
    text = "The values were calibrated as ImageJ shows them."
    return noted(image._replace(data=pixels, metadata=image.metadata | unit), "calibrated", text)


def _polynomial(terms: list[float], lowest: float, stored: np.ndarray) -> np.ndarray:
    return np.maximum(np.polynomial.polynomial.polyval(stored, terms), lowest)
