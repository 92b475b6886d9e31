"""The keys of a layer's metadata by which the docks know their own layers."""

from typing import Any

# A passing layer, such as the preview, which no choice offers.
SCRATCH = "deconvolve_scratch"
# A result whose run has not ended.
UNFINISHED = "deconvolve_unfinished"
# The `unique_id` of the layer that this one was made from, or made for.
MADE_FROM = "deconvolve_made_from"
# The channel that a PSF was made for.
PSF_CHANNEL = "deconvolve_psf_channel"


def is_result(layer: Any) -> bool:
    return "recipe" in layer.metadata or UNFINISHED in layer.metadata


def is_made_from(layer: Any, *sources: Any) -> bool:
    return layer.metadata.get(MADE_FROM) in [str(source.unique_id) for source in sources]


def looks_like_psf(layer: Any) -> bool:
    named = any(word in layer.name.lower() for word in ("psf", "kernel"))
    return named and not (is_result(layer) or SCRATCH in layer.metadata)


def looks_like_image(layer: Any) -> bool:
    other = looks_like_psf(layer) or "truth" in layer.name.lower() or is_result(layer)
    return not (other or layer.metadata.get("auxiliary"))
