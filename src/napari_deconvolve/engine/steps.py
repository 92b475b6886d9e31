"""All frames of an image advanced together, one iteration at a time."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from ..data.layout import Frame
from ..errors import InputError
from ..model.operators import OperatorCache
from ..model.slabs import core_count
from ..results import Step
from ..run import Run
from .dataset import Dataset
from .engine import Threads
from .memory import Footprint, format_memory, free_memory
from .sharing import Pilot, leaves_choices, series_of
from .survey import why_empty


def steps(dataset: Dataset) -> Iterator[Step]:
    """Check and read the frames now, and return an iterator over their common steps."""
    layout, settings = dataset.layout, dataset.settings
    footprint = Footprint(dataset.psfs, settings, np.dtype(dataset.image.dtype).itemsize)
    need = layout.frame_count * footprint(
        layout.frame_shape, periodic=settings.boundary == "periodic"
    )
    if need > (free := free_memory()):
        raise InputError(
            f"iterate holds all frames at once, which takes {format_memory(need)}, and "
            f"{format_memory(free)} is free. Pass a part of the image, or use deconvolve."
        )
    runs = _runs(dataset)
    if layout.frame_count == 1:
        return (
            Step(
                s.iteration,
                s.image.reshape(layout.shape),
                s.objective,
                s.discrepancy,
                s.acceleration,
            )
            for s in _steps_of(runs[layout.frames[0]])
        )
    return _in_lock_step(dataset, runs)


def _runs(dataset: Dataset) -> dict[Frame, Run]:
    runs, operators = {}, OperatorCache()
    for frames in series_of(dataset, dataset.layout.frames):
        settings = dataset.settings
        if frames[1:] and leaves_choices(settings):
            settings = settings.replace(**_shared_choices(dataset, frames))
        for frame in frames:
            cutout = dataset.cut(frame, None, settings)
            image, own = cutout.read()
            if dataset.layout.frame_count == 1 or not why_empty(image, own):
                runs[frame] = Run(image, cutout.psf, own, operators=operators)
                runs[frame].problem.blur.rest()  # Bad input must raise at the call.
    if not runs:
        raise InputError(
            "Every pixel is masked, saturated or not finite. Check mask and saturation."
        )
    return runs


def _shared_choices(dataset: Dataset, frames: list[Frame]) -> dict:
    never, cores = threading.Event(), dataset.settings.threads or core_count()
    search = Pilot(dataset, None, 0, cores, Threads(dataset, 1, never).map, never).choose(frames)
    while True:
        try:
            next(search)
        except StopIteration as end:
            return end.value.choices


def _steps_of(run: Run) -> Iterator[Step]:
    return (progress.step() for progress in run if progress.phase == "solve")


def _in_lock_step(dataset: Dataset, runs: dict[Frame, Run]) -> Iterator[Step]:
    """A frame whose run has ended stays at its last step while the others go on."""
    layout = dataset.layout
    image = np.zeros(layout.shape, dataset.settings.dtype)
    for frame in filter(layout.is_alpha, layout.frames):
        image[layout.index(frame)] = dataset.pixels(frame)
    figures = np.zeros((len(runs), 3))
    for iteration, latest in enumerate(zip_longest(*map(_steps_of, runs.values())), 1):
        for row, frame, step in zip(figures, runs, latest, strict=True):
            if step is not None:
                image[layout.index(frame)] = step.image
                row[:] = step.objective, step.discrepancy, step.acceleration
        objective, discrepancy, acceleration = figures.sum(axis=0).tolist()
        yield Step(
            iteration, image.copy(), objective, discrepancy / len(runs), acceleration / len(runs)
        )
