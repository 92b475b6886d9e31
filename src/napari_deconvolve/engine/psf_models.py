"""PSFs that are left to a model or to "auto": for all channels, or for some of them."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.arrays import sliceable
from ..data.layout import Layout
from ..data.observation import Observation, part_of
from ..errors import InputError
from ..psf.catalogue import KINDS, PsfModel, automatic
from ..psf.prepare import PreparedPsf
from ..settings import ARRAY_FIELDS, Settings

Channel = int | None
"""The channel that a model is for; None for all."""


def split_models(psf: Any) -> tuple[dict[Channel, Any], Any]:
    """Return the models in `psf` by their channel, and the other PSFs or None."""
    if _is_model(psf):
        return {None: psf}, None
    if isinstance(psf, Observation) or not isinstance(psf, list | tuple):
        return {}, psf
    models: dict[Channel, Any] = {n: item for n, item in enumerate(psf) if _is_model(item)}
    if len(psf) == 1 and models:
        return {None: psf[0]}, None
    return models, ([item for item in psf if not _is_model(item)] or None) if models else psf


def with_model_spacing(
    image: Observation, settings: Settings, models: dict[Channel, Any]
) -> tuple[Observation, Settings]:
    """A voxel size that a model was given is the image's, and so its result's."""
    for model in models.values():
        unit = KINDS[model.settled(image).kind].unit if isinstance(model, PsfModel) else None
        if unit and "spacing" in model.parameters and (image.unit or unit) == unit:
            image = image._replace(metadata=image.metadata | {"unit": unit})
            return image, settings.replace(spacing=settings.spacing or model.parameters["spacing"])
    return image, settings


def chosen_models(
    models: dict[Channel, Any], image: Observation, planes: bool, ndim: int
) -> dict[Channel, PsfModel]:
    """Replace "auto" by a model. Beside a given PSF of `ndim` axes, a model has as many."""
    chosen = {}
    for channel, model in models.items():
        if not isinstance(model, PsfModel):
            if model not in (None, "auto"):
                raise InputError(
                    f"The PSF cannot be {model!r}. Give an array, a model, 'auto', or what "
                    "read(path) returns."
                )
            model = automatic(_one_channel(image, channel), planes=planes or ndim == 2)
        chosen[channel] = replace(model, planes=True) if planes or ndim == 2 else model
    return chosen


def fitted(
    model: PsfModel,
    image: Observation,
    settings: Settings,
    layout: Layout,
    channel: Channel,
    cancel: threading.Event | None,
) -> list[PreparedPsf]:
    """Return the PSF of one channel, or those of all."""
    if channel is None:
        return model.fit(image, settings, cancel)
    part, arrays = _channel_part(image, channel), {}
    for name in ARRAY_FIELDS:
        if np.ndim(array := getattr(settings, name)):
            cuts = zip(layout.axes_of(array, name), array.shape, strict=True)
            arrays[name] = array[tuple(part[axis] if n > 1 else slice(None) for axis, n in cuts)]
    return model.fit(_one_channel(image, channel), settings.replace(**arrays), cancel)[:1]


def _is_model(psf: Any) -> bool:
    return psf is None or isinstance(psf, PsfModel | str)


def _channel_part(image: Observation, channel: int) -> tuple[slice, ...]:
    axis = next((letter for letter in "CS" if letter in image.axes), "")
    lengths = zip(image.axes, image.data.shape, strict=True)
    return tuple(slice(channel, channel + 1) if a == axis else slice(0, n) for a, n in lengths)


def _one_channel(image: Observation, channel: Channel) -> Observation:
    if channel is None:
        return image
    part = _channel_part(image, channel)
    return part_of(image, part)._replace(data=sliceable(image.data)[part])
