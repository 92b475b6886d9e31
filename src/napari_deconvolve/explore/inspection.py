"""Measurements that the user asks for: the camera's settings, and what to trust in a result."""

import threading
from dataclasses import replace
from typing import Any

import numpy as np

from ..calibration import camera as calibration
from ..engine.dataset import Dataset
from ..psf.prepare import PreparedPsf
from ..results import Result
from ..trust import Assessment, assess
from .record import Record
from .regions import Previews
from .request import Request

# A frame of more pixels than this is measured on a part in the middle of the view.
MOST_PIXELS = 2**24
_PART_EDGES = {1: MOST_PIXELS, 2: 4096, 3: 576}


def estimate(request: Request, name: str) -> calibration.Estimated:
    """Estimate the gain, background or saturation of the frame in view."""
    is_large = np.prod(request.layout.frame_shape, dtype=float) > MOST_PIXELS
    dataset = Dataset(request.image, request.psf(), request.full_settings())
    part = request.around_position(_PART_EDGES) if is_large else None
    image, settings = dataset.cut(request.frame, part).read()
    kernel = dataset.psf(request.frame).kernel
    if name == "background":
        return calibration.estimate_background(image, kernel, settings, flat=True)
    measure = calibration.estimate_gain if name == "gain" else calibration.estimate_saturation
    return measure(image, kernel, settings)


def check(
    record: Record,
    image: Any,
    position: tuple[int, ...],
    previews: Previews,
    cancel: threading.Event,
) -> tuple[Assessment, Request, bool]:
    """Assess a result. Return the assessment, the part assessed, and whether that is all.

    A result of many frames or tiles is computed again for the region around ``position``.
    """
    assert record.result is not None
    asked, settings = record.request, record.result.settings
    one_frame = all(asked.shape[axis] == 1 for axis in asked.layout.looped)
    if record.replayable and one_frame and asked.region is None:
        dataset = Dataset(*asked.resolved(settings).job_inputs())
        cutout = dataset.cut(dataset.layout.frames[0])
        data, settings = cutout.read()
        image = np.asarray(image).reshape(data.shape)
        result = replace(record.result, image=image, settings=settings)
        return _assess(data, cutout.psf, result), asked, True
    if asked.is_whole:
        asked = asked.replace(position=position)
    asked = asked.resolved(settings).replace(region=asked.region or asked.around_position())
    cut = previews.cut(asked, cancel)
    assessment = _assess(cut.image, cut.psf, cut.run.finish())
    inner = replace(assessment, residuals=cut.crop(assessment.residuals))
    return inner, asked, record.request.region is not None


def _assess(image: np.ndarray, psf: PreparedPsf, result: Result) -> Assessment:
    """The PSF has been resampled and centred already."""
    settings = result.settings.replace(psf_origin=psf.origin, psf_spacing=None)
    return assess(image, psf.kernel, replace(result, settings=settings))
