"""Measurements that the user asks for: the camera's settings, and what to trust in a result."""

import threading
from typing import Any

import numpy as np

from ..calibration import camera as calibration
from ..run import Run
from ..trust import Assessment, assess_run
from .inputs import PREVIEW_EDGES, Inputs, Workspace
from .run_log import RunLog

# A frame of more pixels than this is measured on a part in the middle of the view.
MOST_PIXELS = 2**24
_PART_EDGES = {1: MOST_PIXELS, 2: 4096, 3: 576}


def estimate(
    inputs: Inputs, name: str, workspace: Workspace, cancel: threading.Event
) -> calibration.Estimated:
    """Estimate the gain, background or saturation of the frame in view."""
    is_large = np.prod(inputs.layout.frame_shape, dtype=float) > MOST_PIXELS
    inputs = inputs.in_view(_PART_EDGES if is_large else None, channels=False)
    piece = workspace.plan(inputs, cancel).cut(inputs.frame, inputs.region)
    (image, settings), kernel = piece.read(), piece.psf.kernel
    if name == "background":
        return calibration.estimate_background(image, kernel, settings, flat=True)
    measure = calibration.estimate_gain if name == "gain" else calibration.estimate_saturation
    return measure(image, kernel, settings)


def check(
    log: RunLog, image: Any, position: tuple[int, ...], cancel: threading.Event
) -> tuple[Assessment, Inputs]:
    """Assess a result's frame at `position`, or a region of a tiled one; return that part too."""
    assert log.result is not None
    run = log.inputs.repeating(log.result)
    inside = np.clip(position, *np.transpose([(part.start, part.stop - 1) for part in run.part]))
    edges = None if log.replayable else PREVIEW_EDGES
    seen = run.replace(position=tuple(inside.tolist())).in_view(edges, channels=False)
    pairs = list(zip(seen.part, run.part, strict=True))
    seen = seen.replace(
        part=tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)
    )
    pairs = list(zip(seen.part, run.part, strict=True))
    pixels = image[tuple(slice(a.start - b.start, a.stop - b.start) for a, b in pairs)]
    piece = Workspace().plan(seen, cancel).cut(seen.frame, seen.region)
    data, settings = piece.read()
    if data.shape != run.layout.frame_shape:
        settings = settings.replace(boundary="free", spectra=None)
    return assess_run(Run(data, piece.psf, settings), np.asarray(pixels).reshape(data.shape)), seen
