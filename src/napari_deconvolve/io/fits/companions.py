"""Extensions that go with an image: its flags, errors and weights."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from astropy.io import fits

from ...data.observation import Observation
from ..description import noted
from ..pixels import StoredPixels, Window

_FLAGS = ("DQ", "MASK", "BPM", "FLAGS")
_VARIANCES = ("VAR", "VARIANCE", "STAT")
_INVERSE_VARIANCES = ("IVAR", "INVVAR")
_WEIGHTS = ("WHT", "WEIGHT")
_NOISE = ("ERR", "ERROR", "UNCERT", "SIGMA", *_VARIANCES, *_INVERSE_VARIANCES)
_OTHERS = ("CTX", "CON", "SAMP", "TIME", "AREA", "PSF")
_DO_NOT_USE = 1  # JWST and Roman
_LSST_PLANES = ("BAD", "SAT", "INTRP", "CR", "NO_DATA")
_SAMPLED_EDGE = 512


def with_companions(images: list[Observation]) -> list[Observation]:
    """Mark what is no image of the sky, and give the others their mask and variance."""
    has_sci = any(_name(image) == "SCI" for image in images)

    def is_auxiliary(image: Observation) -> bool:
        named = _name(image).split("_")[0] in (*_FLAGS, *_NOISE, *_WEIGHTS, *_OTHERS)
        return _name(image) != "SCI" if has_sci else named

    auxiliary = [image for image in images if is_auxiliary(image)]
    sky = [image for image in images if not is_auxiliary(image)]
    result = []
    for image in images:
        if is_auxiliary(image):
            result.append(image._replace(metadata=image.metadata | {"auxiliary": True}))
            continue
        own = [one for one in auxiliary if len(sky) == 1 or _belongs(one, image, images)]
        result.append(_accompanied(image, {_name(one): one for one in reversed(own)}))
    return result


def _name(image: Observation) -> str:
    return image.metadata["name"].upper().partition(",")[0]


def _belongs(companion: Observation, image: Observation, images: list[Observation]) -> bool:
    """By EXTVER, or without one to the last image of the sky before it."""
    versions = [one.metadata["name"].partition(",")[2] for one in (companion, image)]
    if all(versions):
        return versions[0] == versions[1]
    start, end = (one.metadata["extension"] for one in (image, companion))
    between = (one for one in images if start < one.metadata["extension"] < end)
    known = (*_FLAGS, *_NOISE, *_WEIGHTS, *_OTHERS)
    return start < end and all(_name(one).split("_")[0] in known for one in between)


def _accompanied(image: Observation, own: dict[str, Observation]) -> Observation:
    found = [
        next((own[n] for n in names if n in own), None) for names in (_FLAGS, _NOISE, _WEIGHTS)
    ]
    for misfit in (one for one in found if one and one.data.shape != image.data.shape):
        text = f"{misfit.metadata['name']} has another shape than the image, and was not used."
        image = noted(image, "extension-unused", text)
    flags, noise, weight = (
        one if one and one.data.shape == image.data.shape else None for one in found
    )
    masks = []
    facts: dict[str, Any] = {}
    if flags is not None:
        masks.append(
            (flags, flags.data.derived(partial(_flagged, _serious_bits(image, flags)), bool))
        )
        facts |= {"flags": flags.data} if flags.data.dtype.kind in "iu" else {}
    masks += [(one, one.data.derived(_unusable, bool)) for one in (noise, weight) if one]
    used = {}
    for source, mask in masks:
        if _leaves_a_pixel(mask):
            used[source.metadata["name"]] = mask
        else:
            text = f"{source.metadata['name']} would rule out every pixel, and was not used."
            image = noted(image, "extension-unused", text, warning=True)
    if used:
        fetch = partial(_any, tuple(used.values()))
        facts["mask"] = StoredPixels(image.data.path, image.data.shape, np.dtype(bool), fetch)
    if noise and noise.metadata["name"] in used:
        facts["variance"] = noise.data.derived(partial(_power, _exponent(noise)), "f4")
    elif weight and weight.metadata["name"] in used:
        fetch = partial(_scaled_inverse, image.data, weight.data)
        facts["variance"] = StoredPixels(image.data.path, image.data.shape, np.dtype("f4"), fetch)
        text = f"The variance follows {weight.metadata['name']}, scaled to the image's own scatter."
        image = noted(image, "weights-scaled", text)
    return image._replace(metadata=image.metadata | facts)


def _leaves_a_pixel(mask: StoredPixels) -> bool:
    """Nearly always, the first rows tell."""
    *leading, rows, columns = (1, *mask.shape)
    step = max(1, _SAMPLED_EDGE**2 // columns)
    for index in np.ndindex(*leading):
        for start in range(0, rows, step):
            block = (slice(start, min(start + step, rows)), slice(0, columns))
            if not mask[(*(slice(i, i + 1) for i in index), *block)[1:]].all():
                return True
    return False


def _serious_bits(image: Observation, flags: Observation) -> int | None:
    """The flags that make a pixel bad, by the observatory's convention; None for all."""
    header, own = (fits.Header.fromstring(one.header) for one in (image, flags))
    if planes := [own[f"MP_{name}"] for name in _LSST_PLANES if f"MP_{name}" in own]:
        return sum(1 << int(bit) for bit in planes)
    if header.get("TELESCOP") in ("JWST", "ROMAN"):
        return _DO_NOT_USE
    serious = header.get("SDQFLAGS")  # Hubble
    return serious if type(serious) is int and serious > 0 else None


def _exponent(noise: Observation) -> int:
    """The power of the stored values that is their variance. astropy names it under UTYPE."""
    kind = fits.Header.fromstring(noise.header).get("UTYPE")
    if _name(noise) in _INVERSE_VARIANCES or kind == "InverseVariance":
        return -1
    return 1 if _name(noise) in _VARIANCES or kind == "VarianceUncertainty" else 2


def _flagged(bits: int | None, flags: np.ndarray) -> np.ndarray:
    if bits is None or flags.dtype.kind == "f":
        return flags != 0
    return flags.astype(np.int64) & bits != 0


def _unusable(values: np.ndarray) -> np.ndarray:
    return ~(np.isfinite(values) & (values > 0))


def _power(exponent: int, values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(values > 0, values.astype(float) ** exponent, np.nan).astype("f4")


def _any(masks: tuple[StoredPixels, ...], window: Window) -> np.ndarray:
    return np.logical_or.reduce([mask[window] for mask in masks])


def _scaled_inverse(image: StoredPixels, weight: StoredPixels, window: Window) -> np.ndarray:
    return _unit_variance(image, weight) * _power(-1, weight[window])


@lru_cache(maxsize=16)
def _unit_variance(image: StoredPixels, weight: StoredPixels) -> float:
    """The variance at a weight of 1, since a weight may as well be an exposure time.

    It is measured in the image's centre, between pixels three apart, as drizzling correlates
    neighbours.
    """
    edges = [
        min(n, _SAMPLED_EDGE if axis >= image.ndim - 2 else 1) for axis, n in enumerate(image.shape)
    ]
    centre = tuple(
        slice((n - e) // 2, (n + e) // 2) for n, e in zip(image.shape, edges, strict=True)
    )
    values, variance = image[centre].astype(float), _power(-1, weight[centre])
    scatter = (values[..., 3:] - values[..., :-3]) / np.sqrt(variance[..., 3:] + variance[..., :-3])
    scatter = np.abs(scatter[np.isfinite(scatter)])
    return float(1.4826 * np.median(scatter)) ** 2 if scatter.size and np.median(scatter) else 1.0
